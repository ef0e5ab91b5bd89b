"""The joint density of each level's rows, with the effects that go with it integrated out.

    p(yⱼ) = ∫ Πᵢ p(yᵢ | ηᵢ + zᵢ'Λu)^wᵢ N(u | 0, I) du,   over the rows i of level j.

Newton's method finds the mode of u, and Gauss-Hermite quadrature about it does the rest; for a
Gaussian response the mode alone is exact. Of nested factors, the one with the most effects is
*inner*. Given the other, *outer* effects its levels are independent, so the quadrature is nested,
and its cost does not grow with their number.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.stats import qmc

from projsel.arrays import Floats, Ints
from projsel.mixed.estimates import unfolded
from projsel.projection.predictive import log_sum_exp
from projsel.runtime.threads import map_threads
from projsel.search.levels.factor import Effects
from projsel.search.likelihood import Likelihood, hermite

_CELLS_AT_ONCE = 200_000
_MOST_STEPS = 60
_CLOSE_ENOUGH = 0.02  # a Newton decrement, of the log density; the quadrature makes up the rest
_NODES_A_SIDE = {1: 7, 2: 4, 3: 3}
_OUTER_NODES_A_SIDE = {1: 3, 2: 2}


@cache
def _rule(size: int, is_outer: bool) -> tuple[Floats, Floats]:
    """Return nodes for a standard normal, and their log weights divided by its kernel."""
    if per_side := (_OUTER_NODES_A_SIDE if is_outer else _NODES_A_SIDE).get(size, int(not size)):
        nodes, weights = (
            np.array(list(itertools.product(each, repeat=size))).reshape(per_side**size, size)
            for each in hermite(per_side)
        )
        log_weights = np.log(weights).sum(axis=1)
    elif is_outer:
        return np.zeros((1, size)), np.zeros(1)
    else:  # too many dimensions for a grid: mirrored Sobol points with the right covariance
        half = special.ndtri(qmc.Sobol(size, seed=0).random_base2(max(size.bit_length() + 1, 4)))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        nodes = np.vstack([half, -half])
        log_weights = np.full(len(nodes), -np.log(len(nodes)))
    return nodes, log_weights + (nodes**2).sum(axis=1) / 2


def square_root(covariance: Floats) -> Floats:
    """Return the symmetric root of each covariance, which changes smoothly from draw to draw."""
    if covariance.shape[-1] == 1:
        return np.sqrt(np.maximum(covariance, 0.0))
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _loadings(effects: Effects) -> Floats:
    """Return ZΛ, as (draws, rows, width)."""
    if effects.covariance.ndim == 3:
        return effects.columns @ square_root(effects.covariance)
    used, places = np.unique(effects.codes, return_inverse=True)
    roots = square_root(effects.covariance[:, used])
    loadings = np.zeros((len(roots), *effects.columns.shape))
    for place, column in enumerate(effects.columns.T):
        loadings += column[:, None] * roots[:, places, place]
    return loadings


def _summing(codes: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _sum_by(summing: sparse.csr_array, values: Floats) -> Floats:
    """Add up along the second axis."""
    moved = np.moveaxis(values, 1, 0)
    total = summing @ moved.reshape(len(moved), -1)
    return np.moveaxis(total.reshape(len(total), *moved.shape[1:]), 0, 1)


def _inverse_root(matrices: Floats) -> Floats:
    """Return R with RR' the inverse of each matrix, upper triangular."""
    if matrices.shape[-1] <= 1:
        return 1 / np.sqrt(matrices)
    return np.linalg.inv(np.linalg.cholesky(matrices)).swapaxes(-1, -2)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ab,...b->...a", matrices, vectors)


class _Point(NamedTuple):
    inner: Floats  # (draws, inner levels, width)
    outer: Floats  # (draws, levels, outer effects)


class _Curvature(NamedTuple):
    inner_root: Floats
    absorbed: Floats  # how the inner modes fall as the outer effects rise
    outer_root: Floats
    step: _Point
    decrement: Floats  # (draws, levels)


@dataclass(frozen=True, eq=False)
class _Nesting:
    """Which rows belong to which inner level, and which of those to which level."""

    inner_of_row: Ints
    level_of_row: Ints
    level_of_inner: Ints
    rows_by_inner: sparse.csr_array
    inner_by_level: sparse.csr_array
    slots: list[Ints]  # for each outer factor, each row's place among its level's own levels

    @classmethod
    def of(cls, levels: Ints, inner: Effects, outer: list[Effects]) -> "_Nesting":
        # Crossed within a level, an inner level would span outer ones; that is still one block.
        _, first, inner_of_row = np.unique(inner.codes, return_index=True, return_inverse=True)
        slots = []
        for effects in outer:
            pairs = np.unique(
                levels * (effects.codes.max() + 1) + effects.codes, return_inverse=True
            )[1]
            lowest = np.full(levels.max() + 1, len(levels))
            np.minimum.at(lowest, levels, pairs)
            slots.append(pairs - lowest[levels])
        return cls(
            inner_of_row,
            levels,
            levels[first],
            _summing(inner_of_row),
            _summing(levels[first]),
            slots,
        )


class _Integral:
    """For a batch of draws."""

    def __init__(
        self, likelihood: Likelihood, population: Floats, nesting: _Nesting, effects: list[Effects]
    ) -> None:
        self.likelihood, self.population, self.nesting = likelihood, population, nesting
        inner, *outer = map(_loadings, effects)
        padded = [
            (own[:, :, None] * np.eye(slot.max() + 1)[slot, :, None]).reshape(*population.shape, -1)
            for own, slot in zip(outer, nesting.slots, strict=True)
        ]
        self.inner, self.outer = inner, np.concatenate([inner[:, :, :0], *padded], axis=2)
        self.weights = likelihood.observed.weights
        spread = np.sqrt((inner**2).sum(axis=2).mean() + (self.outer**2).sum(axis=2).mean())
        self.difference = 1e-3 * max(spread, float(population.std())) or 1e-3

    def origin(self) -> _Point:
        n_levels, n_inner = self.nesting.inner_by_level.shape
        return _Point(
            np.zeros((len(self.inner), n_inner, self.inner.shape[2])),
            np.zeros((len(self.inner), n_levels, self.outer.shape[2])),
        )

    def _linpred(self, point: _Point) -> Floats:
        inner = np.einsum("sna,sna->sn", self.inner, point.inner[:, self.nesting.inner_of_row])
        outer = np.einsum("sna,sna->sn", self.outer, point.outer[:, self.nesting.level_of_row])
        return self.population + inner + outer

    def _by_inner(self, density: Floats, point: _Point) -> Floats:
        total = _sum_by(self.nesting.rows_by_inner, density * self.weights)
        return total - (point.inner**2).sum(axis=2) / 2

    def _by_level(self, by_inner: Floats, point: _Point) -> Floats:
        return _sum_by(self.nesting.inner_by_level, by_inner) - (point.outer**2).sum(axis=2) / 2

    def _densities(self, linpred: Floats) -> Floats:
        return self.likelihood(linpred)

    def _slopes(self, linpred: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        """Return the rows' log densities, their scores, and what multiplies columns by W."""
        density, h = self.likelihood(linpred), self.difference
        if self.likelihood.is_normal and self.likelihood.dispersion is not None:
            weight = self.weights / self.likelihood.dispersion.reshape(len(linpred), -1) ** 2
            score = weight * (self.likelihood.normal_response - linpred)
        else:
            below, above = self.likelihood(linpred - h), self.likelihood(linpred + h)
            score = self.weights * np.clip((above - below) / (2 * h), -1e8 / h, 1e8 / h)
            weight = self.weights * np.clip(2 * density - below - above, 0.0, 1e4) / h**2
        return density, score, lambda columns: columns * weight[..., None]

    def _expand(self, point: _Point) -> tuple[Floats, _Curvature]:
        """Return the log integrand, and Newton's step with the inner effects eliminated."""
        nesting = self.nesting
        density, score, weighted = self._slopes(self._linpred(point))

        def summed(left: Floats, right: Floats) -> Floats:
            return _sum_by(nesting.rows_by_inner, left[..., None] * right[:, :, None])

        inner, outer = self.inner, self.outer
        heavy, pulls = weighted(inner), score[..., None]
        inner_root = _inverse_root(summed(heavy, inner) + np.eye(inner.shape[2]))
        inverse, cross = inner_root @ inner_root.swapaxes(-1, -2), summed(heavy, outer)
        inner_slope = summed(inner, pulls)[..., 0] - point.inner
        absorbed, alone = inverse @ cross, _times(inverse, inner_slope)
        left = summed(weighted(outer), outer) - cross.swapaxes(-1, -2) @ absorbed
        slope = summed(outer, pulls)[..., 0] - _times(cross.swapaxes(-1, -2), alone)
        outer_root = _inverse_root(_sum_by(nesting.inner_by_level, left) + np.eye(outer.shape[2]))
        whitened = _times(
            outer_root.swapaxes(-1, -2), _sum_by(nesting.inner_by_level, slope) - point.outer
        )
        outer_step = _times(outer_root, whitened)
        step = _Point(alone - _times(absorbed, outer_step[:, nesting.level_of_inner]), outer_step)
        gains = _sum_by(nesting.inner_by_level, (alone * inner_slope).sum(axis=2))
        decrement = (gains + (whitened**2).sum(axis=2)) / 2
        value = self._by_level(self._by_inner(density, point), point)
        return value, _Curvature(inner_root, absorbed, outer_root, step, decrement)

    def _along(self, point: _Point, step: _Point, share: Floats) -> _Point:
        inner = point.inner + share[:, self.nesting.level_of_inner, None] * step.inner
        return _Point(inner, point.outer + share[..., None] * step.outer)

    def mode(self, point: _Point) -> tuple[_Point, Floats, _Curvature]:
        """Take Newton steps, each level's halved until it gains."""
        value, curvature = self._expand(point)
        share = np.ones(value.shape)
        for _ in range(_MOST_STEPS):
            if self.likelihood.is_normal or (share * curvature.decrement).max() < _CLOSE_ENOUGH:
                break
            trial = self._along(point, curvature.step, share)
            found, own = self._expand(trial)
            if (is_worse := found < value - 1e-9).any():
                trial = self._along(point, curvature.step, share * ~is_worse)
                found, own = self._expand(trial)
            point, value, curvature = trial, found, own
            share = np.where(is_worse, share / 4, np.minimum(2 * share, 1.0))
        return point, value, curvature

    def log_density(self, start: _Point) -> Floats:
        point, value, curvature = self.mode(start)
        inner_volume, outer_volume = (
            np.log(np.einsum("...aa->...a", root)).sum(axis=2)
            for root in (curvature.inner_root, curvature.outer_root)
        )
        volume = outer_volume + _sum_by(self.nesting.inner_by_level, inner_volume)
        if self.likelihood.is_normal:
            return value + curvature.decrement + volume
        by_outer_node = []
        for node, outer_weight in zip(*_rule(self.outer.shape[2], True), strict=True):
            moved = curvature.outer_root @ node
            centre = point.inner - _times(curvature.absorbed, moved[:, self.nesting.level_of_inner])
            terms = []
            for inner_node, weight in zip(*_rule(self.inner.shape[2], False), strict=True):
                at = _Point(centre + curvature.inner_root @ inner_node, point.outer + moved)
                terms.append(self._by_inner(self._densities(self._linpred(at)), at) + weight)
            by_outer_node.append(self._by_level(log_sum_exp(np.array(terms)), at) + outer_weight)
        return log_sum_exp(np.array(by_outer_node)) + volume


class _CategoryIntegral(_Integral):
    """Each row counts once for each of its linear predictors, and their weights are a matrix."""

    def __init__(
        self, likelihood: Likelihood, population: Floats, nesting: _Nesting, effects: list[Effects]
    ) -> None:
        self._shape = population.shape
        super().__init__(likelihood, population.reshape(len(population), -1), nesting, effects)
        self.weights = np.repeat(self.weights, self._shape[2]) / self._shape[2]

    def _densities(self, linpred: Floats) -> Floats:
        return np.repeat(self.likelihood(linpred.reshape(self._shape)), self._shape[2], axis=1)

    def _slopes(self, linpred: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        family, observed = self.likelihood.family, self.likelihood.observed
        weight, score = family.working(observed, linpred.reshape(self._shape), None)

        def weighted(columns: Floats) -> Floats:
            return (weight @ columns.reshape(*self._shape, columns.shape[2])).reshape(columns.shape)

        return self._densities(linpred), score.reshape(linpred.shape), weighted


def _side_by_side(effects: Effects) -> Effects:
    """Return all linear predictors' effects as those of one factor, on rows repeated for each."""
    count, width = effects.n_predictors, len(effects.names)
    own = effects.covariance.reshape(-1, count, *effects.covariance.shape[1:])
    covariance = np.einsum("sk...ab,kj->s...kajb", own, effects.between_predictors)
    covariance = covariance.reshape(*covariance.shape[:-4], count * width, count * width)
    columns = np.einsum("na,kj->nkja", effects.columns, np.eye(count)).reshape(-1, count * width)
    codes, unused = np.repeat(effects.codes, count), np.empty((len(own), 0, count * width))
    return Effects(effects.names * count, codes, columns, unused, covariance)


def level_log_densities(
    likelihood: Likelihood, population: Floats, levels: Ints, effects: list[Effects]
) -> Floats:
    """Return (draws, levels). ``levels`` numbers the rows' levels from 0, with none empty."""
    if not effects:
        return _sum_by(_summing(levels), likelihood(population) * likelihood.observed.weights)
    effects = sorted(effects, key=lambda each: -len(np.unique(each.codes)) * len(each.names))
    kind = _Integral
    if effects[0].predictor_shape:
        kind, levels = _CategoryIntegral, np.repeat(levels, effects[0].n_predictors)
        effects = [_side_by_side(each) for each in effects]
    nesting = _Nesting.of(levels, effects[0], effects[1:])

    def integral(draws: slice) -> _Integral:
        own = [each.of_draws(draws) for each in effects]
        return kind(likelihood.of_draws(draws), population[draws], nesting, own)

    first = integral(slice(1))
    start = first.origin() if likelihood.is_normal else first.mode(first.origin())[0]
    width = first.inner.shape[2] + first.outer.shape[2]
    step = max(_CELLS_AT_ONCE // (len(levels) * width), 1)

    def of_batch(draws: slice) -> Floats:
        own = integral(draws)
        return own.log_density(_Point(*(each.repeat(len(own.inner), axis=0) for each in start)))

    batches = [slice(draw, draw + step) for draw in range(0, len(population), step)]
    return np.concatenate(map_threads(of_batch, batches))


def row_variances_of(effects: list[Effects]) -> Floats | None:
    """Return the variance that new effects give each row's linear predictor, as (draws, rows)."""
    parts = [(_loadings(each) ** 2).sum(axis=2) for each in effects]
    if not parts:
        return None
    return unfolded(np.sum(parts, axis=0), effects[0].predictor_shape)
