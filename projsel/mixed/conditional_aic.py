"""The conditional AIC, with Greven and Kneib's allowance for estimated variances."""

import numpy as np

from projsel.arrays import Floats
from projsel.mixed.sensitivity import LinearFits, invert_curvature

# How much of the residual variance's response to y is counted. The exact derivative has 1; a half
# reproduces the numbers of R's cAIC4, and adds a few hundredths of a degree of freedom.
_SCALE_SHARE = 0.5


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("mcab,mcab->m", left, right)


def degrees_of_freedom(fits: LinearFits) -> Floats:
    """Return the trace of ∂ŷ/∂y: the hat matrix's, and what comes through the variances."""
    optimum, slopes = fits.at_optimum, fits.slopes
    hessian, mixed = slopes.hessian[:, :-1, :-1], slopes.hessian[:, :-1, -1]
    # Entry (j, k): the move of ŷ with parameter j, times the pull of y on parameter k.
    pull = -slopes.coefficients @ slopes.scores.swapaxes(1, 2)
    if not fits.known_scale:
        hessian = hessian - mixed[:, :, None] * mixed[:, None] / fits.count
        with_residuals = np.einsum("mkp,mp->mk", slopes.coefficients, optimum.scores)
        pull -= _SCALE_SHARE * with_residuals[:, :, None] * mixed[:, None] / fits.count
    through_variances = 2 * np.einsum("mjk,mjk->m", invert_curvature(hessian), pull) / fits.scale
    return fits.structure.n_fixed + _inner(optimum.expected, fits.covariance) + through_variances


def gaussian_caic(fits: LinearFits, n_observations: float) -> Floats:
    """Return the conditional AIC of each fit, counting the residual variance as a parameter."""
    residual = fits.penalised - _inner(fits.at_optimum.observed, fits.covariance)
    deviance = n_observations * np.log(2 * np.pi * fits.scale) + residual / fits.scale
    return deviance + 2 * (degrees_of_freedom(fits) + 1)
