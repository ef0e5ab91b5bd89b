"""The block solver against dense NumPy, and Laplace's approximation against quadrature."""

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import projsel as ps
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.solver import PRECISE, System, design_matrix
from tests.references import simulated

FORMULAS = [
    "y ~ x + (x | g)",
    "y ~ x + (x + z || g) + (1 | f)",
    "y ~ s(x, k=6) + (1 | g) + (z | f)",
    "y ~ s(x, k=5) + z",
]


def dense_prior(structure, covariance):
    pairs = zip(structure.components, covariance, strict=True)
    return linalg.block_diag(*(np.kron(np.eye(m), own[:q, :q]) for (_, m, q, _), own in pairs))


def dense_objective(structure, covariance, y, reml):
    columns = design_matrix(structure).toarray()
    random, fixed = np.split(columns, [-structure.n_fixed], axis=1)
    inverse = np.linalg.inv(np.eye(len(y)) + random @ dense_prior(structure, covariance) @ random.T)
    information = fixed.T @ inverse @ fixed
    residuals = y - fixed @ np.linalg.solve(information, fixed.T @ inverse @ y)
    logdet = reml * np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    return logdet + (len(y) - reml * fixed.shape[1]) * np.log(residuals @ inverse @ residuals)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("reml", [False, True])
def test_no_general_optimiser_does_better(formula, reml):
    design = build_design(formula, simulated(60, 8, seed=3))
    problem, y = lay_out(design).problem, design.observations.y
    structure, fit = problem.structure, problem.fit(y, control=PRECISE._replace(reml=reml))
    assert fit.objective[0] == pytest.approx(dense_objective(structure, fit.covariance[0], y, reml))

    free = np.zeros(fit.covariance[0].shape, bool)
    for c, first, size in structure.blocks:
        free[c, first : first + size, first : first + size] = np.tri(size)

    def objective(values):
        root = np.zeros(free.shape)
        root[free] = values
        return dense_objective(structure, root @ root.transpose(0, 2, 1), y, reml)

    assert fit.objective[0] <= optimize.minimize(objective, np.full(free.sum(), 0.5)).fun + 1e-5


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_system_is_the_dense_one(formula):
    rng = np.random.default_rng(0)
    problem = lay_out(build_design(formula, simulated(60, 8))).problem
    structure, weights, covariance = (
        problem.structure,
        rng.gamma(2, size=60),
        problem.initial_covariance(),
    )
    columns = design_matrix(structure).toarray()
    penalty = linalg.block_diag(
        np.linalg.inv(dense_prior(structure, covariance)), np.zeros((structure.n_fixed,) * 2)
    )
    inverse = np.linalg.inv(columns.T * weights @ columns + penalty)
    system, rights = System(structure, weights, covariance), rng.normal(size=(3, len(inverse)))
    np.testing.assert_allclose(system.solve(rights), rights @ inverse, atol=1e-9)
    np.testing.assert_allclose(system.row_variances(), np.diag(columns @ inverse @ columns.T))


def test_laplace_is_close_to_quadrature():
    data = simulated(300, 10)
    fit = ps.fit_mixed("count ~ x + (1 | g)", data, "poisson")
    nodes, weights = np.linspace(-7, 7, 1401, retstep=True)
    sd = np.sqrt(fit.group_covariance["g"].iloc[0, 0])
    rates = np.exp(
        (fit.coef["Intercept"] + fit.coef["x"] * data.x.to_numpy())[:, None] + sd * nodes
    )
    rows = stats.poisson.logpmf(data["count"].to_numpy()[:, None], rates)
    groups = np.array([rows[data.g == level].sum(axis=0) for level in data.g.unique()])
    exact = special.logsumexp(groups + stats.norm.logpdf(nodes), axis=1, b=weights).sum()
    assert fit.loglik == pytest.approx(exact, abs=0.03)
