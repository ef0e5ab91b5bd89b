"""The selected model's own errors, the PoSI constant, and the widening of Post-cc2."""

import numpy as np
from scipy.special import softmax

from projsel.arrays import Floats
from projsel.inference.confidence.focus import Tabulated
from projsel.inference.selectors.model_sets import Labels
from projsel.mixed import Layout, MixedFit
from projsel.solver import working_values

_POSI_SAMPLES = 2_000


def standard_errors(fit: MixedFit) -> tuple[Floats, Floats]:
    """Return the model's standard errors, with Pearson's dispersion, and the HC3 ones."""
    layout = fit._layout
    problem, columns, back = layout.problem, layout.structure.dense, layout.fixed_to_data_scale
    _, weight, score = working_values(
        problem.family, fit._y, fit._maximum.optimum.linpred, problem.weights
    )
    solved = np.linalg.pinv(columns.T * weight @ columns, hermitian=True) @ columns.T
    leverage = np.minimum(np.einsum("np,pn->n", columns, solved) * weight, 1 - 1e-8)
    scale = 1.0
    if problem.family.is_scaled:
        scale = np.sum(score**2 / weight) / (len(weight) - columns.shape[1])
    plain = np.sqrt(scale * (back @ solved) ** 2 @ weight)
    return plain, np.linalg.norm(back @ solved * score / (1 - leverage), axis=1)


def posi_maxima(
    whole: Layout, weight: Floats, models: list[Labels] | None, rng: np.random.Generator
) -> Floats:
    """Sample the largest |t| over all candidates' coefficients (Berk et al. 2013), in order.

    If the models cannot be listed it is Scheffé's bound, which covers every direction.
    """
    design = whole.design
    noise = rng.standard_normal((_POSI_SAMPLES, whole.structure.n_fixed))
    if models is None:
        return np.sort(np.linalg.norm(noise, axis=1))
    basis = np.linalg.qr(whole.structure.dense * np.sqrt(weight)[:, None])[0].T * np.sqrt(weight)
    blocks = {term.label: basis @ design.matrix(term) for term in whole.terms}
    intercept = basis.sum(axis=1, keepdims=True)[:, : design.intercept]
    largest = np.zeros(_POSI_SAMPLES)
    for model in filter(None, models):
        columns = np.hstack([intercept, *(blocks[label] for label in model)])
        estimators = np.linalg.pinv(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
        estimators /= np.maximum(np.linalg.norm(estimators, axis=1, keepdims=True), 1e-300)
        largest = np.maximum(largest, np.abs(noise @ estimators[design.intercept :].T).max(axis=1))
    return np.sort(largest)


def widened(table: Tabulated, sd: float) -> Tabulated:
    """Return Post-cc2: each sample's θ is normal around the grid's, and kept if it is selected."""
    grid, inner = table.grid, np.linspace(-6, 6, 241)
    thetas = grid[:, None] + sd * inner
    weights = softmax(np.interp(thetas, grid, table.log_selected) - inner**2 / 2, axis=1)
    return table._replace(chances=(weights * np.interp(thetas, grid, table.chances)).sum(axis=1))
