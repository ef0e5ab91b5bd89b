"""The log density that ``whitened`` derives, and its gradient, as compiled callbacks.

They read a ``Part`` for each linear predictor. A point holds each part's scales, then the family's
free parameters, and then each part's ``e₁`` and ``e₂``. The stand-in's marginal posterior needs no
``e``, but leaves the coefficients behind if it is given one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import carray, types
from numba.core.ccallback import CFunc

from projsel.arrays import Floats
from projsel.reference_models.native import Pointer, call_on_arrays
from projsel.reference_models.nuts import NOT_FINITE, density_signature
from projsel.reference_models.prior import SD_DEGREES
from projsel.reference_models.regression import (
    Factored,
    add_outer,
    apply_root,
    determinant_pull,
    factorise,
    regress,
)
from projsel.reference_models.scales import ScalePrior, fill_roots, half_t, pull_back
from projsel.reference_models.stand_in import StandIn
from projsel.runtime.jit import ARITHMETIC, callback, subroutine

_FARTHEST_SCALE = 40.0  # on the log scale; beyond it the density is 0 to rounding


class Shared(NamedTuple):
    """What belongs to the whole model."""

    mixing: Floats  # takes the parts' coefficients to those of the model's linear predictors
    n_scales: int  # of each part
    first_free: int  # the place in a point of the family's parameters, after all the scales
    free_mean: Floats  # free parameters are these plus the point's entries
    free_sd: Floats  # of their normal priors
    likelihood: int  # its callback's address; 0 for a Gaussian response, whose stand-in is exact
    likelihood_data: int
    values: Floats  # what the likelihood reads: each part's coefficients, then the free parameters
    by_values: Floats  # its gradient


class Part(NamedTuple):
    """One linear predictor, with what the forward pass leaves for the backward one."""

    shared: Shared
    prior: ScalePrior
    stand_in: StandIn
    room: Factored
    first_scale: int  # parts with the same one share their scales, and their ``root``
    first_noise: int
    root: Floats  # Λ; the room's is divided by a Gaussian response's sigma
    residual: Floats  # α
    standard: Floats  # v
    scores: Floats  # R'α
    coefficients: Floats  # its share of ``Shared.values``
    by_coefficients: Floats  # and of their gradient


@subroutine
def _divide(source: Floats, divisor: float, target: Floats) -> None:
    for c in range(source.shape[0]):
        for a in range(source.shape[1]):
            for b in range(source.shape[2]):
                target[c, a, b] = source[c, a, b] / divisor


@subroutine
def _inner(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@subroutine
def _mix(mixing: Floats, values: Floats, size: int, transposed: np.bool_) -> None:
    """Combine the parts' coefficients in place; each part has ``size`` of them."""
    n_parts = mixing.shape[0]
    if n_parts == 1:
        return
    before = np.empty(n_parts)
    for index in range(size):
        for k in range(n_parts):
            before[k] = values[k * size + index]
        for k in range(n_parts):
            total = 0.0
            for j in range(n_parts):
                total += (mixing[j, k] if transposed else mixing[k, j]) * before[j]
            values[k * size + index] = total


@subroutine
def _regress_noise(part: Part, sigma: float, noise: Floats) -> Floats:
    """Regress ``d + e₁`` from ``e₂``; an empty ``noise`` stands for zeros."""
    target, residual, standard = part.stand_in.target, part.residual, part.standard
    for index in range(target.size):
        residual[index] = target[index] / sigma + (noise[index] if noise.size else 0.0)
    for index in range(standard.size):
        standard[index] = noise[target.size + index] if noise.size else 0.0
    return regress(part.stand_in, part.room, residual, standard)


@subroutine
def _forward(parts: Pointer[Part], point: Floats, gradient: Floats) -> float:
    """Return the stand-in's marginal log posterior. Given ``e``, also find the coefficients."""
    shared = parts[0].shared
    first_free, free_mean, is_linear = shared.first_free, shared.free_mean, shared.likelihood == 0
    for index in range(first_free + free_mean.size):
        gradient[index] = 0.0
        if not abs(point[index]) < _FARTHEST_SCALE:
            return -np.inf
    sigma, density = np.exp(free_mean[0] + point[first_free]) if is_linear else 1.0, 0.0
    for k in range(shared.mixing.shape[0]):
        part = parts[k]
        _, prior, stand_in, room, first, first_noise, root, residual, standard = part[:9]
        scales, by_scales = point[first : first + shared.n_scales], gradient[first:]
        if k == 0 or first > 0:
            density += fill_roots(scales, prior, root, by_scales)
        _divide(root, sigma, room.root)
        density -= 0.5 * factorise(stand_in, room)
        if not density > -np.inf:
            return -np.inf

        squares = stand_in.residual / sigma**2 if is_linear else 0.0
        if residual.size:
            scores = _regress_noise(part, sigma, point[:0])
            squares += _inner(residual, residual) + _inner(standard, standard)
            pull = determinant_pull(stand_in, room)
            add_outer(stand_in.components, scores, standard, pull)
            _divide(pull, sigma, pull)
            along_roots = pull_back(scales, prior, root, pull, by_scales)
        else:
            along_roots = 0.0
        density -= 0.5 * squares
        if is_linear:
            own, slope = half_t(point[first_free], SD_DEGREES)
            density += own - stand_in.total_weight * point[first_free]
            gradient[first_free] = slope - stand_in.total_weight + squares - along_roots

        if point.size > first_noise:
            scores, components = _regress_noise(part, sigma, point[first_noise:]), stand_in[0]
            for index in range(standard.size):
                part.scores[index], part.coefficients[index] = scores[index], standard[index]
            last = len(components)
            apply_root(components, root, np.int64(0), last, part.coefficients, np.bool_(False))
    if point.size > parts[0].first_noise:
        _mix(shared.mixing, shared.values, parts[0].standard.size, np.bool_(False))
    return float(density)


@subroutine
def _backward(part: Part, scales: Floats, noise: Floats, by_scales: Floats, by: Floats) -> float:
    """Return what ``e`` adds to the density, less the stand-in's log-likelihood.

    ``by`` gets the whole gradient in ``e``, and ``by_scales`` gains what passes through ``b``.
    """
    root, residual, components = part.root, part.residual, part.stand_in.components
    by_data, by_prior, excess = by[: residual.size], by[residual.size :], part.by_coefficients
    for index in range(by_data.size):
        by_data[index] = noise[index] - residual[index]
    for index in range(by_prior.size):
        by_prior[index] = excess[index]
    density = 0.5 * (_inner(by_data, by_data) - _inner(noise, noise))
    apply_root(components, root, np.int64(0), len(components), by_prior, np.bool_(True))
    scores = regress(part.stand_in, part.room, by_data, by_prior)
    for index in range(excess.size):
        excess[index] += scores[index]

    pull = np.zeros(root.shape)
    add_outer(components, excess, part.standard, pull)
    add_outer(components, part.scores, by_prior, pull)
    pull_back(scales, part.prior, root, pull, by_scales)
    for index in range(by_data.size):
        by_data[index] = -by_data[index] - residual[index]
    for index in range(by_prior.size):
        by_prior[index] -= noise[residual.size + index]
    return density


def _marginal_density(
    size: int,
    at: Pointer[float],
    slope: Pointer[float],
    value: Pointer[float],
    parts: Pointer[Part],
) -> int:
    gradient = carray(slope, size)
    value[0] = _forward(parts, carray(at, size), gradient)
    return 0 if abs(value[0]) + _inner(gradient, gradient) < np.inf else NOT_FINITE


def _exact_density(
    size: int,
    at: Pointer[float],
    slope: Pointer[float],
    value: Pointer[float],
    parts: Pointer[Part],
) -> int:
    point, gradient = carray(at, size), carray(slope, size)
    density = _forward(parts, point, gradient)
    if not density > -np.inf:
        return NOT_FINITE
    shared = parts[0].shared
    mixing, n_scales, first_free, free_mean, free_sd, likelihood, data, values, by_values = shared
    first_value = values.size - free_mean.size
    for index in range(free_mean.size):
        values[first_value + index] = free_mean[index] + point[first_free + index]
    density += call_on_arrays(likelihood, data, values, by_values)  # type: ignore[call-arg]
    for index in range(free_mean.size):
        z = point[first_free + index] / free_sd[index]
        density -= 0.5 * z * z
        gradient[first_free + index] = by_values[first_value + index] - z / free_sd[index]
    _mix(mixing, by_values, parts[0].standard.size, np.bool_(True))
    for k in range(mixing.shape[0]):
        part = parts[k]
        scales = slice(part.first_scale, part.first_scale + n_scales)
        noise = slice(part.first_noise, part.first_noise + part.residual.size + part.standard.size)
        density += _backward(part, point[scales], point[noise], gradient[scales], gradient[noise])
    value[0] = density
    return 0 if abs(density) + _inner(gradient, gradient) < np.inf else NOT_FINITE


@cache
def compiled_density(parts: types.CPointer, is_exact: bool) -> CFunc:
    """Return the callback of the exact posterior, or of the stand-in's marginal one.

    One type of ``Part`` serves every model, so neither is compiled twice.
    """
    function = _exact_density if is_exact else _marginal_density
    return callback(density_signature(parts), function, **ARITHMETIC)
