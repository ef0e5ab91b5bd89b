"""Compiled fits of one small GLM, plain or with a lasso penalty, to many responses."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel
from projsel.solver.lasso import descend
from projsel.solver.newton import newton_step
from projsel.solver.pirls import reweigh

_MOST_STEPS = 100
_MOST_HALVINGS = 40


@kernel
def _predict(columns: Floats, coefficients: Floats, offset: Floats, out: Floats) -> None:
    for row in range(out.size):
        out[row] = offset[row]
    for column in range(coefficients.size):
        for row in range(out.size):
            out[row] += columns[column, row] * coefficients[column]


@kernel
def fit_glms(
    columns: Floats,
    address: int,
    responses: Floats,
    starts: Floats,
    prior: Floats,
    offset: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, Floats]:
    """Return the fall in deviance from ``starts``, the coefficients, and the information's root.

    ``columns`` is X transposed. A fit that leaves the family's range has a fall of NaN.
    """
    (size, n_rows), count = columns.shape, responses.shape[0]
    falls, fitted, roots = np.empty(count), np.zeros((count, size)), np.zeros((count, size, size))
    weight, score, eta = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    step = np.empty(size)
    no_penalty = np.zeros(size)
    for index in range(count):
        y, coefficients, root = responses[index], fitted[index], roots[index]
        first = reweigh(address, y, starts[index], np.nan, prior, weight, score)
        for row in range(n_rows):
            score[row] += weight[row] * (starts[index, row] - offset[row])
        newton_step(columns, weight, score, no_penalty, root, coefficients)
        _predict(columns, coefficients, offset, eta)
        loss = reweigh(address, y, eta, np.nan, prior, weight, score)
        for _ in range(_MOST_STEPS if np.isfinite(loss) else 0):
            gain = newton_step(columns, weight, score, no_penalty, root, step)
            for column in range(size):
                coefficients[column] += step[column]
            if gain < tolerance:
                loss -= gain
                break
            for _ in range(_MOST_HALVINGS):
                _predict(columns, coefficients, offset, eta)
                found = reweigh(address, y, eta, np.nan, prior, weight, score)
                if found < loss:
                    loss = found
                    break
                for column in range(size):
                    step[column] *= 0.5
                    coefficients[column] -= step[column]
            else:
                break
        falls[index] = first - loss if np.isfinite(loss) else np.nan
    return falls, fitted, roots


@kernel
def fit_lassos(
    columns: Floats,
    address: int,
    shape: float,
    responses: Floats,
    intercepts: Floats,
    prior: Floats,
    offset: Floats,
    penalties: Floats,
) -> Floats:
    """Minimise half the deviance plus each response's ``Σ penalty |b|``, by proximal Newton."""
    size, n_rows = columns.shape
    fitted, last = np.zeros((responses.shape[0], size)), np.empty(size)
    weight, score, eta = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    for index in range(responses.shape[0]):
        y, coefficients, best, progress = responses[index], fitted[index], np.inf, 0.0
        coefficients[0] = intercepts[index]
        for column in range(size):
            last[column] = coefficients[column]
        for _ in range(_MOST_STEPS):
            _predict(columns, coefficients, offset, eta)
            value = 0.5 * reweigh(address, y, eta, shape, prior, weight, score)
            for column in range(size):
                value += penalties[index, column] * abs(coefficients[column])
            if not value <= best + 1e-13 * abs(best):
                for column in range(size):
                    coefficients[column] = 0.5 * (coefficients[column] + last[column])
                continue
            if best < np.inf:
                progress += best - value
                if best - value <= 1e-10 * progress:
                    break
            best = value
            for column in range(size):
                last[column] = coefficients[column]
            descend(columns, weight, score, penalties[index], coefficients)
    return fitted
