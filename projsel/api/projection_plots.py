"""Gather what the plots of a ``Projection`` show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from projsel.arrays import Floats, Ints
from projsel.design import Design, FixedTerm, GroupTerm
from projsel.design.in_words import outcome_name
from projsel.design.terms import INTERCEPT
from projsel.errors import check_level
from projsel.families import Observations
from projsel.families.latent import Latent
from projsel.mixed import Estimates
from projsel.mixed.estimates import unfolded
from projsel.plots import checks, effects, predictions
from projsel.plots.comparable import changed_terms
from projsel.projection import Projector, thin_draws
from projsel.projection.predictive import Predictive
from projsel.projection.projected import Projected, project_draws
from projsel.reference_models import Reference
from projsel.reference_models.parameters import (
    category_suffixes,
    of_one_predictor,
    parameter_dataset,
    storable,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from projsel.api.projection import Projection

_CURVE_DRAWS = 400
_STAND_IN_DRAWS = 200
_SIMULATED_CELLS = 4_000_000


def all_terms(reference: Reference) -> Projected:
    """Return the reference's parameters; for draws from elsewhere, those of the full model."""
    if reference.parameters is None:
        projector, labels = Projector(reference.design), reference.design.labels
        return project_draws(reference, projector, labels, n_draws=_STAND_IN_DRAWS)
    return Projected(
        reference.parameters, reference.dispersion, np.arange(reference.n_draws), None, 0
    )


def _thinned(projected: Projected, count: int) -> Projected:
    picks = thin_draws(len(projected.draws), count)
    dispersion = None if projected.dispersion is None else projected.dispersion[picks]
    return Projected(projected.estimates.take(picks), dispersion, projected.draws[picks], None, 0)


def _comparisons(projection: "Projection") -> list[effects.Comparison]:
    design = projection._reference.design
    ours, theirs = projection._equally_weighted.estimates, projection._all_terms.estimates
    return [
        effects.Comparison(design, of_one_predictor(ours, k), of_one_predictor(theirs, k), suffix)
        for k, suffix in enumerate(category_suffixes(design.family))
    ]


def scalars(parameters: xr.Dataset) -> dict[str, Floats]:
    """Return the draws of each parameter that is one number."""
    return {str(name): v.to_numpy().ravel() for name, v in parameters.items() if v.ndim == 2}


def _changed_parameters(design: Design, labels: Sequence[str]) -> set[str]:
    """Name the parameters that mean something else with all terms in."""
    changed: set[str] = set()
    for term in changed_terms(design, labels):
        if isinstance(term, FixedTerm):
            changed.update(term.names())
        elif isinstance(term, GroupTerm):
            group = term.grouping.label
            siblings = [t for t in design.terms if isinstance(t, GroupTerm)]
            others = [effect for sibling in siblings for effect in _effects(sibling)]
            for own in _effects(term):
                changed.add(f"sd({own}|{group})")
                changed.update(f"cor({own}, {other}|{group})" for other in others)
                changed.update(f"cor({other}, {own}|{group})" for other in others)
    if INTERCEPT in changed and design.family.has_thresholds:
        changed.update(design.family.dispersion_names)
    return {storable(name + end) for name in changed for end in category_suffixes(design.family)}


def _effects(term: GroupTerm) -> list[str]:
    return ["1" if name == INTERCEPT else name for name in term.names()]


def plot_parameters(projection: "Projection") -> "list[Axes]":
    """Draw each parameter's projected posterior, over the reference's if it means the same."""
    design, full = projection._reference.design, projection._all_terms
    ours = scalars(projection._parameters)
    theirs = scalars(parameter_dataset(design, full.estimates, full.dispersion, 1))
    changed = _changed_parameters(design, projection.terms)
    return effects.plot_posteriors(ours, theirs, changed)


def plot_smooths(projection: "Projection", level: float) -> "list[Axes]":
    """Draw each smooth with its line."""
    check_level(level)
    return effects.plot_smooths(_comparisons(projection), level)


def plot_group_effects(projection: "Projection", level: float) -> "list[Axes]":
    """Draw the group effects level by level."""
    check_level(level)
    return effects.plot_group_effects(_comparisons(projection), level)


def _lacks(design: Design, function: str) -> bool:
    return isinstance(design.family, Latent) and not design.family.functions.get(function)


def _event(design: Design) -> str:
    """Name the event whose chance a binomial model gives."""
    response = design.response
    if response.levels:
        return f"{outcome_name(design)} = {response.levels[1]}"
    return "a success" if response.trials else outcome_name(design)


def _quantity(design: Design) -> str:
    if _lacks(design, "mean"):
        return "linear predictor"
    if design.family.is_binary:
        return f"chance of {_event(design)}"
    if design.family.has_levels:
        return f"chance of each {outcome_name(design)}"
    return f"expected {outcome_name(design)}"


def _linpred_in_groups(
    design: Design, estimates: Estimates, frame: pd.DataFrame, places: Ints
) -> Floats:
    """Return the linear predictor of ``frame``, in the groups of the data's rows at ``places``.

    The frame's grouping columns are not read, since one of them may be the varied predictor.
    """
    linpred = estimates.without_groups().linpred(design, frame)
    for term in design.in_order(estimates.terms):
        if isinstance(term, GroupTerm):
            group, codes = estimates.groups[term.grouping.label], design.codes(term)[places]
            for name, column in zip(term.names(), design.matrix(term, frame).T, strict=True):
                values = group.values[:, codes, group.effects.index(name)]
                linpred += unfolded(values * column, design.family.predictor_shape)
    return linpred


def average_predictions(projection: "Projection") -> predictions.Predictions:
    """Return the submodel and the reference as functions of altered rows of the data."""
    reference = projection._reference
    design, family = reference.design, reference.design.family
    # An altered row can reach an inverse link's pole, so it goes at most half way from the draws.
    lowest = (family.linpred_range[0] + reference.linpred.min()) / 2

    def predictor(projected: Projected) -> predictions.Predict:
        def predict(frame: pd.DataFrame, places: Ints) -> Floats:
            linpred = _linpred_in_groups(design, projected.estimates, frame, places).clip(lowest)
            ones, columns = np.ones(len(frame)), {n: frame[n].to_numpy() for n in family.columns}
            rows = Observations(np.nan * ones, ones, ones, 0 * ones, columns=columns)
            predictive = Predictive(family, linpred, projected.dispersion, projected.draws, rows)
            if family.has_levels:
                return predictive.probabilities()
            return predictive.linpred if _lacks(design, "mean") else predictive.mean()

        return predict

    ours = predictor(_thinned(projection._equally_weighted, _CURVE_DRAWS))
    theirs = predictor(_thinned(projection._all_terms, _CURVE_DRAWS))
    return predictions.Predictions(
        design, projection.terms, ours, theirs, _quantity(design), family.levels
    )


def plot_effects(
    projection: "Projection", predictors: str | Sequence[str] | None, level: float
) -> "list[Axes]":
    """Draw the average prediction along each predictor."""
    check_level(level)
    return predictions.plot_effects(average_predictions(projection), predictors, level)


def can_simulate(design: Design) -> bool:
    """Say whether the family can draw responses, as a predictive check needs."""
    return not _lacks(design, "sample")


def plot_predictive(
    projection: "Projection", level: float, seed: int | None, ax: "Axes | None"
) -> "Axes":
    """Draw the data beside responses that the submodel simulates for the same rows."""
    check_level(level)
    reference, rng = projection._reference, projection._rng(seed)
    design, observed = reference.design, reference.design.observations
    count = int(np.clip(_SIMULATED_CELLS // len(observed.y), 100, _CURVE_DRAWS))
    predictive = _thinned(projection._equally_weighted, count).predictive(reference, None, rng)
    predictive = predictive._replace(rows=observed)
    used = observed.prior_weights > 0
    simulated = predictive.sample(rng, observed.trials)[:, used]
    y, weights = (observed.y * observed.trials)[used], observed.weights[used]
    name, levels = outcome_name(design), design.response.levels
    if design.family.is_binary and (observed.trials[used] == 1).all():
        chances = {1: predictive.mean().mean(axis=0)[used]}
        return checks.plot_calibration(y, simulated, weights, chances, [_event(design)], level, ax)
    if levels and design.family.has_levels:
        chances = dict(enumerate(predictive.probabilities().mean(axis=0)[used].T))
        return checks.plot_calibration(y, simulated, weights, chances, levels, level, ax)
    if observed.bounds is not None:
        return checks.plot_survival(observed.bounds[used], simulated, weights, name, level, ax)
    if levels:
        return checks.plot_categories(y, simulated, weights, name, levels, level, ax)
    return checks.plot_histogram(y, simulated, weights, name, level, ax)
