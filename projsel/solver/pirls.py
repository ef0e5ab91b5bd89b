"""Penalised iteratively reweighted least squares, with the covariances fitted on the way.

The linear predictor is η = offset + Xβ + ZΛu, where ΛΛ' holds the covariances of the group effects
and smooths relative to the dispersion. With d the family's unit deviance and w the prior weights,

    D(β, u; Λ) = Σᵢ wᵢ d(yᵢ, ηᵢ) + ‖u‖²,        objective = log|Λ'Z'WZΛ + I| + n log D,

which is Laplace's approximation to -2 log-likelihood with the dispersion profiled out. For a
projection, y is the reference's mean. Each iteration does the following.

1. At the current η, take the IRLS weights W = w μ'²/V and the working response z = η + (y - μ)/μ'.
2. Fit the linear mixed model of z, covariances included (``linear.fit_linear``).
3. Move η towards that fit, halving the step until the quadratic model of the deviance holds.

This is the PIRLS of Bates, Mächler, Bolker and Walker (2015), "Fitting linear mixed-effects models
using lme4", J. Stat. Softw. 67(1), with one departure. Λ is optimised inside each iteration with W
held, as in Schall (1991), and not in an outer loop, so the determinant's dependence on Λ through W
is left out. ``mixed.laplace`` restores it for fits to data. A Gaussian response needs step 2 alone.

Responses are fitted in runs. Each starts from the covariances of the one before, and from its own
target plus the mean residual so far. Once W has settled, the last step reuses the factorisation.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from projsel.arrays import Floats
from projsel.runtime.jit import kernel, subroutine
from projsel.solver.factor import solve
from projsel.solver.linear import LinearFit, ResponseSums, fit_linear, objective
from projsel.solver.products import cross_products, times, transpose_times
from projsel.solver.structure import Control, Factor, Fits, Products, Structure

_MAX_HALVINGS = 50
_STEADY_WEIGHTS = 0.1  # times the root of the fitted tolerance: a change too small to move Λ


@intrinsic
def _call(_context: Any, address: Any, y: Any, eta: Any, shape: Any) -> Any:
    """Call a family's row kernel by address, so that one compiled solver serves every family."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        pointer = ir.FunctionType(ir.ArrayType(double, 3), [double] * 3).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), arguments[1:])

    real = types.float64
    return types.UniTuple(real, 3)(types.int64, real, real, real), generate


@kernel
def reweigh(
    address: int, y: Floats, eta: Floats, shape: float, prior: Floats, weight: Floats, score: Floats
) -> float:
    """Fill in the working weights and scores, and return the deviance up to a constant."""
    loss = 0.0
    for row in range(y.size):
        if prior[row] == 0.0:  # such a row may even lie outside the link's range
            weight[row] = score[row] = 0.0
            continue
        unit = _call(address, y[row], eta[row], shape)  # type: ignore[call-arg]
        loss += prior[row] * unit[0]
        weight[row], score[row] = prior[row] * unit[1], prior[row] * unit[2]
    return loss


@kernel
def _spread(values: Floats, weights: Floats) -> float:
    """Return the weighted sum of squares about the mean, kept above rounding error."""
    total, first, second = 1e-300, 0.0, 0.0
    for row in range(values.size):
        total += weights[row]
        first += weights[row] * values[row]
        second += weights[row] * values[row] ** 2
    return max(second - first * first / total, 1e-5 * second, 1e-200)


@kernel
def _record(
    fits: Fits,
    index: int,
    fit: LinearFit,
    coefficients: Floats,
    response: ResponseSums,
    penalised: float,
    deviance: float,
) -> None:
    for column in range(coefficients.size):
        fits.coefficients[index, column] = coefficients[column]
    source, target = fit.covariance.ravel(), fits.covariance[index].ravel()
    for cell in range(source.size):
        target[cell] = source[cell]
    estimated = np.isnan(response.dispersion)
    fits.deviance[index] = deviance
    fits.dispersion[index] = penalised / response.count if estimated else response.dispersion
    fits.objective[index] = objective(response, fit.logdet, penalised)


@kernel
def fit_gaussian_run(
    structure: Structure,
    products: Products,
    responses: Floats,
    prior: Floats,
    count: float,
    dispersions: Floats,
    covariance: Floats,
    control: Control,
    fits: Fits,
) -> None:
    """Fit linear mixed models that share their cross-products."""
    components, blocks, n_fixed = structure.components, structure.blocks, structure.n_fixed
    weighted = np.empty(prior.size)
    for index in range(responses.shape[0]):
        y, fitted, total = responses[index], fits.linpred[index], 0.0
        for row in range(y.size):
            weighted[row] = prior[row] * y[row]
            total += weighted[row] * y[row]
        floor = control.dispersion_floor * _spread(y, prior)
        right = transpose_times(structure, weighted)
        response = ResponseSums(right, total, count, floor, dispersions[index])
        fit = fit_linear(components, blocks, n_fixed, products, response, covariance, control)
        times(structure, fit.coefficients, fitted)
        deviance = 0.0
        for row in range(y.size):
            deviance += prior[row] * (y[row] - fitted[row]) ** 2
        _record(fits, index, fit, fit.coefficients, response, fit.penalised, deviance)
        fits.iterations[index], fits.converged[index] = fit.steps, fit.converged
        if fit.converged:
            covariance = fit.covariance


@kernel
def _damped_step(
    address: int,
    y: Floats,
    shape: float,
    prior: Floats,
    eta: Floats,
    step: Floats,
    loss: float,
    weight: Floats,
    score: Floats,
) -> tuple[float, float, float]:
    """Move ``eta`` along ``step`` as far as the quadratic model of the deviance holds.

    The model promises a fall of at least ``(2t - t²) step'W step`` in the penalised deviance, so a
    smaller error guarantees descent whatever the penalty. Returns the new loss, the share of the
    step taken, and the size of the whole step.
    """
    change, gain = 0.0, 0.0
    for row in range(y.size):
        change += weight[row] * step[row] ** 2
        gain += score[row] * step[row]
    share, trial = 1.0, np.empty(y.size)
    for _ in range(_MAX_HALVINGS):
        for row in range(y.size):
            trial[row] = eta[row] + share * step[row]
        found = reweigh(address, y, trial, shape, prior, weight, score)
        error = found - (loss - 2.0 * share * gain + share**2 * change)
        if error <= 0.9 * share * (2.0 - share) * change + 1e-12 * (1.0 + abs(loss)):
            for row in range(y.size):
                eta[row] = trial[row]
            return found, share, change
        share *= 0.5
    return reweigh(address, y, eta, shape, prior, weight, score), 0.0, change


@subroutine
def _chord_step(
    structure: Structure, factor: Factor, weight: Floats, score: Floats, offset: Floats, eta: Floats
) -> tuple[Floats, float, float, float]:
    """Step ``eta`` with an earlier iteration's weights and factor.

    Returns the coefficients, the step's size, the fall in deviance that it promises, and ‖u‖².
    """
    work = np.empty(eta.size)
    for row in range(eta.size):
        work[row] = weight[row] * (eta[row] - offset[row]) + score[row]
    coefficients, _ = solve(structure.components, factor, transpose_times(structure, work))
    times(structure, coefficients, work)
    change, gain, penalty = 0.0, 0.0, 0.0
    for row in range(eta.size):
        step = work[row] + offset[row] - eta[row]
        change += weight[row] * step**2
        gain += score[row] * step
        penalty += work[row] * (score[row] - weight[row] * step)
        eta[row] += step
    return coefficients, change, 2.0 * gain - change, max(penalty, 0.0)


@kernel
def _relative_change(before: Floats, after: Floats) -> float:
    change, total = 0.0, 1e-300
    for row in range(before.size):
        change += abs(after[row] - before[row])
        total += before[row]
    return change / total


@kernel
def _assign(target: Floats, source: Floats) -> None:
    for row in range(target.size):
        target[row] = source[row]


@kernel
def fit_pirls_run(
    structure: Structure,
    address: int,
    responses: Floats,
    shapes: Floats,
    saturated: Floats,
    prior: Floats,
    offset: Floats,
    count: float,
    dispersions: Floats,
    covariance: Floats,
    residual: Floats,
    control: Control,
    fits: Fits,
) -> None:
    """Fit GLMMs by PIRLS, optimising the covariances of each working model on the way.

    ``fits.linpred`` holds the starting values, which need not lie in the model's span.
    ``saturated`` is each response's loss at a perfect fit; NaN says that the start is one.
    ``residual`` is a guess at each fit less its start, or empty.
    """
    components, blocks, n_fixed = structure.components, structure.blocks, structure.n_fixed
    n_rows = prior.size
    weight, score, work = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    held, start = np.empty(n_rows), np.empty(n_rows)
    steady = _STEADY_WEIGHTS * np.sqrt(control.fitted_tolerance)
    n_fitted, has_guess = 0, residual.size > 0
    residual = residual.copy() if has_guess else np.zeros(n_rows)
    for index in range(responses.shape[0]):
        y, eta, shape = responses[index], fits.linpred[index], shapes[index]
        _assign(start, eta)
        loss = reweigh(address, y, eta, shape, prior, weight, score)
        perfect = loss if np.isnan(saturated[index]) else saturated[index]
        floor = control.dispersion_floor * _spread(eta, weight)
        if np.isnan(saturated[index]) and (has_guess or n_fitted > 0):
            for row in range(n_rows):
                eta[row] += residual[row]
            loss = reweigh(address, y, eta, shape, prior, weight, score)
            if not np.isfinite(loss):
                _assign(eta, start)
                loss = reweigh(address, y, eta, shape, prior, weight, score)

        current, iteration = covariance, 0
        while True:
            iteration += 1
            total = loss - perfect
            for row in range(n_rows):
                own = eta[row] - offset[row]
                work[row] = weight[row] * own + score[row]
                total += (work[row] + score[row]) * own
            products, right = cross_products(structure, weight), transpose_times(structure, work)
            response = ResponseSums(right, total, count, floor, dispersions[index])
            fit = fit_linear(components, blocks, n_fixed, products, response, current, control)
            current, coefficients, penalised = fit.covariance, fit.coefficients, fit.penalised

            times(structure, coefficients, work)
            for row in range(n_rows):
                work[row] += offset[row] - eta[row]
            _assign(held, weight)
            loss, share, change = _damped_step(
                address, y, shape, prior, eta, work, loss, weight, score
            )
            tolerance = control.fitted_tolerance * penalised / count + 1e-14
            converged = share == 1.0 and change <= tolerance
            if not converged and share == 1.0 and _relative_change(held, weight) < steady:
                _assign(work, eta)
                found, change, fall, penalty = _chord_step(
                    structure, fit.factor, held, score, offset, work
                )
                if change <= tolerance:
                    _assign(eta, work)
                    converged, coefficients, loss = True, found, loss - fall
                    penalised = max(loss - perfect, 0.0) + penalty + floor
            if converged or share == 0.0 or iteration == control.max_reweightings:
                break
        if share < 1.0:
            times(structure, coefficients, eta)
            for row in range(n_rows):
                eta[row] += offset[row]
            loss = reweigh(address, y, eta, shape, prior, weight, score)
        _record(fits, index, fit, coefficients, response, penalised, max(loss - perfect, 0.0))
        fits.iterations[index], fits.converged[index] = iteration, converged and fit.converged
        if not converged:
            continue
        covariance, n_fitted = current, n_fitted + 1
        for row in range(n_rows):
            residual[row] += (eta[row] - start[row] - residual[row]) / (n_fitted + has_guess)
