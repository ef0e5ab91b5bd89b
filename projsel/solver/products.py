"""Products with the design matrix ``C``: the only kernels whose cost grows with the rows."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import allocator, kernel, subroutine
from projsel.solver.lapack import add_gram
from projsel.solver.structure import LEVELS, START, VALUES, WIDTH, Products, Structure

_ROWS_AT_ONCE = 512  # keeps the weighted copy of the dense columns in cache
_VECTORS_AT_ONCE = 16


@kernel
def times(structure: Structure, coefficients: Floats, out: Floats) -> None:
    """Write ``C @ coefficients`` to ``out``."""
    dense, values, codes, components = structure[:4]
    first_dense = structure.n_coefficients - dense.shape[1]
    dense_part = coefficients[first_dense:]
    for row in range(dense.shape[0]):
        total = 0.0
        for column in range(dense.shape[1]):
            total += dense[row, column] * dense_part[column]
        out[row] = total
    for factor in range(codes.shape[1]):
        width = components[factor, WIDTH]
        for effect in range(width):
            start, column = components[factor, START] + effect, components[factor, VALUES] + effect
            for row in range(dense.shape[0]):
                out[row] += values[row, column] * coefficients[start + codes[row, factor] * width]


@allocator
def transpose_times(structure: Structure, vector: Floats) -> Floats:
    """Return ``C.T @ vector``."""
    out = np.zeros(structure.n_coefficients)
    _add_transpose_times(structure, vector, out)
    return out


@kernel
def _add_transpose_times(structure: Structure, vector: Floats, out: Floats) -> None:
    dense, values, codes, components = structure[:4]
    dense_part = out[structure.n_coefficients - dense.shape[1] :]
    for row in range(dense.shape[0]):
        entry = vector[row]
        for column in range(dense.shape[1]):
            dense_part[column] += dense[row, column] * entry
    for factor in range(codes.shape[1]):
        width = components[factor, WIDTH]
        for effect in range(width):
            start, column = components[factor, START] + effect, components[factor, VALUES] + effect
            for row in range(dense.shape[0]):
                out[start + codes[row, factor] * width] += values[row, column] * vector[row]


@kernel
def add_group_effects(structure: Structure, coefficients: Floats, out: Floats) -> None:
    """Add the grouping factors' part of ``C @ b`` to ``out``, for each row b of a matrix."""
    _, values, codes, components = structure[:4]
    for factor in range(codes.shape[1]):
        width = components[factor, WIDTH]
        for effect in range(width):
            column = values[:, components[factor, VALUES] + effect].copy()
            places = np.empty(column.size, np.uint64)
            for row in range(column.size):
                places[row] = components[factor, START] + effect + codes[row, factor] * width
            for index in range(out.shape[0]):
                for row in range(column.size):
                    out[index, row] += column[row] * coefficients[index, places[row]]


@kernel
def add_by_level(structure: Structure, vectors: Floats, out: Floats) -> None:
    """Add the grouping factors' part of ``C.T @ v`` to ``out``, for each row v of a matrix."""
    _, values, codes, components = structure[:4]
    # Sums into one level wait for each other, so several vectors are taken together.
    for first in range(0, out.shape[0], _VECTORS_AT_ONCE):
        some, into = (
            vectors[first : first + _VECTORS_AT_ONCE],
            out[first : first + _VECTORS_AT_ONCE],
        )
        sums, entries = np.zeros((out.shape[1], _VECTORS_AT_ONCE)), np.zeros(_VECTORS_AT_ONCE)
        for row in range(values.shape[0]):
            for index in range(some.shape[0]):
                entries[index] = some[index, row]
            for factor in range(codes.shape[1]):
                width, column = components[factor, WIDTH], components[factor, VALUES]
                start = components[factor, START] + codes[row, factor] * width
                for effect in range(width):
                    value, place = values[row, column + effect], np.uint64(start + effect)
                    for index in range(_VECTORS_AT_ONCE):
                        sums[place, index] += value * entries[index]
        for index in range(some.shape[0]):
            for place in range(out.shape[1]):
                into[index, place] += sums[place, index]


@subroutine
def _dense_gram(dense: Floats, weights: Floats) -> Floats:
    n_rows, n_columns = dense.shape
    gram = np.zeros((n_columns, n_columns))
    scaled = np.empty((min(n_rows, _ROWS_AT_ONCE), n_columns))
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, n_rows - first)
        source, source_weights = dense[first:], weights[first:]
        for row in range(count):
            root = np.sqrt(source_weights[row])
            for column in range(n_columns):
                scaled[row, column] = root * source[row, column]
        add_gram(gram, 1.0, scaled[:count], np.bool_(False))
    return gram


@allocator
def cross_products(structure: Structure, weights: Floats) -> Products:
    """Return ``C'WC`` without forming the columns of any grouping factor."""
    levels, width = structure.components[0, LEVELS], structure.components[0, WIDTH]
    size, n_lead = structure.n_coefficients, levels * width
    lead, upper = np.zeros((levels, width, width)), np.zeros((size, size - n_lead))
    _fill_cross_products(structure, weights, lead, upper)
    return Products(lead, upper[:n_lead], upper[n_lead:])


@kernel
def _fill_cross_products(
    structure: Structure, weights: Floats, lead: Floats, upper: Floats
) -> None:
    """``lead`` and ``upper`` start at zero. ``upper`` is ``Products.cross`` above ``rest``."""
    dense, values, codes, components = structure[:4]
    n_rows, n_dense = dense.shape
    n_lead = components[0, LEVELS] * components[0, WIDTH]
    n_rest = structure.n_coefficients - n_lead
    first_dense = n_rest - n_dense

    # Unsigned indices spare the inner loops numba's check for negative ones.
    n_values = np.uint64(values.shape[1])
    lead_width, dense_start = np.uint64(components[0, WIDTH]), np.uint64(first_dense)
    place = np.zeros(values.shape[1], np.uint64)
    for row in range(n_rows if codes.shape[1] else 0):
        for factor in range(codes.shape[1]):
            width = components[factor, WIDTH]
            start = components[factor, START] + codes[row, factor] * width
            for effect in range(width):
                place[components[factor, VALUES] + effect] = start + effect
        level = np.uint64(codes[row, 0])
        for a in range(n_values):
            weighted = weights[row] * values[row, a]
            if weighted == 0.0:
                continue
            target = place[a]
            for b in range(a, lead_width):
                lead[level, a, b] += weighted * values[row, b]
            for b in range(max(a, lead_width), n_values):
                upper[target, place[b] - np.uint64(n_lead)] += weighted * values[row, b]
            for b in range(np.uint64(n_dense)):
                upper[target, dense_start + b] += weighted * dense[row, b]

    for index in range(lead.shape[0]):
        for i in range(lead.shape[1]):
            for j in range(i):
                lead[index, i, j] = lead[index, j, i]
    rest = upper[n_lead:]
    gram = _dense_gram(dense, weights)
    for i in range(n_rest):
        for j in range(i, n_rest):
            if i >= first_dense:
                rest[i, j] = gram[i - first_dense, j - first_dense]
            rest[j, i] = rest[i, j]


@subroutine
def gram_times(products: Products, coefficients: Floats) -> Floats:
    """Return ``C'WC @ coefficients``."""
    lead, cross, rest = products
    n_lead, n_rest = cross.shape
    width = lead.shape[1]
    out = np.zeros(n_lead + n_rest)
    rest_in, rest_out = coefficients[n_lead:], out[n_lead:]
    for level in range(lead.shape[0]):
        for a in range(width):
            index = level * width + a
            total, own = 0.0, coefficients[index]
            for b in range(width):
                total += lead[level, a, b] * coefficients[level * width + b]
            for column in range(n_rest):
                total += cross[index, column] * rest_in[column]
                rest_out[column] += cross[index, column] * own
            out[index] = total
    for row in range(n_rest):
        total = 0.0
        for column in range(n_rest):
            total += rest[row, column] * rest_in[column]
        rest_out[row] += total
    return out
