"""Compiled fits of one small GLM, plain or with a lasso penalty, to many responses."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel
from projsel.solver.lasso import fit_lasso, predict
from projsel.solver.newton import newton_step
from projsel.solver.pirls import reweigh

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_LASSO_TOLERANCE = 1e-10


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
    size, count = len(columns), len(responses)
    falls, fitted, roots = np.empty(count), np.zeros((count, size)), np.zeros((count, size, size))
    _fit_glms(columns, address, responses, starts, prior, offset, tolerance, falls, fitted, roots)
    return falls, fitted, roots


@kernel
def _fit_glms(
    columns: Floats,
    address: int,
    responses: Floats,
    starts: Floats,
    prior: Floats,
    offset: Floats,
    tolerance: float,
    falls: Floats,
    fitted: Floats,
    roots: Floats,
) -> None:
    (size, n_rows), count = columns.shape, responses.shape[0]
    weight, score, eta = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    step = np.empty(size)
    no_penalty = np.zeros(size)
    for index in range(count):
        y, coefficients, root = responses[index], fitted[index], roots[index]
        first = reweigh(address, y, starts[index], np.nan, prior, weight, score)
        for row in range(n_rows):
            score[row] += weight[row] * (starts[index, row] - offset[row])
        newton_step(columns, weight, score, no_penalty, root, coefficients)
        predict(columns, coefficients, offset, eta)
        loss = reweigh(address, y, eta, np.nan, prior, weight, score)
        for _ in range(_MOST_STEPS if np.isfinite(loss) else 0):
            gain = newton_step(columns, weight, score, no_penalty, root, step)
            for column in range(size):
                coefficients[column] += step[column]
            if gain < tolerance:
                loss -= gain
                break
            for _ in range(_MOST_HALVINGS):
                predict(columns, coefficients, offset, eta)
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
    """Return each response's coefficients, from a start at its intercept alone."""
    fitted = np.zeros((responses.shape[0], columns.shape[0]))
    fitted[:, 0] = intercepts
    _fit_lassos(columns, address, shape, responses, prior, offset, penalties, fitted)
    return fitted


@kernel
def _fit_lassos(
    columns: Floats,
    address: int,
    shape: float,
    responses: Floats,
    prior: Floats,
    offset: Floats,
    penalties: Floats,
    fitted: Floats,
) -> None:
    for index in range(responses.shape[0]):
        fit_lasso(
            columns, address, shape, responses[index], prior, offset, penalties[index],
            _LASSO_TOLERANCE, fitted[index],
        )  # fmt: skip
