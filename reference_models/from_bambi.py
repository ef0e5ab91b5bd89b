"""Take a reference's draws from a Bambi model, and refit that model without some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from projsel.arrays import Bools, Floats, Ints
from projsel.design import Design, build_design
from projsel.design.syntax import Node, parse, parse_formula
from projsel.errors import InputError, listing
from projsel.families import Family, get_family
from projsel.families.latent import Latent
from projsel.reference_models import bambi_graph
from projsel.reference_models.bambi_formula import candidate_formula, rows_used
from projsel.reference_models.bambi_latents import latent_cumulative
from projsel.reference_models.bambi_terms import bambi_linpred, is_centred, stored_draws
from projsel.reference_models.compat import bambi_parameter, bambi_response, group_of, groups_of
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.from_pymc import with_diagnostics
from projsel.reference_models.pymc_sampling import sample_quietly
from projsel.reference_models.record import Reference
from projsel.runtime.progress import Advance
from projsel.runtime.workers import Workers

if TYPE_CHECKING:
    from pymc import Model

_FAMILIES = (
    *("gaussian", "t", "gamma", "exponential", "wald", "lognormal", "weibull", "beta"),
    *("bernoulli", "binomial", "cumulative", "categorical", "poisson", "negativebinomial"),
    *("zero_inflated_poisson", "zero_inflated_negativebinomial"),
    *("hurdle_poisson", "hurdle_negativebinomial"),
)
_BY_HAND = "Pass the linear predictor's draws to ReferenceModel.from_draws, with a Latent family."


def _check_supported(model: Any) -> None:
    if not all(hasattr(model, part) for part in ("formula", "family", "data", "predict")):
        raise InputError(f"from_bambi needs a bambi.Model, not {type(model).__name__}.")
    if model.formula.additionals:
        raise InputError(
            f"Distributional models are not supported: {listing(model.formula.additionals)} "
            "gives a second parameter predictors of its own."
        )
    if model.family.name not in _FAMILIES:
        raise InputError(f"Bambi's {model.family.name!r} family is not supported. {_BY_HAND}")
    response = bambi_response(model)
    if response.is_truncated or response.is_constrained:
        raise InputError(f"The response {response.name} is not supported directly. {_BY_HAND}")
    if response.is_censored and (response.data.shape[1] > 2 or (response.data[:, 1] == 2).any()):
        raise InputError(
            f"Bambi's likelihood does not use the intervals of {response.name}, so its draws are "
            "not those of that model. Fit it with fit_reference, which takes the same formula."
        )


def _parameters(model: Any, posterior: xr.Dataset) -> dict[str, Floats]:
    """Return the likelihood's other parameters as (chain, draw, ...), even those held fixed."""
    found = {}
    for name in model.family.auxiliary_parameters:
        parameter = bambi_parameter(model, name)
        if isinstance(parameter.prior, int | float):
            shape = posterior.sizes["chain"], posterior.sizes["draw"]
            found[name] = np.full(shape, float(parameter.prior))
        else:
            found[name] = stored_draws(posterior, parameter).to_numpy()
    return found


def _family(model: Any, posterior: xr.Dataset) -> Family:
    name, link = model.family.name, model.family.link[model.family.likelihood.parent].name
    try:
        family = get_family(name, link)
    except InputError:
        raise InputError(
            f"Bambi's {name!r} family with the {link} link is not supported directly. {_BY_HAND}"
        ) from None
    response = bambi_response(model)
    if family.has_thresholds and len(np.unique(response.data)) < len(response.levels):
        return latent_cumulative(family, np.concatenate(_parameters(model, posterior)["threshold"]))
    return family


def _with_bambis_levels(model: Any, data: pd.DataFrame) -> pd.DataFrame:
    """Give a response of several categories the order that Bambi took, which may be by spelling."""
    response = bambi_response(model)
    columns = [name for name in response.term.var_names if name in data]
    if model.family.name not in ("cumulative", "categorical") or len(columns) != 1:
        return data
    values, codes = data[columns[0]], np.asarray(response.data)
    if values.nunique() != len(np.unique(codes)):  # an expression merges some of them
        return data
    own = dict(zip(codes.tolist(), values, strict=True))
    levels = [own.get(code, level) for code, level in enumerate(response.levels)]
    ordered = pd.CategoricalDtype(levels, model.family.name == "cumulative")
    return data.assign(**{columns[0]: pd.Categorical.from_codes(codes, dtype=ordered)})


def _design(model: Any, formula: str | None, data: pd.DataFrame, family: Family) -> Design:
    try:
        return build_design(candidate_formula(model, formula), data, family, missing="drop")
    except InputError as error:
        if formula is not None:
            raise
        raise InputError(
            f"{error} If projsel cannot read a part of the Bambi model's formula, list the "
            "candidate terms with formula=; the model itself stays as it is."
        ) from None


def _check_second_column(design: Design, response: Any, rows: Ints) -> None:
    """Check the censoring, weights or trials, which Bambi keeps beside the response."""
    observed = design.observations
    theirs = response.data[rows, 1] if np.ndim(response.data) == 2 else None
    side = np.zeros(len(rows))
    if observed.bounds is not None:
        side = np.isinf(observed.bounds) @ np.array([-1.0, 1.0])
    for what, is_theirs, ours, default in (
        ("censoring", response.is_censored, side, 0),
        ("weights", response.is_weighted, observed.weights, None),
        ("trials", design.family.has_trials, observed.trials, None),
    ):
        expected = theirs if is_theirs else default
        if expected is not None and not np.allclose(expected, ours):
            raise InputError(
                f"{design.response.label!r} does not have the {what} of the model's "
                f"{response.name!r}. Use its response."
            )


def _with_bambis_response(design: Design, model: Any, rows: Ints) -> Design:
    """Check the response, and make a success of the level that Bambi modelled."""
    response, levels = bambi_response(model), design.response.levels
    theirs = np.reshape(response.data, (len(response.data), -1))[rows, 0]
    ours = design.observations.y * design.observations.trials
    if np.allclose(theirs, ours, rtol=1e-6, atol=0):
        _check_second_column(design, response, rows)
        return design
    if design.family.is_binary and levels is not None and np.array_equal(theirs, 1 - ours):
        left, right = parse_formula(design.formula)
        chosen = parse(f"I({design.response.outcome} == {Node('text', levels[0])})")
        left = (
            replace(left, children=(chosen, left.children[1])) if left.is_operator("|") else chosen
        )
        return build_design(f"{left} ~ {right}", design.data, design.family)
    raise InputError(f"The model was not fitted to {design.response.label!r}. Use its response.")


@dataclass(frozen=True, eq=False)
class BambiFit:
    """A Bambi model with its draws, and the design that submodels are taken from."""

    model: Any
    idata: Any
    design: Design
    rows: Ints  # the design's among Bambi's; other candidates may have missing values

    @classmethod
    def of(cls, model: Any, idata: Any, formula: str | None) -> "BambiFit":
        """Read the model's formula, or check the one that replaces it."""
        _check_supported(model)
        family = _family(model, group_of(idata, "posterior"))
        data = _with_bambis_levels(model, rows_used(model))
        design = _design(model, formula, data, family)
        rows = data.index.get_indexer(design.data.index)
        return cls(model, idata, _with_bambis_response(design, model, rows), rows)

    def _reference(self, idata: Any, train: Bools | None = None) -> Reference:
        """Read Bambi's draws or, given the rows that it was fitted to, a refit of its graph."""
        posterior, design = group_of(idata, "posterior"), self.design
        centred = train is not None and is_centred(self.model)
        linpred = bambi_linpred(self.model, posterior, centred=centred)[:, :, self.rows]
        linpred = linpred if design.family.predictor_shape else linpred[..., 0]
        named = _parameters(self.model, posterior)
        if isinstance(design.family, Latent):
            design, named = replace(design, family=_family(self.model, posterior)), {}
        elif self.model.family.name == "weibull":  # Bambi models the mean, and we the scale
            linpred -= gammaln(1 + 1 / named["alpha"])[..., None]
        dispersion = named if len(named) > 1 or "psi" in named else next(iter(named.values()), None)
        if train is None:
            reference = reference_from_draws(design, linpred, dispersion, "from_bambi")
        else:
            reference = reference_from_draws(design, linpred, dispersion, "refit_fold", train=train)
        return with_diagnostics(reference, idata)

    def reference(self) -> Reference:
        """Return the model's draws."""
        return self._reference(self.idata)

    @cached_property
    def graph(self) -> "Model":
        """The PyMC model, whose free variables are those of ``groups``."""
        return bambi_graph.matching_graph(self.model)

    def groups(self) -> dict[str, xr.Dataset]:
        """Return Bambi's groups, with the variables that it dropped from the posterior."""
        groups = groups_of(self.idata)
        posterior = bambi_graph.with_standard_effects(self.model, self.graph, groups["posterior"])
        return groups | {"posterior": posterior}

    def refits(
        self,
        train_weights: Floats,
        seeds: Sequence[int],
        workers: Workers,
        cores: int,
        advance: Advance,
    ) -> list[Reference]:
        """Sample the model with each fold's weights, (folds, rows); return draws for all rows."""
        tasks, weights = [], self.design.observations.weights
        for kept, seed in zip(train_weights, seeds, strict=True):
            shares = np.ones(len(bambi_response(self.model).data))
            shares[self.rows] = kept / np.where(weights > 0, weights, 1.0)
            graph = bambi_graph.graph_for_rows(self.model, shares)
            options = bambi_graph.sampling_options(self.model, graph, self.idata)
            tasks.append(options | {"model": graph, "random_seed": seed, "cores": cores})
        # Only PyMC's graph travels, since a Bambi model holds its caller's whole namespace.
        fits = workers.map(lambda task: sample_quietly(**task), tasks, advance)
        return list(map(self._reference, fits, train_weights > 0))
