"""The likelihood of held-out rows, and its integral over a normal linear predictor."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.design import Observations
from projsel.families import Family
from projsel.projection.predictive import Predictive, log_sum_exp
from projsel.solver.structure import BASELINE_CORRELATION, mixing_of_predictors

_NODES = 9
_MOST_RECENTRINGS = 12
_DRAWS_CHECKED = 8
_CLOSE = 1e-3  # of a log density
_LONGEST_STEP = 10.0  # in the proposal's standard deviations
_LOWEST = -1e100  # a log density, outside a link's domain


@cache
def hermite(n_nodes: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss-Hermite quadrature for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()


def _axial_rule(size: int) -> tuple[Floats, Floats]:
    """Return nodes and weights with the first three moments of log odds against a baseline."""
    axes = np.sqrt(size) * mixing_of_predictors(size, BASELINE_CORRELATION).T
    return np.vstack([axes, -axes]), np.full(2 * size, 0.5 / size)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Some rows' responses, as a function of their linear predictor in some draws."""

    family: Family
    observed: Observations
    dispersion: Floats | None
    draws: Ints

    @property
    def is_normal(self) -> bool:
        """Whether each response is normal about its linear predictor."""
        return self.family.is_linear and self.family.is_scaled

    def of_rows(self, rows: Ints | slice) -> "Likelihood":
        return replace(self, observed=self.observed.take(rows))

    def of_draws(self, places: Ints | slice) -> "Likelihood":
        dispersion = None if self.dispersion is None else self.dispersion[places]
        return replace(self, dispersion=dispersion, draws=self.draws[places])

    @property
    def normal_response(self) -> Floats:
        """The responses, where ``is_normal``."""
        observed = self.observed
        return observed.y if observed.shift is None else observed.y + observed.shift

    def predictive(self, linpred: Floats) -> Predictive:
        return Predictive(self.family, linpred, self.dispersion, self.draws, self.observed)

    def __call__(self, linpred: Floats) -> Floats:
        """Return the log density of one copy of each row, as (draws, rows)."""
        with np.errstate(all="ignore"):
            return np.fmax(self.predictive(linpred).log_likelihood(self.observed), _LOWEST)

    def mean(self, linpred: Floats, variance: Floats | None = None) -> Floats | None:
        """Return the mean of one trial, over a normal linear predictor; ``None`` if unknown.

        For a response in categories it is the chance of each, along a last axis.
        """
        if not self.predictive(linpred).has_mean:
            return None
        mean = Predictive.probabilities if self.family.has_levels else Predictive.mean
        if variance is None or self.is_normal:
            return mean(self.predictive(linpred))
        nodes, weights = (
            hermite(3 if variance.max(initial=0.0) < 0.25 else 5)
            if variance.ndim == 2
            else _axial_rule(variance.shape[2])
        )
        sd = np.sqrt(variance)
        return np.tensordot(weights, [mean(self.predictive(linpred + t * sd)) for t in nodes], 1)


class Sites(NamedTuple):
    """For each row, exp(pull·η - precision·η²/2): a normal stand-in for its likelihood."""

    precision: Floats
    pull: Floats

    def take(self, rows: Ints | slice) -> "Sites":
        return Sites(self.precision[rows], self.pull[rows])


def averaged_sites(likelihood: Likelihood, mean: Floats, variance: Floats) -> Sites:
    """Return the quadratics closest to the log-likelihoods, over a normal law of η."""
    sd = np.sqrt(np.maximum(variance, 1e-12 * (mean**2 + 1e-12)))
    shape = len(likelihood.draws), len(mean)
    below, centre, above = (
        likelihood(np.broadcast_to(mean + node * sd, shape)).mean(axis=0) for node in (-1, 0, 1)
    )
    is_inside = np.minimum(below, above) > _LOWEST / len(likelihood.draws)
    precision = np.where(is_inside, np.maximum(2 * centre - below - above, 0.0), 1.0) / sd**2
    return Sites(precision, precision * mean + np.where(is_inside, above - below, 0.0) / (2 * sd))


class Integrated(NamedTuple):
    """∫ p(y | η) N(η) dη, and the moments of t = (η - mean) / sd under the integrand."""

    log_density: Floats
    shift: Floats | None = None
    spread: Floats | None = None  # the variance


def _recentre(
    likelihood: Likelihood, mean: Floats, sd: Floats, centre: Floats, scale: Floats
) -> list[Floats]:
    """Take Newton steps until the proposal fits; return the log integrand at its middle nodes."""
    gap = hermite(_NODES)[0][_NODES // 2 + 1]
    middle, rows = np.empty((3, *mean.shape)), np.arange(mean.shape[1])
    for attempt in range(_MOST_RECENTRINGS + 1):
        which = slice(None) if len(rows) == mean.shape[1] else rows
        own, width = likelihood.of_rows(which), scale[:, which]
        for values, node in zip(middle, (-gap, 0.0, gap), strict=True):
            t = centre[:, which] + node * width
            values[:, which] = own(mean[:, which] + sd[:, which] * t) - t**2 / 2
        below, at, above = middle[:, :, which]
        # A likelihood with heavy tails can curve the wrong way; the normal law's own curve is kept.
        curvature = np.clip((2 * at - below - above) / gap**2, width**2, 1e4)
        step = np.clip((above - below) / (2 * gap * curvature), -_LONGEST_STEP, _LONGEST_STEP)
        is_off = (np.abs(step) * np.sqrt(curvature) > 1) | (np.abs(np.log(curvature)) > 0.9)
        is_off &= np.minimum(below, above) > _LOWEST
        if attempt == _MOST_RECENTRINGS or not is_off.any():
            break
        centre[:, which] += np.where(is_off, step * width, 0.0)
        scale[:, which] = np.where(is_off, width / np.sqrt(curvature), width)
        rows = rows[is_off.any(axis=0)]
    return list(middle)


def _laplace(below: Floats, at: Floats, above: Floats) -> Floats:
    """Integrate the exponential of the parabola through the middle nodes, over √(2π)."""
    gap = hermite(_NODES)[0][_NODES // 2 + 1]
    curvature = np.maximum((2 * at - below - above) / gap**2, 1e-6)
    return at + ((above - below) / (2 * gap)) ** 2 / (2 * curvature) - np.log(curvature) / 2


def _by_nodes(
    likelihood: Likelihood,
    mean: Floats,
    sd: Floats,
    centre: Floats,
    scale: Floats,
    middle: list[Floats],
) -> tuple[Floats, Floats]:
    """Return the log of each node's term, and the log integral."""
    (nodes, weights), terms = hermite(_NODES), np.empty((_NODES, *mean.shape))
    for place, node in enumerate(nodes):
        if abs(offset := place - _NODES // 2) <= 1:
            terms[place] = middle[offset + 1]
        else:
            t = centre + node * scale
            terms[place] = likelihood(mean + sd * t) - t**2 / 2
        terms[place] += node**2 / 2 + np.log(weights[place])
    return terms, log_sum_exp(terms) + np.log(scale)


def integrate(
    likelihood: Likelihood, mean: Floats, variance: Floats, sites: Sites, *, moments: bool = False
) -> Integrated:
    """Integrate each row's likelihood over a normal η, given as (draws, rows).

    The quadrature is adaptive, since a likelihood can be far narrower than that law. ``sites``
    say where to start looking.
    """
    if likelihood.is_normal and not moments:
        assert likelihood.dispersion is not None
        total = variance + likelihood.dispersion[:, None] ** 2
        squares = (likelihood.normal_response - mean) ** 2 / total
        return Integrated(-0.5 * (squares + np.log(2 * np.pi * total)))
    sd, nodes = np.sqrt(variance), hermite(_NODES)[0]
    scale = 1 / np.sqrt(1 + variance * sites.precision)
    centre = sd * (sites.pull - sites.precision * mean) * scale**2
    middle = _recentre(likelihood, mean, sd, centre, scale)
    if not moments and len(mean) > 4 * _DRAWS_CHECKED:
        # Where the likelihood is as good as normal, three nodes tell all.
        few = slice(_DRAWS_CHECKED)
        checked = integrate(likelihood.of_draws(few), mean[few], variance[few], sites).log_density
        by_parabola = _laplace(*middle) + np.log(scale)
        if len(others := np.flatnonzero(~(np.abs(by_parabola[few] - checked).max(0) < _CLOSE))):
            mean, sd, centre, scale = (each[:, others] for each in (mean, sd, centre, scale))
            own = likelihood.of_rows(others)
            middle = [each[:, others] for each in middle]
            by_parabola[:, others] = _by_nodes(own, mean, sd, centre, scale, middle)[1]
        return Integrated(by_parabola)
    terms, total = _by_nodes(likelihood, mean, sd, centre, scale, middle)
    if not moments:
        return Integrated(total)
    shares = np.exp(terms + np.log(scale) - total)
    first, second = np.tensordot(nodes, shares, 1), np.tensordot(nodes**2, shares, 1)
    return Integrated(total, centre + scale * first, scale**2 * (second - first**2))
