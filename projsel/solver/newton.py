"""One Newton step of a small GLM, where calling LAPACK would cost more than the work."""

import numpy as np

from projsel.arrays import Floats
from projsel.runtime.jit import kernel


@kernel
def newton_step(
    columns: Floats, weight: Floats, score: Floats, pushes: Floats, root: Floats, step: Floats
) -> float:
    """Fill in the information's Cholesky factor and the step; return the promised gain.

    ``columns`` is X transposed, and ``pushes`` is the gradient of any penalty.
    """
    size, gain = step.size, 0.0
    for a in range(size):
        pull = -pushes[a]
        for row in range(score.size):
            pull += columns[a, row] * score[row]
        for b in range(a + 1):
            whole = 0.0
            for row in range(score.size):
                whole += columns[a, row] * weight[row] * columns[b, row]
            left = whole
            for k in range(b):
                left -= root[a, k] * root[b, k]
            if b < a:
                root[a, b] = left / root[b, b]
                pull -= root[a, b] * step[b]
            else:
                root[a, a] = np.sqrt(max(left, 1e-13 * whole, 1e-100))
        step[a] = pull / root[a, a]
        gain += step[a] ** 2
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            step[a] -= root[b, a] * step[b]
        step[a] /= root[a, a]
    return gain
