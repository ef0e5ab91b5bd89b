"""Codings of a term's factors in which no level is the baseline."""

from typing import TypeGuard

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from projsel.arrays import Floats, as_floats
from projsel.design.terms import Term, row_products
from projsel.design.variables import Categorical, Variable


def has_contrasts(variable: Variable) -> TypeGuard[Categorical]:
    """Say whether a variable is a factor that is coded against one of its levels."""
    return isinstance(variable, Categorical) and not variable.every_level


def to_orthonormal(term: Term) -> Floats:
    """Return the matrix that takes a term's coded levels to orthonormal contrasts that sum to zero.

    That is up to a constant, which a lower-order term absorbs. The matrix is upper triangular, so
    the first columns span what they did before.
    """

    def of_factor(factor: Categorical) -> Floats:
        # The covariance of the user's coefficients, when the levels' effects are independent.
        shared = -1 / len(factor.levels) if factor.sums_to_zero else 1.0
        return as_floats(np.linalg.cholesky(np.eye(len(factor.levels) - 1) + shared)[::-1, ::-1])

    mixing: Floats = np.ones((1, 1))
    for factor in filter(has_contrasts, term.variables):
        mixing = as_floats(np.kron(mixing, of_factor(factor)))
    return mixing


def helmert_columns(term: Term, frame: pd.DataFrame) -> Floats:
    """Return a term's columns with Helmert contrasts, of levels in the order of their names."""

    def columns(variable: Variable) -> Floats:
        if not has_contrasts(variable):
            return variable.matrix(frame)
        indicators = variable.fully_coded().matrix(frame)[:, np.argsort(variable.levels)]
        return -indicators @ helmert(len(variable.levels)).T

    return row_products([columns(variable) for variable in term.variables], len(frame))
