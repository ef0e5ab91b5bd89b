"""The variance of single rows' linear predictors, from a factorised system."""

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.runtime.jit import kernel
from projsel.solver.factor import scale_rows
from projsel.solver.lapack import solve_rows
from projsel.solver.structure import START, VALUES, WIDTH, Factor, Structure

_ROWS_AT_ONCE = 512


def some_rows(structure: Structure, rows: Ints) -> Structure:
    """Return the design matrix of some rows."""
    return structure._replace(
        dense=as_floats(structure.dense[rows]),
        values=as_floats(structure.values[rows]),
        codes=np.ascontiguousarray(structure.codes[rows]),
    )


def row_variances(structure: Structure, factor: Factor) -> Floats:
    """Return c'(C'WC + P)⁻¹c for each row c of ``structure``, which need not be the factor's."""
    out = np.zeros(len(structure.dense))
    _add_row_variances(structure, factor, out)
    return out


@kernel
def _add_row_variances(structure: Structure, factor: Factor, out: Floats) -> None:
    dense, values, codes, components = structure[:4]
    lead, cross = factor.lead, factor.cross
    n_rows, n_dense = dense.shape
    n_lead, n_rest = cross.shape
    width = lead.shape[1]
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        rest = np.zeros((min(_ROWS_AT_ONCE, n_rows - first), n_rest))
        for place in range(rest.shape[0]):
            row = first + place
            for column in range(n_dense):
                rest[place, n_rest - n_dense + column] = dense[row, column]
            for c in range(1, codes.shape[1]):
                start = components[c, START] + codes[row, c] * components[c, WIDTH] - n_lead
                for a in range(components[c, WIDTH]):
                    rest[place, start + a] = values[row, components[c, VALUES] + a]
            for a in range(width):
                level, own = codes[row, 0], 0.0
                for b in range(width):
                    own += lead[level, a, b] * values[row, b]
                out[row] += own * own
                for column in range(n_rest):
                    rest[place, column] -= own * cross[level * width + a, column]
        if n_rest:
            scale_rows(components, factor.root, rest, np.bool_(True))
            solve_rows(factor.rest, rest)
        for place in range(rest.shape[0]):
            for column in range(n_rest):
                out[first + place] += rest[place, column] ** 2
