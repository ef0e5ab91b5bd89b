"""Reference draws that need no MCMC."""

import numpy as np
import pandas as pd

import projsel as ps
from projsel.design import GroupTerm, build_design
from tests.seed_shift import shifted


def dense_columns(design):
    """Return every coefficient's column, written out."""
    blocks = [np.ones((len(design.data), int(design.intercept)))]
    for term in design.terms:
        block = design.matrix(term)
        if isinstance(term, GroupTerm):
            levels = np.eye(len(term.grouping.keys))[design.codes(term)]
            block = (levels[:, :, None] * block[:, None]).reshape(len(block), -1)
        blocks.append(block)
    return np.hstack(blocks)


def conjugate_draws(columns, y, noise, sigma=1.0, prior_sd=1.0):
    """Return exact draws of the mean of a Gaussian model with known variances."""
    precision = columns.T @ columns / sigma**2 + np.eye(columns.shape[1]) / prior_sd**2
    mean = np.linalg.solve(precision, columns.T @ y / sigma**2)
    return (mean + noise @ np.linalg.inv(np.linalg.cholesky(precision))) @ columns.T


def conjugate_reference(formula, data, n_draws=600, seed=0, prior_sd=1.0):
    columns = dense_columns(design := build_design(formula, data))
    noise = np.random.default_rng(shifted(seed)).normal(size=(n_draws, columns.shape[1]))
    linpred = conjugate_draws(columns, design.observations.y, noise, prior_sd=prior_sd)
    return ps.ReferenceModel.from_draws(formula, data, "gaussian", linpred, 1.0)


def laplace_reference(formula, data, family, n_draws=400, seed=0):
    """Return draws from the normal approximation of a canonical GLMM's posterior."""
    design = build_design(formula, data, family)
    columns, (y, trials, _, offset) = dense_columns(design), design.observations
    mode = np.zeros(columns.shape[1])
    for _ in range(40):
        mean = design.family.mean(offset + columns @ mode)
        precision = columns.T * trials * design.family.variance(mean) @ columns + np.eye(len(mode))
        step = np.linalg.solve(precision, columns.T @ (trials * (y - mean)) - mode)
        mode += step / max(np.abs(step).max(), 1)
    rng = np.random.default_rng(shifted(seed))
    draws = rng.multivariate_normal(mode, np.linalg.inv(precision), n_draws)
    return ps.ReferenceModel.from_draws(formula, data, family, offset + draws @ columns.T)


def simulated(n_rows=120, n_levels=10, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=["x", "z", "u", "v"])
    data["g"] = [f"g{row % n_levels}" for row in range(n_rows)]
    data["f"] = rng.choice(["a", "b", "c"], n_rows)
    mean = 1.2 * data.x - 0.7 * data.z + rng.normal(size=n_levels)[np.arange(n_rows) % n_levels]
    data["y"] = mean + rng.normal(size=n_rows)
    data["yes"] = (mean + rng.logistic(size=n_rows) > 0).astype(int)
    data["count"] = rng.poisson(np.exp(0.5 + mean / 2))
    return data


def mixed_reference():
    return conjugate_reference("y ~ x + z + u + f + (x | g)", simulated())
