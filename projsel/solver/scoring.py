"""One step of projected Fisher scoring for the covariance matrices.

The gradient of -2 log-likelihood in a covariance ``Σ`` is ``M - S``: ``M`` adds up the levels'
``Z'V⁻¹Z``, and ``S`` the outer products of their scores ``Z'V⁻¹r``. In coordinates where ``M`` is
the identity the information is nearly isotropic, so the step is a gradient step followed by
clipping negative eigenvalues. It is exact for a balanced factor, and unlike EM it can reach a
singular ``Σ`` and leave it again.

In a long model the covariance is ``R ⊗ Σ``, with ``R`` the correlation of its linear predictors.
The gradient in ``Σ`` then adds up the blocks of ``M - S``, weighted by ``R``.
"""

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.runtime.jit import kernel, subroutine
from projsel.solver.lapack import cholesky, eigen
from projsel.solver.structure import BASELINE_CORRELATION, LEVELS, START, WIDTH


@subroutine
def moments(components: Ints, lead: Floats, rest: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Return ``M`` and ``S`` for each component, ``S`` not yet divided by the dispersion."""
    n_components, widest = components.shape[0], 0
    for c in range(n_components):
        widest = max(widest, components[c, WIDTH])
    expected = np.zeros((n_components, widest, widest))
    observed = np.zeros((n_components, widest, widest))
    n_lead = lead.shape[0] * lead.shape[1]
    for c in range(n_components):
        width = components[c, WIDTH]
        for level in range(components[c, LEVELS]):
            start = components[c, START] + level * width
            for a in range(width):
                for b in range(width):
                    observed[c, a, b] += scores[start + a] * scores[start + b]
                    if c == 0:
                        expected[c, a, b] += lead[level, a, b]
                    else:
                        expected[c, a, b] += rest[start - n_lead + a, start - n_lead + b]
    return expected, observed


@kernel
def _sandwich(outer: Floats, inner: Floats, first: int, out: Floats) -> None:
    """Write ``outer @ block @ outer.T`` for the diagonal block of ``inner`` from ``first``."""
    size = outer.shape[0]
    for a in range(size):
        for b in range(size):
            out[a, b] = 0.0
        for k in range(size):
            half = 0.0
            for j in range(size):
                half += outer[a, j] * inner[first + j, first + k]
            for b in range(size):
                out[a, b] += half * outer[b, k]


@kernel
def _pool(long: Floats, row: int, column: int, width: int, n_predictors: int, out: Floats) -> None:
    """Add up, weighted by ``R``, the linear predictors' blocks, of which one starts at a cell."""
    stride = width // n_predictors
    for a in range(out.shape[0]):
        for b in range(out.shape[0]):
            out[a, b] = 0.0
            for k in range(n_predictors):
                for j in range(n_predictors):
                    entry = long[row + k * stride + a, column + j * stride + b]
                    out[a, b] += entry if j == k else BASELINE_CORRELATION * entry


@subroutine
def _whitening(expected: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``K'``, ``K⁻¹`` and ``K⁻ᵀ`` for ``M = KK'``; zeros where ``M`` has no information."""
    size = expected.shape[0]
    upper, inverse = np.zeros((size, size)), np.zeros((size, size))
    inverse_upper = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            total = expected[a, b]
            for k in range(b):
                total -= upper[k, a] * upper[k, b]
            if a != b:
                upper[b, a] = total * inverse[b, b]
            elif total > max(1e-14 * expected[a, a], 1e-200):
                upper[a, a] = np.sqrt(total)
                inverse[a, a] = inverse_upper[a, a] = 1.0 / upper[a, a]
        for b in range(a):
            total = 0.0
            for k in range(b, a):
                total -= upper[k, a] * inverse[k, b]
            inverse[a, b] = inverse_upper[b, a] = total * inverse[a, a]
    return upper, inverse, inverse_upper


@kernel
def _effective_levels(
    components: Ints,
    c: int,
    first: int,
    inverse: Floats,
    precision: tuple[Floats, Floats],
    n_predictors: int,
) -> float:
    """Return the reciprocal of the mean information in whitened coordinates."""
    size, width, levels = inverse.shape[0], components[c, WIDTH], components[c, LEVELS]
    lead, rest = precision
    if c == 0:
        blocks, start, n_partners = lead.reshape((levels * width, width)), first, 1
    else:
        blocks, n_partners = rest, levels
        start = components[c, START] - lead.shape[0] * lead.shape[1] + first
    pooled, whitened, information = np.empty((size, size)), np.empty((size, size)), 0.0
    for level in range(levels):
        for partner in range(n_partners):
            row, column = start + level * width, start + partner * width
            if size == n_predictors == 1:
                information += (blocks[row, column] * inverse[0, 0] ** 2) ** 2
                continue
            _pool(blocks, row, column, width, n_predictors, pooled)
            _sandwich(inverse, pooled, np.int64(0), whitened)
            for a in range(size):
                for b in range(size):
                    information += whitened[a, b] ** 2
    return n_predictors * min(size / max(information, 1e-300), float(levels))


@kernel
def _clip_to_semidefinite(matrix: Floats) -> None:
    size = matrix.shape[0]
    if size == 1:
        matrix[0, 0] = max(matrix[0, 0], 0.0)
    elif not cholesky(matrix.copy()):
        vectors = matrix.copy()
        values = eigen(vectors)
        for a in range(size):
            for b in range(size):
                total = 0.0
                for k in range(size):
                    total += max(values[k], 0.0) * vectors[k, a] * vectors[k, b]
                matrix[a, b] = total


@subroutine
def scoring_step(
    components: Ints,
    blocks: Ints,
    precision: tuple[Floats, Floats],
    expected: Floats,
    gradient: Floats,
    covariance: Floats,
    length: float,
    n_predictors: int,
) -> Floats:
    """Return the covariances after a step of the given length, 1 being plain scoring."""
    proposal = np.zeros(covariance.shape)
    for block in range(blocks.shape[0]):
        c, first, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        moved, slope, width = np.empty((size, size)), np.empty((size, size)), components[c, WIDTH]
        _pool(expected[c], first, first, width, n_predictors, moved)
        upper, inverse, inverse_upper = _whitening(moved)
        step = length * _effective_levels(components, c, first, inverse, precision, n_predictors)
        _pool(gradient[c], first, first, width, n_predictors, moved)
        _sandwich(inverse, moved, np.int64(0), slope)
        _sandwich(upper, covariance[c], first, moved)
        for a in range(size):
            for b in range(size):
                moved[a, b] -= step * slope[a, b]
        _clip_to_semidefinite(moved)
        _sandwich(inverse_upper, moved, np.int64(0), slope)
        for row in range(first, width, width // n_predictors):
            for column in range(first, width, width // n_predictors):
                half = 0.5 if row == column else 0.5 * BASELINE_CORRELATION
                for a in range(size):
                    for b in range(size):
                        proposal[c, row + a, column + b] = half * (slope[a, b] + slope[b, a])
    return proposal
