"""The penalised normal equations at given weights and covariances."""

import numpy as np
from scipy import sparse

from projsel.arrays import Floats, Ints, as_floats
from projsel.runtime.jit import kernel
from projsel.solver.factor import factorise, marginal_precision, solve_into
from projsel.solver.leverage import row_variances
from projsel.solver.products import (
    add_by_level,
    add_group_effects,
    cross_products,
    gram_times,
    transpose_times,
)
from projsel.solver.scoring import moments
from projsel.solver.structure import WIDTH, Factor, Products, Structure


@kernel
def _solve_each(components: Ints, factor: Factor, rights: Floats, out: Floats) -> None:
    for index in range(out.shape[0]):
        solve_into(components, factor, rights[index], out[index])


@kernel
def _gram_times_each(products: Products, coefficients: Floats, out: Floats) -> None:
    for index in range(out.shape[0]):
        found = gram_times(products, coefficients[index])
        for column in range(found.size):
            out[index, column] = found[column]


@kernel
def _fill_score_moments(
    components: Ints,
    n_fixed: int,
    products: Products,
    factor: Factor,
    reml: bool,
    scores: Floats,
    out: Floats,
) -> None:
    lead, rest = marginal_precision(components, n_fixed, products, factor, reml)
    expected, observed = moments(components, lead, rest, scores)
    for c in range(expected.shape[0]):
        for a in range(expected.shape[1]):
            for b in range(expected.shape[2]):
                out[0, c, a, b], out[1, c, a, b] = expected[c, a, b], observed[c, a, b]


def _as_rows(vectors: Floats) -> Floats:
    return as_floats(np.atleast_2d(vectors))


def multiply(structure: Structure, coefficients: Floats) -> Floats:
    """Return ``C @ b`` for a vector ``b``, or for each row of a matrix."""
    if not structure.codes.shape[1]:
        return coefficients @ structure.dense.T
    rows = _as_rows(coefficients)
    found = rows[:, structure.n_coefficients - structure.dense.shape[1] :] @ structure.dense.T
    add_group_effects(structure, rows, found)
    return found[0] if coefficients.ndim == 1 else found


def multiply_transposed(structure: Structure, vectors: Floats) -> Floats:
    """Return ``C.T @ v`` for a vector ``v``, or for each row of a matrix."""
    if not structure.codes.shape[1]:
        return vectors @ structure.dense
    if vectors.ndim == 1:
        return transpose_times(structure, as_floats(vectors))
    found = np.zeros((len(vectors), structure.n_coefficients))
    found[:, structure.n_coefficients - structure.dense.shape[1] :] = vectors @ structure.dense
    add_by_level(structure, as_floats(vectors), found)
    return found


def design_matrix(structure: Structure) -> sparse.csr_array:
    """Return ``C`` as a sparse matrix."""
    n_rows, parts = structure.dense.shape[0], []
    for codes, (_, levels, width, first) in zip(
        structure.codes.T, structure.components, strict=False
    ):
        columns = codes[:, None] * width + np.arange(width)
        values = structure.values[:, first : first + width]
        entries = (values.ravel(), columns.ravel(), np.arange(n_rows + 1) * width)
        parts.append(sparse.csr_array(entries, shape=(n_rows, levels * width)))
    return sparse.csr_array(sparse.hstack([*parts, sparse.csr_array(structure.dense)]))


class System:
    """``C'WC + P`` factorised, where the penalty ``P`` inverts the covariances.

    ``P`` is never formed, so the covariances may be singular. Methods take one vector, or a
    matrix with a vector in each row.
    """

    def __init__(
        self,
        structure: Structure,
        weights: Floats,
        covariance: Floats,
        products: Products | None = None,
    ) -> None:
        self.structure = structure
        self.products = products or cross_products(structure, as_floats(weights))
        self.factor = factorise(
            structure.components, structure.n_fixed, self.products, as_floats(covariance)
        )

    def solve(self, rights: Floats) -> Floats:
        """Return ``(C'WC + P)⁻¹ right``."""
        if self.structure.n_fixed == self.structure.n_coefficients:
            return rights @ self.fixed_covariance()
        rows = _as_rows(rights)
        out = np.zeros(rows.shape)
        _solve_each(self.structure.components, self.factor, rows, out)
        return out[0] if rights.ndim == 1 else out

    def gram_times(self, coefficients: Floats) -> Floats:
        """Return ``C'WC b``."""
        if not len(self.products.lead):
            return coefficients @ self.products.rest
        rows = _as_rows(coefficients)
        out = np.empty(rows.shape)
        _gram_times_each(self.products, rows, out)
        return out[0] if coefficients.ndim == 1 else out

    def fixed_covariance(self) -> Floats:
        """Return ``(X'V⁻¹X)⁻¹``, relative to the dispersion."""
        first = len(self.factor.rest) - self.structure.n_fixed
        inverse = np.linalg.inv(np.tril(self.factor.rest[first:, first:]))
        return as_floats(inverse.T @ inverse)

    def score_moments(self, scores: Floats, *, reml: bool = False) -> tuple[Floats, Floats]:
        """Return, summed over each component's levels, ``Z'V⁻¹Z`` and the scores' products."""
        components, n_fixed = self.structure.components, self.structure.n_fixed
        widest, scores = components[:, WIDTH].max(), as_floats(scores)
        out = np.empty((2, len(components), widest, widest))
        _fill_score_moments(components, n_fixed, self.products, self.factor, reml, scores, out)
        return out[0], out[1]

    def row_variances(self) -> Floats:
        """Return the diagonal of ``C(C'WC + P)⁻¹C'``; times ``W`` it is the hat matrix's."""
        return row_variances(self.structure, self.factor)
