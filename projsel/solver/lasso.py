"""Coordinate descent for a weighted lasso."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel
from projsel.solver.newton import newton_step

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
