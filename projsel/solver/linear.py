"""The linear mixed model on its cross-products; nothing here depends on the number of rows."""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.runtime.jit import kernel, subroutine
from projsel.solver.factor import factorise, marginal_precision, solve
from projsel.solver.products import gram_times
from projsel.solver.scoring import moments, scoring_step
from projsel.solver.structure import Control, Factor, Products

_MAX_HALVINGS = 20
_RIDGE = 0.1  # a predicted fall in -2 log-likelihood too small to matter for a projection
_ROUNDING = 1e-2  # a predicted fall this small that no step achieves is rounding error


class ResponseSums(NamedTuple):
    """All that a linear fit needs to know of its response ``z``."""

    right: Floats  # C'Wz
    total: float  # z'Wz
    count: float  # the number of observations, less the fixed columns under REML
    floor: float  # added to the penalised deviance, so that an exact fit keeps Λ finite
    dispersion: float  # NaN to estimate it


class LinearFit(NamedTuple):
    """The optimum of a linear mixed model."""

    coefficients: Floats
    covariance: Floats
    penalised: float  # D, with its floor
    logdet: float
    steps: int
    converged: bool
    factor: Factor


@kernel
def objective(response: ResponseSums, logdet: float, penalised: float) -> float:
    """Return -2 log-likelihood up to a constant."""
    if np.isnan(response.dispersion):
        return float(logdet + response.count * np.log(penalised))
    return logdet + penalised / response.dispersion


@subroutine
def _evaluate(
    components: Ints,
    n_fixed: int,
    products: Products,
    response: ResponseSums,
    covariance: Floats,
    reml: bool,
) -> tuple[Factor, Floats, float, float]:
    factor = factorise(components, n_fixed, products, covariance)
    coefficients, explained = solve(components, factor, response.right)
    penalised = max(response.total - explained, 0.0) + response.floor
    return factor, coefficients, penalised, factor.logdet + (factor.logdet_fixed if reml else 0.0)


@kernel
def _inner(a: Floats, b: Floats) -> float:
    left, right, total = a.ravel(), b.ravel(), 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@subroutine
def _combine(weight_a: float, a: Floats, weight_b: float, b: Floats) -> Floats:
    out = np.empty(a.shape)
    left, right, flat = a.ravel(), b.ravel(), out.ravel()
    for index in range(flat.size):
        flat[index] = weight_a * left[index] + weight_b * right[index]
    return out


@subroutine
def fit_linear(
    components: Ints,
    blocks: Ints,
    n_fixed: int,
    products: Products,
    response: ResponseSums,
    covariance: Floats,
    control: Control,
) -> LinearFit:
    """Optimise the relative covariances Σ of a linear mixed model, from the given start.

    With C = [Z X], and P the inverse of Σ on the penalised coefficients, it minimises

        log|Λ'Z'WZΛ + I| + n log D,    D = min over b of ‖z - Cb‖²_W + b'Pb,

    the profiled deviance of Bates, Mächler, Bolker and Walker (2015). A known dispersion φ puts
    D/φ in place of n log D, and REML adds log|X'V⁻¹X|. Each step does the following.

    1. Factorise C'WC + P, and solve for b and D.
    2. Take the exact gradient in Σ, M - S/φ (``scoring.moments``).
    3. Propose a projected Fisher scoring step, whose length comes from the last step's secant.
    4. Halve it until the objective falls by Armijo's rule.

    lme4 searches over the Cholesky factor Λ without derivatives. Stepping in Σ itself takes far
    fewer factorisations, and can leave a singular Σ, where the gradient in Λ vanishes.
    """
    reml, estimated = control.reml, np.isnan(response.dispersion)
    factor, coefficients, penalised, logdet = _evaluate(
        components, n_fixed, products, response, covariance, reml
    )
    converged = control.hold_covariance or blocks.shape[0] == 0
    steps, length, last_slope, last_move = 0, 1.0, 0.0, covariance
    while not converged and steps < control.max_variance_steps:
        scores = gram_times(products, coefficients)
        for index in range(scores.size):
            scores[index] = response.right[index] - scores[index]
        precision = marginal_precision(components, n_fixed, products, factor, reml)
        expected, observed = moments(components, precision[0], precision[1], scores)
        dispersion = penalised / response.count if estimated else response.dispersion
        gradient = _combine(1.0, expected, -1.0 / dispersion, observed)

        # Near the optimum, the secant along the last move sets the length (Barzilai-Borwein).
        if -1.0 < last_slope < 0.0:
            curvature = _inner(gradient, last_move) - last_slope
            length *= -last_slope / curvature if curvature > 0.0 else 4.0
            length = min(max(length, 0.05), 100.0)
        else:
            length = 1.0
        proposal = scoring_step(
            components, blocks, precision, expected, gradient, covariance, length,
            control.n_predictors,
        )  # fmt: skip
        rescale = 1.0
        if estimated:
            # The dispersion moves too, to deviance over residual degrees of freedom.
            residual_df = max(response.count - _inner(expected, covariance), 1e-8)
            deviance = max(penalised - _inner(observed, covariance), response.floor)
            rescale = min(max((dispersion * residual_df / deviance) ** length, 0.1), 100.0)
        move = _combine(rescale, proposal, -1.0, covariance)
        slope = _inner(gradient, move)
        if -slope < control.objective_tolerance * min(length, 1.0):
            converged = True
            break

        steps += 1
        share, current, before = 1.0, objective(response, logdet, penalised), coefficients
        for _ in range(_MAX_HALVINGS):
            trial = _combine(1.0, covariance, share, move)
            found = _evaluate(components, n_fixed, products, response, trial, reml)
            # The slope of a step that multiplies Σ many times over overstates its gain.
            if objective(response, found[3], found[2]) < current + 1e-4 * max(share * slope, -1.0):
                factor, coefficients, penalised, logdet = found
                covariance = trial
                break
            share *= 0.5
        else:
            converged = -slope < _ROUNDING
            break
        # Along a flat ridge the covariances can creep for long after the fit has stopped moving.
        if -slope < _RIDGE:
            change = _combine(1.0, coefficients, -1.0, before)
            moved = _inner(change, gram_times(products, change)) / dispersion
            converged = moved < control.fitted_tolerance * min(length * share, 1.0) ** 2
        length *= share
        last_slope, last_move = share * slope, _combine(share, move, 0.0, move)
    return LinearFit(coefficients, covariance, penalised, logdet, steps, converged, factor)
