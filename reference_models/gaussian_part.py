"""A Gaussian likelihood of the coefficients, integrated against their prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from projsel.arrays import Floats, Ints, as_floats
from projsel.runtime.jit import kernel
from projsel.solver import Structure, design_matrix, multiply_transposed
from projsel.solver.factor import factorise, marginal_precision, solve
from projsel.solver.products import cross_products, gram_times
from projsel.solver.scoring import moments
from projsel.solver.structure import LEVELS, START, WIDTH, Factor, Products

_CELLS_KEPT_DENSE = 5_000


class Integral(NamedTuple):
    """At given covariances, with ``A = C'WC``."""

    logdet: float
    penalised: float  # the least value of the weighted sum of squares plus the penalty
    expected: Floats  # the gradient of ``logdet`` in the covariances
    observed: Floats  # minus that of ``penalised``
    solve: Callable[[Floats], Floats]  # applies (A + Σ⁻¹)⁻¹


@kernel
def block_times(components: Ints, blocks: Floats, vector: Floats, transposed: bool) -> Floats:
    """Multiply each level's coefficients by its component's block."""
    out = np.zeros(vector.size)
    for c in range(components.shape[0]):
        width = components[c, WIDTH]
        for level in range(components[c, LEVELS]):
            start = components[c, START] + level * width
            for a in range(width):
                for b in range(width):
                    entry = blocks[c, b, a] if transposed else blocks[c, a, b]
                    out[start + a] += entry * vector[start + b]
    return out


@kernel
def block_outer(components: Ints, left: Floats, right: Floats, width: int) -> Floats:
    """Add up the outer products of two vectors over each component's levels."""
    out = np.zeros((components.shape[0], width, width))
    for c in range(components.shape[0]):
        size = components[c, WIDTH]
        for level in range(components[c, LEVELS]):
            start = components[c, START] + level * size
            for a in range(size):
                for b in range(size):
                    out[c, a, b] += left[start + a] * right[start + b]
    return out


@kernel
def _integrate(
    components: Ints, products: Products, right: Floats, covariance: Floats
) -> tuple[Factor, float, Floats, Floats]:
    # NumPy scalars, since numba would compile the callees again for each literal.
    zero: Any = np.int64(0)
    no: Any = np.bool_(False)
    factor = factorise(components, zero, products, covariance)
    mode, explained = solve(components, factor, right)
    scores = gram_times(products, mode)
    for index in range(scores.size):
        scores[index] = right[index] - scores[index]
    lead, rest = marginal_precision(components, zero, products, factor, no)
    expected, observed = moments(components, lead, rest, scores)
    return factor, explained, expected, observed


def _roots(grams: Floats) -> tuple[Floats, Floats]:
    """Return ``R`` with ``R'R`` equal to each matrix, and the pseudo-inverse of ``R'``."""
    values, vectors = np.linalg.eigh(grams)
    kept = values > 1e-12 * values.max(axis=-1, keepdims=True, initial=0.0)
    roots, rows = np.sqrt(np.where(kept, values, 1.0))[..., None], np.swapaxes(vectors, -1, -2)
    return rows * roots * kept[..., None], rows / roots * kept[..., None]


class GaussianPart:
    """``exp(-‖z - Cb‖²_W / 2)``. ``root`` is a matrix ``R`` with ``R'R = C'WC`` and few rows."""

    def __init__(self, structure: Structure, weights: Floats, response: Floats) -> None:
        self.components = structure.components
        self.right = as_floats(multiply_transposed(structure, weights * response))
        self._total = float(weights @ response**2)
        n_lead = int(self.components[0, LEVELS] * self.components[0, WIDTH])
        self._wide = structure.n_coefficients - n_lead > len(weights)
        if self._wide:
            self.root = np.sqrt(weights)[:, None] * design_matrix(structure).toarray()
            self._response = np.sqrt(weights) * response
            self._pairs = self._pairs_within_levels()
        else:
            self._products = cross_products(structure, as_floats(weights))
            self.root = self._block_root()
        self.root_transposed = self.root.T.copy()

    def _block_root(self) -> Floats:
        lead, cross, rest = self._products
        lead_root, inverse = _roots(lead)
        cross = (inverse @ cross.reshape(*lead.shape[:2], len(rest))).reshape(cross.shape)
        root = sparse.csr_array(_roots(rest - cross.T @ cross)[0])
        if len(lead):
            diagonal = sparse.block_diag([sparse.coo_array(lead_root[0]), *lead_root[1:]])
            blocks = [[diagonal, sparse.csr_array(cross)], [None, root]]
            root = sparse.block_array(blocks, format="csr")
        root = root[abs(root).sum(axis=1) > 0]
        return root.toarray() if np.prod(root.shape) <= _CELLS_KEPT_DENSE + 3 * root.nnz else root

    def _pairs_within_levels(self) -> Ints:
        pairs = [
            (c, a, b, start + level * width + a, start + level * width + b)
            for c, (start, levels, width, _) in enumerate(self.components.tolist())
            for level in range(levels)
            for a in range(width)
            for b in range(width)
        ]
        return np.array(pairs).T

    def integrate(self, covariance: Floats) -> Integral:
        """Integrate the coefficients out."""
        if self._wide:
            return self._integrate_by_rows(covariance)
        components = self.components
        factor, explained, expected, observed = _integrate(
            components, self._products, self.right, covariance
        )
        penalised = max(self._total - explained, 0.0)
        return Integral(
            factor.logdet, penalised, expected, observed, lambda v: solve(components, factor, v)[0]
        )

    def _integrate_by_rows(self, covariance: Floats) -> Integral:
        """With more coefficients than rows, factorise ``I + RΣR'`` instead."""
        c, a, b, first, second = self._pairs
        prior = sparse.csr_array((covariance[c, a, b], (first, second)))
        spread = prior @ self.root_transposed
        lower = np.linalg.cholesky(np.eye(len(self.root)) + self.root @ spread)
        whitened = solve_triangular(lower, self.root, lower=True, check_finite=False).T
        residual = solve_triangular(lower, self._response, lower=True, check_finite=False)
        scores, expected = whitened @ residual, np.zeros(covariance.shape)
        np.add.at(expected, (c, a, b), np.einsum("pn,pn->p", whitened[first], whitened[second]))
        return Integral(
            2 * np.log(np.diag(lower)).sum(),
            residual @ residual,
            expected,
            block_outer(self.components, scores, scores, covariance.shape[1]),
            lambda v: prior @ v - spread @ cho_solve((lower, True), v @ spread, check_finite=False),
        )
