"""The records that the kernels pass around.

Coefficients are ordered ``[lead factor | other factors | smooths | fixed]``. The lead factor is
eliminated level by level; everything after it is the dense *rest*.
"""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints, as_floats

START, LEVELS, WIDTH, VALUES = range(4)
"""Columns of ``Structure.components``."""

BASELINE_CORRELATION = 0.5
"""That of two log odds against one baseline, when all categories' effects are exchangeable."""


def correlation_of_predictors(n_predictors: int, correlation: float) -> Floats:
    """Return the correlation matrix of one coefficient across a model's linear predictors."""
    return correlation + (1 - correlation) * np.eye(n_predictors)


def mixing_of_predictors(n_predictors: int, correlation: float) -> Floats:
    """Return the matrix that takes independent parts to linear predictors so correlated."""
    return as_floats(np.linalg.cholesky(correlation_of_predictors(n_predictors, correlation)))


def uncoupling_mixing(information: Floats) -> Floats:
    """Return the mixing of log odds under which this information matrix is diagonal.

    Parts that share their scales can be rotated, and these are the same for any baseline.
    """
    mixing = mixing_of_predictors(len(information), BASELINE_CORRELATION)
    return as_floats(mixing @ np.linalg.eigh(mixing.T @ information @ mixing)[1])


class Structure(NamedTuple):
    """A design matrix, with its grouping factors held as codes.

    A *component* is ``levels`` independent vectors of ``width`` coefficients that share a
    covariance matrix. The grouping factors come first, and component 0 is the lead factor (empty
    if there is none). A smooth is a component of width 1 whose levels are columns of ``dense``.
    """

    dense: Floats  # (rows, smooth columns + fixed columns)
    values: Floats  # (rows, the factors' widths added up)
    codes: Ints  # (rows, factors)
    components: Ints  # (components, 4): first coefficient, levels, width, first column of values
    blocks: Ints  # (blocks, 3): component, first effect, size of each set of correlated effects
    n_fixed: int
    n_coefficients: int


class Products(NamedTuple):
    """``C'WC`` in three blocks."""

    lead: Floats  # (levels, width, width)
    cross: Floats  # (levels * width, rest)
    rest: Floats  # (rest, rest), symmetric


class Factor(NamedTuple):
    """The block Cholesky factor of ``Λ'C'WCΛ + I``, with no ``I`` on the fixed columns."""

    root: Floats  # (components, width, width): Λ
    lead: Floats  # (levels, width, width): each level's L⁻¹Λ'
    cross: Floats  # ``lead`` times ``Products.cross``
    reduced: Floats  # ``Products.rest`` once the lead factor is eliminated
    rest: Floats  # lower triangle: the Cholesky factor of the rest
    logdet: float  # log|L|² over the penalised coefficients
    logdet_fixed: float  # what the fixed coefficients add to it, for REML


class Control(NamedTuple):
    """What to optimise, and when to stop. The defaults suit projections."""

    reml: bool = False
    hold_covariance: bool = False
    dispersion_floor: float = 1e-8  # as a share of the linear predictor's weighted variance
    objective_tolerance: float = 1e-3  # on the predicted fall in -2 log-likelihood
    fitted_tolerance: float = 1e-2  # on the squared change in fitted values, in dispersions
    max_variance_steps: int = 200
    max_reweightings: int = 100
    n_predictors: int = 1  # of a long model; they share their covariances, as ``stacked`` says


PRECISE = Control(
    dispersion_floor=1e-15,
    objective_tolerance=1e-9,
    fitted_tolerance=1e-13,
    max_variance_steps=1000,
    max_reweightings=200,
)
"""For fits to real data, whose estimates are reported."""


class Fits(NamedTuple):
    """One fit for each response; every array's first axis runs over the responses."""

    coefficients: Floats
    covariance: Floats  # (responses, components, width, width), relative to the dispersion
    linpred: Floats
    deviance: Floats
    dispersion: Floats
    objective: Floats  # log|L|² + n log D, or log|L|² + D / dispersion when that was given
    iterations: Ints
    converged: Ints
