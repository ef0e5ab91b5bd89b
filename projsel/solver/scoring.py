"""One step of projected Fisher scoring for the covariance matrices.

The gradient of -2 log-likelihood in a covariance ``Σ`` is ``M - S``: ``M`` adds up the levels'
``Z'V⁻¹Z``, and ``S`` the outer products of their scores ``Z'V⁻¹r``. In coordinates where ``M`` is
the identity the information is nearly isotropic, so the step is a gradient step followed by
clipping negative eigenvalues. It is exact for a balanced factor, and unlike EM it can reach a
singular ``Σ`` and leave it again.
"""

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.runtime.jit import kernel, subroutine
from projsel.solver.lapack import cholesky, eigen
from projsel.solver.structure import LEVELS, START, WIDTH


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
def _sandwich(outer: Floats, inner: Floats, row: int, column: int, out: Floats) -> None:
    """Write ``outer @ block @ outer.T`` for the block of ``inner`` that starts at a cell."""
    size = outer.shape[0]
    for a in range(size):
        for b in range(size):
            out[a, b] = 0.0
        for k in range(size):
            half = 0.0
            for j in range(size):
                half += outer[a, j] * inner[row + j, column + k]
            for b in range(size):
                out[a, b] += half * outer[b, k]


@subroutine
def _whitening(expected: Floats, first: int, size: int) -> tuple[Floats, Floats, Floats]:
    """Return ``K'``, ``K⁻¹`` and ``K⁻ᵀ`` for ``M = KK'``; zeros where ``M`` has no information."""
    upper, inverse = np.zeros((size, size)), np.zeros((size, size))
    inverse_upper = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            total = expected[first + a, first + b]
            for k in range(b):
                total -= upper[k, a] * upper[k, b]
            if a != b:
                upper[b, a] = total * inverse[b, b]
            elif total > max(1e-14 * expected[first + a, first + a], 1e-200):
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
    components: Ints, c: int, first: int, inverse: Floats, lead: Floats, rest: Floats
) -> float:
    """Return the reciprocal of the mean information in whitened coordinates."""
    size, width, levels = inverse.shape[0], components[c, WIDTH], components[c, LEVELS]
    if c == 0:
        blocks, start, n_partners = lead.reshape((levels * width, width)), first, 1
    else:
        blocks, n_partners = rest, levels
        start = components[c, START] - lead.shape[0] * lead.shape[1] + first
    whitened, information = np.empty((size, size)), 0.0
    for level in range(levels):
        for partner in range(n_partners):
            row, column = start + level * width, start + partner * width
            if size == 1:
                information += (blocks[row, column] * inverse[0, 0] ** 2) ** 2
                continue
            _sandwich(inverse, blocks, row, column, whitened)
            for a in range(size):
                for b in range(size):
                    information += whitened[a, b] ** 2
    return min(size / max(information, 1e-300), float(levels))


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
) -> Floats:
    """Return the covariances after a step of the given length, 1 being plain scoring."""
    proposal = np.zeros(covariance.shape)
    for block in range(blocks.shape[0]):
        c, first, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        upper, inverse, inverse_upper = _whitening(expected[c], first, size)
        step = length * _effective_levels(components, c, first, inverse, precision[0], precision[1])
        moved, slope = np.empty((size, size)), np.empty((size, size))
        _sandwich(upper, covariance[c], first, first, moved)
        _sandwich(inverse, gradient[c], first, first, slope)
        for a in range(size):
            for b in range(size):
                moved[a, b] -= step * slope[a, b]
        _clip_to_semidefinite(moved)
        _sandwich(inverse_upper, moved, np.int64(0), np.int64(0), slope)
        for a in range(size):
            for b in range(size):
                proposal[c, first + a, first + b] = 0.5 * (slope[a, b] + slope[b, a])
    return proposal
