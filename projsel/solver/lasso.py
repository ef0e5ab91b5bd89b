"""Coordinate descent for a weighted lasso."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel

_MOST_SWEEPS = 5_000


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
    for _ in range(_MOST_SWEEPS):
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
