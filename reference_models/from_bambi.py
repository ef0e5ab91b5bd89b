"""Take a reference's draws from a Bambi model."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from projsel.arrays import Floats
from projsel.design import Design, build_design
from projsel.design.frames import level_name
from projsel.design.syntax import Node, parse_formula
from projsel.errors import InputError, listing
from projsel.families import Family, get_family
from projsel.reference_models.bambi_latents import cumulative, cumulative_linpred, student
from projsel.reference_models.compat import bambi_name, group_of, has_group, make_idata
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.from_pymc import posterior_draws, with_diagnostics
from projsel.reference_models.record import Reference

# Bambi's family, to ours and its name for the dispersion.
_FAMILIES = {
    "gaussian": ("gaussian", "sigma"),
    "bernoulli": ("bernoulli", None),
    "binomial": ("binomial", None),
    "poisson": ("poisson", None),
    "negativebinomial": ("negative_binomial", "alpha"),
    "gamma": ("gamma", "alpha"),
    "exponential": ("exponential", None),
    "wald": ("inverse_gaussian", "lam"),
}

_LATENT = [("t", "identity"), *(("cumulative", link) for link in ("logit", "probit", "cloglog"))]


def _check_supported(model: Any) -> None:
    if not all(hasattr(model, part) for part in ("formula", "family", "data", "predict")):
        raise InputError(f"from_bambi needs a bambi.Model, not {type(model).__name__}.")
    if model.formula.additionals:
        raise InputError(
            f"Distributional models are not supported: {listing(model.formula.additionals)} "
            "gives a second parameter predictors of its own."
        )
    name, parent = model.family.name, model.family.likelihood.parent
    if wrapped := re.match(r"\s*(censored|truncated|constrained|weighted)\(", model.formula.main):
        raise InputError(
            f"A {wrapped[1]}() response is not supported directly. Pass the linear predictor's "
            "draws to ReferenceModel.from_draws, with weights= or a projsel.Latent family."
        )
    link = model.family.link[parent].name
    if name not in _FAMILIES and (name, link) not in _LATENT:
        raise InputError(
            f"Bambi's {name!r} family with the {link} link is not supported directly. Pass the "
            "linear predictor's draws to ReferenceModel.from_draws, with a projsel.Latent family."
        )


def _as_bambi_codes_it(design: Design, idata: Any, formula: str, data: Any) -> Design:
    """Make a success of the level that Bambi modelled, where it chose the other one."""
    levels = design.response.levels
    if levels is None or not has_group(idata, "observed_data"):
        return design
    theirs = next(iter(group_of(idata, "observed_data").values())).to_numpy()
    if not np.array_equal(theirs, 1 - design.observations.y):
        return design
    left, right = parse_formula(formula)
    flipped = f"I({left} == {Node('text', levels[0])}) ~ {right}"
    return build_design(flipped, data, design.family, missing="drop")


def _own_formula(model: Any) -> str:
    """Return the model's formula, with ``y[level]`` written as a comparison."""
    chosen = re.fullmatch(r"""\s*([\w.]+)\[['"]?(.*?)['"]?\]\s*~(.*)""", model.formula.main, re.S)
    if chosen is None:
        return model.formula.main
    return f"I({chosen[1]} == {Node('text', chosen[2])}) ~{chosen[3]}"


def reference_from_bambi(model: Any, idata: Any, formula: str | None) -> Reference:
    """Return the draws of a fitted Bambi model."""
    _check_supported(model)
    posterior, parent = group_of(idata, "posterior"), model.family.likelihood.parent
    kind, link = model.family.name, model.family.link[parent].name
    name, dispersion_name = _FAMILIES.get(kind, (kind, None))

    def parameter(wanted: str) -> Floats:
        if (stored := bambi_name(model, wanted)) in posterior:
            return posterior_draws(None, posterior, stored)
        raise InputError(f"The posterior has no {stored!r}. Give it a prior, not a fixed value.")

    family: Family
    if kind == "t":
        family = student(parameter("sigma").ravel(), parameter("nu").ravel())
    elif kind == "cumulative":  # the ranks follow once the design has read the levels
        threshold = parameter("threshold")
        family = cumulative(link, np.concatenate(threshold), np.arange(0))
    else:
        family = get_family(name, link)
    formula = formula or _own_formula(model)
    design = build_design(formula, model.data, family, missing="drop")
    if kind == "bernoulli":
        design = _as_bambi_codes_it(design, idata, formula, model.data)
    dispersion = parameter(dispersion_name) if dispersion_name else None

    own = make_idata({"posterior": posterior})
    predicted = group_of(model.predict(own, kind="response_params", inplace=False), "posterior")
    mean = predicted[bambi_name(model, parent)].transpose("chain", "draw", "__obs__", ...)
    if kind == "cumulative":
        theirs = [level_name(level) for level in mean[mean.dims[-1]].values]
        ranks = np.array([theirs.index(level) for level in design.response.levels or theirs])
        family = cumulative(link, np.concatenate(threshold), ranks)
        design = replace(design, family=family)
        linpred = cumulative_linpred(link, threshold, mean.values)
    else:
        linpred = family.linpred(mean.values)
    return with_diagnostics(reference_from_draws(design, linpred, dispersion, "from_bambi"), idata)
