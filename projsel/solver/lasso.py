"""The lasso for a GLM, by proximal Newton steps and coordinate descent.

``fit_lasso`` minimises ½ deviance(Xb) + Σⱼ penaltyⱼ |bⱼ|. Each step replaces the deviance by its
IRLS quadratic, which ``descend`` minimises one coordinate at a time, as in Friedman, Hastie and
Tibshirani (2010), "Regularization paths for generalized linear models via coordinate descent",
J. Stat. Softw. 33(1). Unlike there, a step is halved until the objective falls, and the nonzero
coefficients are now and then solved for together.
"""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import allocator, kernel
from projsel.solver.newton import newton_step
from projsel.solver.pirls import reweigh

_MOST_STEPS = 100
_MOST_SWEEPS = 5_000
_SWEEPS_BETWEEN_LEAPS = 8
_WIDEST_LEAP = 100


@kernel
def _leap(
    columns: Floats, weight: Floats, score: Floats, penalties: Floats, coefficients: Floats
) -> None:
    """Solve for the nonzero coefficients together, stopping where one would change its sign.

    Among nearly collinear columns, one coordinate at a time only crawls.
    """
    size, n_rows = 0, columns.shape[1]
    active = np.empty(coefficients.size, np.int64)
    for column in range(coefficients.size):
        if coefficients[column] != 0.0:
            active[size] = column
            size += 1
    if size > min(n_rows, _WIDEST_LEAP):
        return
    own, pushes, step = np.empty((size, n_rows)), np.empty(size), np.empty(size)
    for place in range(size):
        pushes[place] = penalties[active[place]] * np.sign(coefficients[active[place]])
        for row in range(n_rows):
            own[place, row] = columns[active[place], row]
    newton_step(own, weight, score, pushes, np.empty((size, size)), step)
    length, blocking = 1.0, -1
    for place in range(size):
        to_zero = -coefficients[active[place]] / step[place]
        if pushes[place] != 0.0 and 0.0 < to_zero < length:
            length, blocking = to_zero, place
    for place in range(size):
        change = -coefficients[active[place]] if place == blocking else length * step[place]
        coefficients[active[place]] += change
        for row in range(n_rows):
            score[row] -= weight[row] * own[place, row] * change


@kernel
def descend(
    columns: Floats, weight: Floats, score: Floats, penalties: Floats, coefficients: Floats
) -> None:
    """Minimise ``½‖z - Xb‖²_W + Σ penalty |b|``, updating ``coefficients`` and ``score`` in place.

    ``columns`` is X transposed, and ``score`` is ``W(z - Xb)``.
    """
    n_columns, n_rows = columns.shape
    curvature = np.zeros(n_columns)
    for column in range(n_columns):
        for row in range(n_rows):
            curvature[column] += weight[row] * columns[column, row] ** 2
    every_column, progress = True, 0.0
    for sweep in range(1, _MOST_SWEEPS):
        if sweep % _SWEEPS_BETWEEN_LEAPS == 0:
            _leap(columns, weight, score, penalties, coefficients)
        largest = 0.0
        for column in range(n_columns):
            if curvature[column] == 0.0 or not (every_column or coefficients[column] != 0.0):
                continue
            pull = curvature[column] * coefficients[column]
            for row in range(n_rows):
                pull += columns[column, row] * score[row]
            shrunk = np.sign(pull) * max(abs(pull) - penalties[column], 0.0) / curvature[column]
            change = shrunk - coefficients[column]
            if change != 0.0:
                coefficients[column] = shrunk
                largest = max(largest, curvature[column] * change**2)
                for row in range(n_rows):
                    score[row] -= weight[row] * columns[column, row] * change
        progress = max(progress, largest)
        settled = largest <= 1e-10 * progress
        if settled and every_column:
            return
        every_column = settled


@kernel
def predict(columns: Floats, coefficients: Floats, offset: Floats, out: Floats) -> None:
    """Write ``offset + Xb``; ``columns`` is X transposed."""
    for row in range(out.size):
        out[row] = offset[row]
    for column in range(coefficients.size):
        if coefficients[column] != 0.0:
            for row in range(out.size):
                out[row] += columns[column, row] * coefficients[column]


@allocator
def fit_lasso(
    columns: Floats,
    address: int,
    shape: float,
    y: Floats,
    prior: Floats,
    offset: Floats,
    penalties: Floats,
    tolerance: float,
    coefficients: Floats,
) -> Floats:
    """Move ``coefficients`` to the optimum in place, and return the rows' scores there.

    It stops at a step that gains at most ``tolerance`` of what all the steps have gained.
    """
    score = np.empty(y.size)
    _fit_lasso(columns, address, shape, y, prior, offset, penalties, tolerance, coefficients, score)
    return score


@kernel
def _fit_lasso(
    columns: Floats,
    address: int,
    shape: float,
    y: Floats,
    prior: Floats,
    offset: Floats,
    penalties: Floats,
    tolerance: float,
    coefficients: Floats,
    score: Floats,
) -> None:
    weight, eta = np.empty(y.size), np.empty(y.size)
    last = coefficients.copy()
    best = np.inf
    progress = 0.0
    for _ in range(_MOST_STEPS):
        predict(columns, coefficients, offset, eta)
        value = 0.5 * reweigh(address, y, eta, shape, prior, weight, score)
        for column in range(coefficients.size):
            value += penalties[column] * abs(coefficients[column])
        if not value <= best + 1e-13 * abs(best):
            for column in range(coefficients.size):
                coefficients[column] = 0.5 * (coefficients[column] + last[column])
            continue
        if best < np.inf:
            progress += best - value
            if best - value <= tolerance * progress:
                break
        best = value
        for column in range(coefficients.size):
            last[column] = coefficients[column]
        descend(columns, weight, score, penalties, coefficients)
