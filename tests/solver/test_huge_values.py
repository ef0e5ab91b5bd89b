"""Huge counts, weights and trials: rounding must not pass for a failure to converge."""

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.solver import Control
from projsel.solver.general import Goals, fit_general

N_ROWS, N_DRAWS = 120, 30
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=N_ROWS), "g": np.arange(N_ROWS) % 8, "y": 1})
DATA["z"] = RNG.normal(size=N_ROWS)
COLUMNS = np.column_stack([DATA.x, DATA.z, np.eye(8)[DATA.g]])
LINPRED = RNG.normal([0.5, 0.0, *np.linspace(-0.3, 0.3, 8)], 0.03, (N_DRAWS, 10)) @ COLUMNS.T
WITH_ZEROS = {"alpha": 1.0, "zero_probability": 0.3}
DISPERSIONS = {
    "negative_binomial": 1.0,
    "hurdle_negative_binomial": WITH_ZEROS,
    "zero_inflated_negative_binomial": WITH_ZEROS,
    "hurdle_poisson": 0.3,
    "gaussian": 1.0,
    "poisson": None,
}


def projected(family, log_mean=0.0, terms=("x", "(1 | g)"), **options):
    ref = ps.ReferenceModel.from_draws(
        "y ~ x + z + (1 | g)", DATA, family, LINPRED + log_mean, DISPERSIONS[family], **options
    )
    return ps.project(ref, list(terms), seed=1, n_jobs=1)


@pytest.mark.parametrize("family", [name for name in DISPERSIONS if name != "gaussian"])
@pytest.mark.parametrize("log_mean", [20.0, 26.0])
def test_projections_of_huge_counts_converge(family, log_mean):
    assert projected(family, log_mean).n_unconverged == 0


@pytest.mark.parametrize("family", [name for name in DISPERSIONS if "negative" in name])
def test_huge_negative_binomial_counts_project_as_a_gamma_does(family):
    """As the mean grows, the weights tend to alpha, and the score in β to Σ x (μ / fitted - 1)."""
    fitted = projected(family, 26.0, ["x"]).linpred().to_numpy().reshape(N_DRAWS, -1)
    ratios = np.exp(LINPRED + 26.0 - fitted)
    residuals = ratios / ratios.mean(axis=1, keepdims=True) - 1
    # A last step changes the fit by less than the root of ``fitted_tolerance`` standard errors.
    errors = residuals @ DATA.x / (np.linalg.norm(DATA.x) * residuals.std(axis=1))
    assert np.abs(errors).max() < Control().fitted_tolerance ** 0.5


@pytest.mark.parametrize("family", ["gaussian", "poisson", "hurdle_poisson"])
def test_projections_with_huge_weights_converge(family):
    assert projected(family, weights=np.full(N_ROWS, 1e8)).n_unconverged == 0


def test_successes_out_of_a_trillion_trials_are_counts():
    successes = RNG.integers(10**12, size=N_ROWS)
    design = build_design("y ~ x", DATA.assign(y=successes), "binomial", trials=10**12)
    np.testing.assert_array_equal(np.round(design.observations.y * 10**12), successes)
    with pytest.raises(ps.InputError, match="whole numbers"):
        build_design("y ~ x", DATA.assign(y=successes + 0.5), "binomial", trials=10**12)


def test_a_fit_that_is_cut_short_has_not_converged_at_any_scale():
    layout = lay_out(build_design("y ~ 1", DATA, "hurdle_negative_binomial"))
    family, eta = layout.design.family, 4 * LINPRED + 20.0
    parameters = np.tile([1.0, 0.3], (N_DRAWS, 1))
    noise = family.draw_noise(eta, parameters, np.ones(N_ROWS))
    scale = np.full(N_DRAWS, np.nan)
    goals = Goals(family.statistics(eta, parameters), noise, eta, parameters, scale)
    assert fit_general(layout.problem, family, goals, Control()).converged.all()
    cut_short = fit_general(layout.problem, family, goals, Control(max_reweightings=2))
    assert not cut_short.converged.any()

    heavy = lay_out(build_design("y ~ x + (x | g)", DATA, weights=1e8)).problem
    assert not heavy.fit(LINPRED, control=Control(max_variance_steps=1)).converged.any()
