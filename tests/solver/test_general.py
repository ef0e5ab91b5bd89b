"""Newton's method for families that expand their own cross-entropy, against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.solver import PRECISE, Control, design_matrix
from projsel.solver.general import Goals, fit_general
from projsel.solver.stacked import stack

DISPERSIONS = {
    "cumulative": [-1.2, 0.1, 1.5],
    "categorical": np.nan,
    "student_t": [0.2, 3.0],
    "beta": 200.0,
    "weibull": 8.0,
    "zero_inflated_poisson": 0.2,
    "zero_inflated_negative_binomial": [5.0, 0.2],
    "hurdle_poisson": 0.3,
    "hurdle_negative_binomial": [2.0, 0.3],
}


def problem_and_goals(name, formula, scale=np.nan):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=["x", "z"]).assign(g=np.arange(80) % 8)
    data["y"] = 0.5 if name == "beta" else 1 + np.arange(80) // 20
    weights = rng.uniform(0.5, 2, 80)
    layout = lay_out(build_design(f"y ~ {formula}", data, name, weights=weights))
    family = layout.design.family
    slopes = rng.normal(0.7, 0.2, (2, *family.predictor_shape, 10))
    columns = np.column_stack([data.x, data.z, np.eye(8)[data.g] * rng.normal(size=8)])
    eta = np.moveaxis(slopes @ columns.T, -1, 1) + 0.5
    dispersion = np.array([DISPERSIONS[name]] * 2)
    noise = family.draw_noise(eta, dispersion, weights)
    goals = Goals(family.statistics(eta, dispersion), noise, eta, dispersion, np.full(2, scale))
    return layout.problem, family, goals


@pytest.mark.parametrize("name", DISPERSIONS)
@pytest.mark.parametrize("formula", ["1", "x", "x + (1 | g)"])
def test_it_minimises_the_penalised_cross_entropy(name, formula):
    problem, family, goals = problem_and_goals(name, formula)
    fits = fit_general(problem, family, goals, PRECISE._replace(fitted_tolerance=1e-8))
    rough = fit_general(problem, family, goals, Control())
    assert fits.converged.all()
    assert rough.converged.all()
    assert rough.iterations.max() < 20
    np.testing.assert_allclose(rough.deviance, fits.deviance, rtol=0.005)

    columns, n_fixed = design_matrix(problem.structure).toarray(), problem.structure.n_fixed
    shape, variances = fits.coefficients[1].shape, fits.covariance[1].reshape(-1, 1)
    np.testing.assert_allclose(columns @ fits.coefficients[1].T, fits.linpred[1], atol=1e-9)

    def objective(point):
        coefficients, step = np.split(point, [np.prod(shape)])
        coefficients = coefficients.reshape(shape)
        dispersion = (
            family.stepped(goals.parameters[1:], step) if len(step) else fits.parameters[1:]
        )
        eta = (columns @ coefficients.T)[None]
        found = family.expand(
            goals.statistics[1:], goals.noise[1:], eta, dispersion, problem.weights
        )
        effects = np.atleast_2d(coefficients[..., :-n_fixed])
        # Every category's effects are independent, the baseline's too, with half of the variance.
        centred = np.vstack([0 * effects[:1], effects]) - effects.sum(axis=0) / (len(effects) + 1)
        penalty = 2 * (centred**2).sum() / variances[0, 0] if variances.size else 0.0
        return 2 * found.loss[0] @ problem.weights + penalty

    start = family.to_free(goals.parameters[1])
    ours = np.r_[fits.coefficients[1].ravel(), family.to_free(fits.parameters[1]) - start]
    bounds = [(None, None)] * np.prod(shape) + list(family.free_limits.T - start[:, None])
    best = optimize.minimize(objective, 0.8 * ours, bounds=bounds)
    assert best.fun - 0.05 < objective(ours) < best.fun + 1e-5


@pytest.mark.parametrize("name", DISPERSIONS)
def test_a_target_in_the_span_is_its_own_fit(name):
    problem, family, goals = problem_and_goals(name, "x + z + (1 | g)")
    fits = fit_general(problem, family, goals, Control())
    assert fits.converged.all()
    np.testing.assert_allclose(fits.linpred, goals.linpred, atol=1e-3)
    np.testing.assert_allclose(fits.parameters, goals.parameters, rtol=1e-3, atol=1e-3)


def test_a_smooth_and_crossed_slopes_for_each_category():
    problem, family, goals = problem_and_goals(
        "categorical", "s(z) + (x | g) + (1 | factor(z > 0))", 1.0
    )
    fits = fit_general(problem, family, goals, PRECISE._replace(fitted_tolerance=1e-10))

    # At the optimum one more Newton step in the long model goes nowhere.
    at = family.expand(*goals[:2], fits.linpred, goals.parameters, problem.weights)
    weight, score = (
        at.weight[0] * problem.weights[:, None, None],
        at.score[0] * problem.weights[:, None],
    )
    model, columns = stack(problem.structure, 3), design_matrix(problem.structure).toarray()
    long = np.zeros((80, 3, model.places.size))
    for k, places in enumerate(model.places):
        long[:, k, places] = columns
    system, coefficients = model.system(weight, fits.covariance[0]), np.empty(model.places.size)
    coefficients[model.places] = fits.coefficients[0]
    gram = np.einsum("nka,nkj,njb->ab", long, weight, long, optimize=True)
    np.testing.assert_allclose(system.gram_times(np.eye(len(gram))), gram, atol=1e-10)
    right = gram @ coefficients + np.einsum("nka,nk->a", long, score)
    np.testing.assert_allclose(system.solve(right), coefficients, atol=1e-5)
