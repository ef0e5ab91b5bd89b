"""Take a reference's draws from a Bambi model."""

from typing import Any

import numpy as np
from scipy import stats

from projsel.arrays import Floats
from projsel.design import Design, build_design
from projsel.design.syntax import Node, parse_formula
from projsel.errors import InputError, listing
from projsel.families import Family, get_family
from projsel.families.latent import Latent
from projsel.reference_models.compat import group_of, has_group, make_idata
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


def _student(y: Floats, linpred: Floats, sigma: Floats, nu: Floats) -> Floats:
    return stats.t.logpdf(y, nu[:, None], linpred, sigma[:, None])


def _draw_student(rng: np.random.Generator, linpred: Floats, sigma: Floats, nu: Floats) -> Floats:
    return linpred + sigma[:, None] * rng.standard_t(nu[:, None], linpred.shape)


def _check_supported(model: Any) -> None:
    if not all(hasattr(model, part) for part in ("formula", "family", "data", "predict")):
        raise InputError(f"from_bambi needs a bambi.Model, not {type(model).__name__}.")
    if model.formula.additionals:
        raise InputError(
            f"Distributional models are not supported: {listing(model.formula.additionals)} "
            "gives a second parameter predictors of its own."
        )
    name, parent = model.family.name, model.family.likelihood.parent
    if name not in _FAMILIES and (name, model.family.link[parent].name) != ("t", "identity"):
        raise InputError(
            f"Bambi's {name!r} family is not supported directly. Pass the linear predictor's "
            "draws to ReferenceModel.from_draws, with a projsel.Latent family."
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


def reference_from_bambi(model: Any, idata: Any, formula: str | None) -> Reference:
    """Return the draws of a fitted Bambi model."""
    _check_supported(model)
    posterior, parent = group_of(idata, "posterior"), model.family.likelihood.parent
    name, dispersion_name = _FAMILIES.get(model.family.name, (None, None))

    def parameter(wanted: str) -> Floats:
        if wanted in posterior:
            return posterior_draws(None, posterior, wanted)
        raise InputError(f"The posterior has no {wanted!r}. Give it a prior, not a fixed value.")

    family: Family
    if name is None:
        parameters = {each: parameter(each).ravel() for each in ("sigma", "nu")}
        family = Latent(
            _student, parameters=parameters, mean=lambda linpred, **_: linpred, sample=_draw_student
        )
    else:
        family = get_family(name, model.family.link[parent].name)
    formula = formula or model.formula.main
    design = build_design(formula, model.data, family, missing="drop")
    design = _as_bambi_codes_it(design, idata, formula, model.data)

    own = make_idata({"posterior": posterior})
    predicted = model.predict(own, kind="response_params", inplace=False)
    mean = posterior_draws(None, group_of(predicted, "posterior"), parent)
    dispersion = parameter(dispersion_name) if dispersion_name else None
    reference = reference_from_draws(design, family.linpred(mean), dispersion, "from_bambi")
    return with_diagnostics(reference, idata)
