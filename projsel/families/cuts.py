"""The inner loop of an ordinal projection, compiled because its cost grows with the categories.

A row's expected log-likelihood is Σₖ tₖ log pₖ, with pₖ = F(cₖ) - F(cₖ₋₁) at the cuts cₖ = τₖ - η.
Its Hessian in the cuts is tridiagonal, and negative since F is log-concave.
"""

import math

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel

LAWS = ("logit", "probit", "cloglog")
_BELOW, _ABOVE, _DENSITY, _BEND = range(4)  # F, 1 - F, f and (log f)' at one cut


@kernel
def _fill_law(link: int, threshold: float, eta: Floats, scaled: Floats, law: Floats) -> None:
    """``scaled`` is exp(-η), which spares the logit an exponential for each cut."""
    factor = math.exp(min(max(threshold, -300.0), 300.0))
    if link == 0:
        for row in range(eta.size):
            above = 1.0 / (1.0 + factor * scaled[row])
            below = factor * scaled[row] * above
            law[_BELOW, row], law[_ABOVE, row] = below, above
            law[_DENSITY, row], law[_BEND, row] = below * above, above - below
        return
    for row in range(eta.size):
        if link == 1:
            cut = threshold - eta[row]
            tail = 0.5 * math.erfc(abs(cut) / math.sqrt(2.0))
            below, above = (tail, 1.0 - tail) if cut < 0.0 else (1.0 - tail, tail)
            density, bend = math.exp(-0.5 * cut * cut) / math.sqrt(2.0 * math.pi), -cut
        else:
            rate = factor * scaled[row]
            below, above = -math.expm1(-rate), math.exp(-rate)
            density, bend = rate * above, 1.0 - rate
        law[_BELOW, row], law[_ABOVE, row] = below, above
        law[_DENSITY, row], law[_BEND, row] = density, bend


def expand_in_cuts(
    link: int, target: Floats, eta: Floats, thresholds: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """``target`` is (fits, categories, rows).

    Returns the chances, shaped alike; each row's score in η; minus the Hessian's row sums, as
    (fits, cuts, rows); and over all rows, the slopes and minus the Hessian in the thresholds.
    """
    n_fits, n_levels, n_rows = target.shape
    chances, score = np.empty(target.shape), np.zeros((n_fits, n_rows))
    sums, gradient = np.zeros((n_fits, n_levels - 1, n_rows)), np.zeros((n_fits, n_levels - 1))
    hessian = np.zeros((n_fits, n_levels - 1, n_levels - 1))
    _fill_expansion(link, target, eta, thresholds, weights, chances, score, sums, gradient, hessian)
    return chances, score, sums, gradient, hessian


@kernel
def _fill_expansion(
    link: int,
    target: Floats,
    eta: Floats,
    thresholds: Floats,
    weights: Floats,
    chances: Floats,
    score: Floats,
    sums: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    n_fits, n_levels, n_rows = target.shape
    laws, scaled = np.zeros((n_levels + 1, 4, n_rows)), np.empty(n_rows)
    ratio, bent = np.empty((n_levels, n_rows)), np.empty((n_levels, n_rows))
    for row in range(n_rows):
        laws[0, _ABOVE, row] = laws[n_levels, _BELOW, row] = 1.0
    for fit in range(n_fits):
        for row in range(n_rows if link != 1 else 0):
            scaled[row] = math.exp(min(max(-eta[fit, row], -300.0), 300.0))
        for k in range(n_levels - 1):
            _fill_law(link, thresholds[fit, k], eta[fit], scaled, laws[k + 1])
        for k in range(n_levels):
            lower, upper, own, wanted = laws[k], laws[k + 1], chances[fit, k], target[fit, k]
            for row in range(n_rows):
                # The difference is taken in whichever tail is small.
                by_below = upper[_BELOW, row] - lower[_BELOW, row]
                by_above = lower[_ABOVE, row] - upper[_ABOVE, row]
                own[row] = max(by_below if lower[_BELOW, row] < 0.5 else by_above, 1e-100)
            for row in range(n_rows):
                inverse = 1.0 / own[row]
                ratio[k, row] = wanted[row] * inverse
                bent[k, row] = wanted[row] * inverse * inverse
        for k in range(n_levels - 1):
            density, bend = laws[k + 1, _DENSITY], laws[k + 1, _BEND]
            before, after = laws[k, _DENSITY], laws[k + 2, _DENSITY]
            own, own_score = sums[fit, k], score[fit]
            slopes = diagonals = besides = 0.0
            for row in range(n_rows):
                slope = density[row] * (ratio[k, row] - ratio[k + 1, row])
                down, up = density[row] * bent[k, row], density[row] * bent[k + 1, row]
                diagonal = density[row] * (down + up) - bend[row] * slope
                own[row] = diagonal - down * before[row] - up * after[row]
                own_score[row] -= slope
                slopes += weights[row] * slope
                diagonals += weights[row] * diagonal
                besides -= weights[row] * down * before[row]
            gradient[fit, k], hessian[fit, k, k] = slopes, diagonals
            if k:
                hessian[fit, k, k - 1] = hessian[fit, k - 1, k] = besides
