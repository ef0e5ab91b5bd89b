"""Take a reference's draws from a Bambi model."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design import Design, build_design
from projsel.design.frames import level_name
from projsel.design.syntax import Node, parse_formula
from projsel.errors import InputError, listing
from projsel.families import Family, get_family
from projsel.reference_models.bambi_latents import cumulative, cumulative_linpred, student
from projsel.reference_models.compat import bambi_name, group_of, has_group, make_idata
from projsel.reference_models.draws import kept_rows, reference_from_draws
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


def _own_formula(model: Any) -> str:
    """Return the model's formula, with ``y[level]`` written as a comparison."""
    chosen = re.fullmatch(r"""\s*([\w.]+)\[['"]?(.*?)['"]?\]\s*~(.*)""", model.formula.main, re.S)
    if chosen is None:
        return model.formula.main
    return f"I({chosen[1]} == {Node('text', chosen[2])}) ~{chosen[3]}"


def _offsets(formula: str) -> list[str]:
    found = []
    for start in re.finditer(r"\boffset\(", formula):
        depths = np.cumsum([(c == "(") - (c == ")") for c in formula[start.end() :]])
        found.append(formula[start.start() : start.end() + int(np.argmax(depths < 0)) + 1])
    return found


def _rows_used(model: Any, n_rows: int) -> pd.DataFrame:
    """Return the rows that Bambi kept, numbered afresh and with no unused category."""
    data = model.data.reset_index(drop=True)
    if len(data) != n_rows:
        words = {a or b for a, b in re.findall(r"`(.*?)`|([\w.]+)", model.formula.main)}
        data = data.dropna(subset=[name for name in data.columns if name in words])
    if len(data) != n_rows:
        raise InputError("The rows that Bambi dropped cannot be found. Drop them before fitting.")
    data = data.copy()
    for name in data.select_dtypes("category"):
        data[name] = data[name].cat.remove_unused_categories()
    return data


def _observed(idata: Any, design: Design, data: pd.DataFrame) -> Floats | None:
    if not has_group(idata, "observed_data"):
        return None
    theirs = next(iter(group_of(idata, "observed_data").values())).to_numpy()
    return kept_rows(theirs, design, data) if theirs.shape == (len(data),) else None


def _with_bambis_response(design: Design, idata: Any, data: pd.DataFrame) -> Design:
    """Check the response, and make a success of the level that Bambi modelled."""
    theirs, levels = _observed(idata, design, data), design.response.levels
    ours = design.observations.y * design.observations.trials
    if theirs is None or np.allclose(theirs, ours, rtol=1e-6, atol=0):
        return design
    if levels is None or not np.array_equal(theirs, 1 - ours):
        raise InputError(
            f"The model was not fitted to {design.response.label!r}. Use its response."
        )
    left, right = parse_formula(design.formula)
    flipped = f"I({left} == {Node('text', levels[0])}) ~ {right}"
    return build_design(flipped, design.data, design.family)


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
    dispersion = parameter(dispersion_name) if dispersion_name else None
    own = make_idata({"posterior": posterior})
    predicted = group_of(model.predict(own, kind="response_params", inplace=False), "posterior")
    mean = predicted[bambi_name(model, parent)].transpose("chain", "draw", "__obs__", ...)

    formula, data = formula or _own_formula(model), _rows_used(model, mean.shape[2])
    if not _offsets(formula):  # an offset is no candidate, but belongs to every submodel
        formula = " + ".join([formula, *_offsets(model.formula.main)])
    design = build_design(formula, data, family, missing="drop")
    if kind == "cumulative":
        theirs = [level_name(level) for level in mean[mean.dims[-1]].values]
        ranks = np.array([theirs.index(level) for level in design.response.levels or theirs])
        family = cumulative(link, np.concatenate(threshold), ranks)
        design = replace(design, family=family)
        linpred = cumulative_linpred(link, threshold, mean.values)
    else:
        design = _with_bambis_response(design, idata, data)
        linpred = family.linpred(mean.values)
    linpred = kept_rows(linpred, design, data)
    return with_diagnostics(reference_from_draws(design, linpred, dispersion, "from_bambi"), idata)
