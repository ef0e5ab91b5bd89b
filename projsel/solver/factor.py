"""Factorise and solve the penalised normal equations, eliminating the lead factor first."""

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.runtime.jit import allocator, kernel, subroutine
from projsel.solver.lapack import add_gram, cholesky, solve_rows
from projsel.solver.structure import LEVELS, START, WIDTH, Factor, Products


@subroutine
def _square_roots(covariance: Floats, root: Floats) -> None:
    """Write each ``Λ`` with ``ΛΛ' = covariance``; pivoting keeps singular ones accurate."""
    n_components, width, _ = covariance.shape
    left = covariance.copy()
    for c in range(n_components):
        for _ in range(width):
            pivot = 0
            for a in range(width):
                if left[c, a, a] > left[c, pivot, pivot]:
                    pivot = a
            if left[c, pivot, pivot] <= 0.0:
                break
            scale = np.sqrt(left[c, pivot, pivot])
            for a in range(width):
                root[c, a, pivot] = left[c, a, pivot] / scale
            for a in range(width):
                for b in range(width):
                    left[c, a, b] -= root[c, a, pivot] * root[c, b, pivot]
            for a in range(width):
                if a == pivot or left[c, a, a] <= 1e-15 * covariance[c, a, a]:
                    for b in range(width):
                        left[c, a, b] = left[c, b, a] = 0.0


@kernel
def scale_rows(components: Ints, root: Floats, rows: Floats, transposed: bool) -> None:
    """Replace each row ``x`` of the rest by ``Λx``, or by ``Λ'x``."""
    n_lead = components[0, LEVELS] * components[0, WIDTH]
    held = np.empty(root.shape[1])
    for c in range(1, components.shape[0]):
        width, levels = components[c, WIDTH], components[c, LEVELS]
        first = np.uint64(components[c, START] - n_lead)
        if width == 1:
            for row in range(rows.shape[0]):
                for column in range(first, first + np.uint64(levels)):
                    rows[row, column] *= root[c, 0, 0]
            continue
        size = np.uint64(width)
        for row in range(rows.shape[0]):
            for level in range(np.uint64(levels)):
                start = first + level * size
                for a in range(size):
                    held[a] = rows[row, start + a]
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += (root[c, b, a] if transposed else root[c, a, b]) * held[b]
                    rows[row, start + a] = total


@subroutine
def _eliminate_lead(products: Products, root: Floats, lead: Floats, cross: Floats) -> float:
    """Fill in those two fields of ``Factor``, and return the lead factor's part of log|L|²."""
    gram, gram_cross = products.lead, products.cross
    levels, width, _ = gram.shape
    half, lower = np.empty((width, width)), np.empty((width, width))
    logdet = 0.0
    for level in range(levels):
        for a in range(width):
            for b in range(width):
                total = 0.0
                for k in range(width):
                    total += root[k, a] * gram[level, k, b]
                half[a, b] = total
        determinant = 1.0
        for a in range(width):
            for b in range(a + 1):
                total = 0.0
                for k in range(width):
                    total += half[a, k] * root[k, b]
                for k in range(b):
                    total -= lower[a, k] * lower[b, k]
                if a != b:
                    lower[a, b] = total / lower[b, b]
                else:  # negative weights may lower the pivot; past zero it is rounding error
                    lower[a, a] = np.sqrt(1.0 + (total if total > -0.999 else 0.0))
            determinant *= lower[a, a]
            for b in range(width):
                total = root[b, a]
                for k in range(a):
                    total -= lower[a, k] * lead[level, k, b]
                entry = lead[level, a, b] = total / lower[a, a]
                target, source = np.uint64(level * width + a), np.uint64(level * width + b)
                for column in range(cross.shape[1]):
                    cross[target, column] += entry * gram_cross[source, column]
        logdet += 2.0 * np.log(determinant)
    return logdet


@allocator
def factorise(components: Ints, n_fixed: int, products: Products, covariance: Floats) -> Factor:
    """Factorise the normal equations at the given relative covariances."""
    root, lead = np.zeros(covariance.shape), np.empty(products.lead.shape)
    cross, reduced = np.zeros(products.cross.shape), products.rest.copy()
    rest = np.empty(reduced.shape)
    logdet, logdet_fixed = _fill_factor(
        components, n_fixed, products, covariance, root, lead, cross, reduced, rest
    )
    return Factor(root, lead, cross, reduced, rest, logdet, logdet_fixed)


@kernel
def _fill_factor(
    components: Ints,
    n_fixed: int,
    products: Products,
    covariance: Floats,
    root: Floats,
    lead: Floats,
    cross: Floats,
    reduced: Floats,
    rest: Floats,
) -> tuple[float, float]:
    _square_roots(covariance, root)
    logdet = _eliminate_lead(products, root[0], lead, cross)
    add_gram(reduced, -1.0, cross, np.bool_(False))
    n_rest = reduced.shape[0]
    n_penalised = n_rest - n_fixed

    scaled = reduced.copy()
    if n_penalised:
        scale_rows(components, root, scaled, np.bool_(True))
        for row in range(n_rest):
            for column in range(row):
                scaled[row, column], scaled[column, row] = scaled[column, row], scaled[row, column]
        scale_rows(components, root, scaled, np.bool_(True))

    # Vanishing weights can leave a direction without curvature; only then is a ridge added.
    ridge = 0.0
    for _ in range(16):
        for row in range(n_rest):
            for column in range(n_rest):
                rest[row, column] = scaled[row, column]
            if row < n_penalised:
                rest[row, row] += 1.0 + ridge * abs(scaled[row, row])
            else:
                rest[row, row] += ridge * (products.rest[row, row] + 1e-100)
        if cholesky(rest):
            break
        ridge = max(10.0 * ridge, 1e-14)

    logdet_fixed = 0.0
    for row in range(n_rest):
        if row < n_penalised:
            logdet += 2.0 * np.log(rest[row, row])
        else:
            logdet_fixed += 2.0 * np.log(rest[row, row])
    return logdet, logdet_fixed


@allocator
def solve(components: Ints, factor: Factor, right: Floats) -> tuple[Floats, float]:
    """Return the coefficients for ``right = C'Wz``, and the sum of squares that they explain."""
    coefficients = np.zeros(factor.cross.shape[0] + factor.cross.shape[1])
    return coefficients, solve_into(components, factor, right, coefficients)


@kernel
def solve_into(components: Ints, factor: Factor, right: Floats, coefficients: Floats) -> float:
    """Do as ``solve`` does, with ``coefficients`` that start at zero."""
    lead, cross, lower = factor.lead, factor.cross, factor.rest
    levels, width, _ = lead.shape
    n_lead, n_rest = cross.shape
    forward, rest = np.empty(n_lead), np.empty((1, n_rest))
    for column in range(n_rest):
        rest[0, column] = right[n_lead + column]
    explained = 0.0
    for level in range(levels):
        for a in range(width):
            index, total = level * width + a, 0.0
            for b in range(width):
                total += lead[level, a, b] * right[level * width + b]
            forward[index] = total
            explained += total * total
            for column in range(n_rest):
                rest[0, column] -= cross[index, column] * total

    scale_rows(components, factor.root, rest, np.bool_(True))
    for row in range(n_rest):
        total = rest[0, row]
        for column in range(row):
            total -= lower[row, column] * rest[0, column]
        rest[0, row] = total / lower[row, row]
        explained += rest[0, row] ** 2
    for row in range(n_rest - 1, -1, -1):
        entry = rest[0, row] = rest[0, row] / lower[row, row]
        for column in range(row):
            rest[0, column] -= lower[row, column] * entry
    scale_rows(components, factor.root, rest, np.bool_(False))

    for column in range(n_rest):
        coefficients[n_lead + column] = rest[0, column]
    for level in range(levels):
        for a in range(width):
            index = level * width + a
            total = forward[index]
            for column in range(n_rest):
                total -= cross[index, column] * rest[0, column]
            for b in range(width):
                coefficients[level * width + b] += lead[level, a, b] * total
    return explained


@subroutine
def marginal_precision(
    components: Ints, n_fixed: int, products: Products, factor: Factor, reml: bool
) -> tuple[Floats, Floats]:
    """Return ``Z'V⁻¹Z``: its blocks for the lead factor's levels, and all of it for the rest.

    Under REML the fixed columns are projected out of ``V⁻¹``.
    """
    gram, gram_cross, reduced = products.lead, products.cross, factor.reduced
    inverse, cross = factor.lead, factor.cross
    levels, width, _ = gram.shape
    n_lead, n_rest = cross.shape
    n_penalised = n_rest - n_fixed
    depth = n_rest if reml else n_penalised
    lead, half = gram.copy(), np.empty((width, width))
    rows = np.empty((n_lead + n_penalised, depth))
    for level in range(levels):
        for a in range(width):
            for b in range(width):
                total = 0.0
                for k in range(width):
                    total += inverse[level, a, k] * gram[level, k, b]
                half[a, b] = total
        for a in range(width):
            target = np.uint64(level * width + a)
            for column in range(depth):
                rows[target, column] = gram_cross[target, column]
            for k in range(width):
                entry, source = half[k, a], np.uint64(level * width + k)
                for b in range(width):
                    lead[level, a, b] -= entry * half[k, b]
                for column in range(depth):
                    rows[target, column] -= entry * cross[source, column]
    rest = np.empty((n_penalised, n_penalised))
    for row in range(n_penalised):
        for column in range(depth):
            rows[n_lead + row, column] = reduced[row, column]
        for column in range(n_penalised):
            rest[row, column] = reduced[row, column]
    if depth == 0:
        return lead, rest

    scale_rows(components, factor.root, rows, np.bool_(True))
    solve_rows(factor.rest, rows)
    for level in range(levels):
        for a in range(width):
            for b in range(width):
                total = 0.0
                for column in range(depth):
                    total += rows[level * width + a, column] * rows[level * width + b, column]
                lead[level, a, b] -= total
    add_gram(rest, -1.0, rows[n_lead:], np.bool_(True))
    return lead, rest
