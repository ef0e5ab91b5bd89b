"""χ tests of whole terms for a categorical response, over all its linear predictors at once.

These are the tests of ``selective.lines`` in the long model, which has one copy of the design for
each category after the first, and a matrix of weights for each row. Lines are (rows, predictors).
"""

from collections.abc import Sequence

import numpy as np

from projsel.arrays import Floats
from projsel.inference.selective.lines import Line, chi_line, least_squares, loose_covariance
from projsel.mixed import Layout, lay_out
from projsel.mixed.categories import CategoryFit
from projsel.mixed.satterthwaite import term_contrasts
from projsel.solver import multiply, multiply_transposed
from projsel.solver.stacked import Stacked, stack


def weighted(weight: Floats, values: Floats) -> Floats:
    """Multiply (..., rows, predictors) by each row's matrix."""
    return np.einsum("nab,...nb->...na", weight, values)


def long_scores(stacked: Stacked, scores: Floats) -> Floats:
    """Return ``C'v`` of the long model, for ``v`` of shape (rows, predictors)."""
    found = np.empty(stacked.places.size)
    found[stacked.places] = multiply_transposed(stacked.structure, scores.T)
    return found


def marginal_chi(fit: CategoryFit, labels: Sequence[str]) -> Line | None:
    """Test that some fixed terms are zero in every category."""
    layout, n_predictors = fit.layout, len(fit.coefficients)
    own = np.vstack([term_contrasts(layout, label) for label in labels])
    if not len(own):
        return None
    # The long model's fixed coefficients run column by column, and within one by category.
    contrasts = np.kron(np.linalg.qr(own.T)[0].T, np.eye(n_predictors))
    estimates = contrasts @ fit.coefficients[:, -layout.structure.n_fixed :].T.ravel()
    # The separation's directions run category by category instead.
    order = np.arange(contrasts.shape[1]).reshape(-1, n_predictors).T.ravel()
    covariance, cells = fit.system.fixed_covariance(), np.ix_(order, order)
    covariance[cells] = fit.separation.projected(covariance[cells])
    spread = covariance @ contrasts.T
    solved = np.linalg.solve(contrasts @ spread, estimates)
    projection = layout.fixed_columns @ (spread @ solved).reshape(-1, n_predictors)
    return chi_line(projection, estimates @ solved, len(solved))


def _unpenalised(fit: CategoryFit, layout: Layout) -> tuple[Floats, int]:
    """Project the working response on a layout's columns; return that and their rank."""
    weight, score = fit.working
    n_predictors, mean_weight = weight.shape[1], np.einsum("naa->n", weight) / weight.shape[1]
    stacked = stack(layout.structure, n_predictors)
    system = stacked.system(
        weight, np.stack([loose_covariance(layout, mean_weight)] * n_predictors)
    )
    solved = system.solve(long_scores(stacked, weighted(weight, fit.linpred) + score))
    _, rank = least_squares(layout.structure, mean_weight, np.zeros(len(weight)))
    return multiply(layout.structure, solved[stacked.places]).T, n_predictors * rank


def conditional_chi(fit: CategoryFit, labels: Sequence[str]) -> Line | None:
    """Test that some terms add nothing to the span of the others' columns, in any category."""
    others = [term.label for term in fit.layout.terms if term.label not in labels]
    whole, rank = _unpenalised(fit, fit.layout)
    rest, rest_rank = _unpenalised(fit, lay_out(fit.layout.design, others))
    added = whole - rest
    return chi_line(added, np.sum(added * weighted(fit.working[0], added)), rank - rest_rank)
