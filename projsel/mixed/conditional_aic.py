"""The conditional AIC, with Greven and Kneib's allowance for estimated variances."""

import numpy as np

from projsel.arrays import Floats
from projsel.mixed.sensitivity import LinearFits, invert_curvature


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("mcab,mcab->m", left, right)


def degrees_of_freedom(fits: LinearFits, scale_share: float = 1.0) -> Floats:
    """Return the trace of ∂ŷ/∂y: the hat matrix's, and what comes through the variances."""
    optimum, slopes = fits.at_optimum, fits.slopes
    hessian, mixed = slopes.hessian[:, :-1, :-1], slopes.hessian[:, :-1, -1]
    # Entry (j, k): the move of ŷ with parameter j, times the pull of y on parameter k.
    pull = -slopes.coefficients @ slopes.scores.swapaxes(1, 2)
    if not fits.known_scale:
        hessian = hessian - mixed[:, :, None] * mixed[:, None] / fits.count
        with_residuals = np.einsum("mkp,mp->mk", slopes.coefficients, optimum.scores)
        pull -= scale_share * with_residuals[:, :, None] * mixed[:, None] / fits.count
    through_variances = 2 * np.einsum("mjk,mjk->m", invert_curvature(hessian), pull) / fits.scale
    return fits.structure.n_fixed + _inner(optimum.expected, fits.covariance) + through_variances


def gaussian_caic(fits: LinearFits, n_observations: float) -> Floats:
    """Return the conditional AIC of each fit, counting the residual variance as a parameter."""
    residual = fits.penalised - _inner(fits.at_optimum.observed, fits.covariance)
    deviance = n_observations * np.log(2 * np.pi * fits.scale) + residual / fits.scale
    return deviance + 2 * (degrees_of_freedom(fits) + 1)
