"""Randomised quantile residuals (Dunn and Smyth 1996), by simulation.

A response's rank among m that one posterior draw simulates, with ties broken at random, is uniform
if the model is right. That holds in every family, and for a censored response once its rank is
drawn between those of its bounds. It is taken given a single draw, and not under the posterior
predictive distribution, so that having fitted the same rows does not narrow it (Johnson 2007).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from projsel.arrays import Floats, Ints
from projsel.families.latent import Latent
from projsel.projection import thin_draws
from projsel.projection.predictive import Predictive
from projsel.reference_models import Reference

_MOST_ROWS = 3_000  # enough to show any misfit that is large enough to mention
_N_DRAWS = 9  # odd, so that one of them is the median
_N_SIMULATIONS = 99  # ranks then resolve the outer hundredth of each tail


class Rows(NamedTuple):
    """The rows that are checked, with repeats, and the weight of each."""

    places: Ints
    weights: Floats


class Residuals(NamedTuple):
    """One draw's residuals, which are independent standard normals if the model is right."""

    values: Floats  # (responses, rows); a categorical response has one for each category
    fitted: Floats  # likewise: the linear predictor, or the category's chance
    zero_chance: Floats  # of each row, as simulated
    is_discrete: bool


def can_check(reference: Reference) -> bool:
    """A latent family may not simulate, or may censor its responses through its columns."""
    family = reference.design.family
    return not isinstance(family, Latent) or bool(
        family.functions.get("sample") and not family.columns
    )


def rows_to_check(reference: Reference, rng: np.random.Generator) -> Rows:
    """Sample the rows, or a frequency table's copies.

    Only in a table of discrete responses can a row's copies be separate observations. Other
    weights are kept as weights, and add no evidence.
    """
    observed = reference.design.observations
    rows = rng.permutation(np.flatnonzero(observed.prior_weights))
    weights = observed.weights[rows]
    could_be_table = weights.max() > 1 and not reference.design.family.is_continuous
    # A table lists several responses for each setting of the predictors.
    if could_be_table and 3 * len(np.unique(reference.linpred[0, rows], axis=0)) <= 2 * len(rows):
        ends, count = np.cumsum(weights), int(min(weights.sum(), _MOST_ROWS))
        marks = (rng.random() + np.arange(count)) * ends[-1] / count
        return Rows(rows[np.searchsorted(ends[:-1], marks)], np.ones(count))
    return Rows(rows[:_MOST_ROWS], weights[:_MOST_ROWS])


def _normal_ranks(
    lower: Floats, upper: Floats, simulated: Floats, rng: np.random.Generator
) -> Floats:
    below, up_to = (simulated < lower).sum(axis=0), (simulated <= upper).sum(axis=0)
    ranks = below + rng.random(len(below)) * (up_to - below + 1)
    return ndtri(np.clip(ranks / (len(simulated) + 1), 1e-12, 1 - 1e-12))


def residuals_of(reference: Reference, rows: Ints, rng: np.random.Generator) -> Iterator[Residuals]:
    """Yield the residuals of some rows under each of a few draws."""
    family, observed = reference.design.family, reference.design.observations.take(rows)
    y = np.round(observed.y * observed.trials) if family.has_trials else observed.y
    lower, upper = (y, y) if observed.bounds is None else observed.bounds.T
    for draw in thin_draws(reference.n_draws, _N_DRAWS):
        linpred, repeated = reference.linpred[draw, rows], np.full(_N_SIMULATIONS, draw)
        copies = np.repeat(linpred[None], _N_SIMULATIONS, axis=0)
        predictive = Predictive(
            family, copies, reference.dispersion_of(repeated), repeated, observed
        )
        simulated = predictive.sample(rng, observed.trials)
        if family.predictor_shape:  # categories have no order to rank them in
            fitted = predictive._replace(linpred=copies[:1]).probabilities()[0].T
            events = [(1.0 * (y == code), simulated == code) for code in range(len(fitted))]
            values = [_normal_ranks(event, event, drawn, rng) for event, drawn in events]
        else:
            fitted, values = linpred[None], [_normal_ranks(lower, upper, simulated, rng)]
        is_discrete = not family.is_continuous and not (simulated % 1).any()
        yield Residuals(np.array(values), fitted, (simulated == 0).mean(axis=0), is_discrete)
