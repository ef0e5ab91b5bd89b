"""A GLMM's standard errors allow for its estimated covariances, as those of glmer and clmm do."""

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from tests.mixed.glmm_models import MODELS, arguments, table_in_r


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name):
    ours, theirs = ps.fit_mixed(**arguments(name)).summary(), table_in_r(name)
    assert np.abs((ours.estimate.to_numpy() - theirs.estimate) / theirs.se).max() < 0.01
    # Our differences err by about their step of 0.002 standard errors.
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.002)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "cumulative"])
@pytest.mark.parametrize("groups", ["(1 | g)", "(x | g)"])
def test_a_variance_of_zero_leaves_the_errors_of_the_model_without_it(family, groups):
    rng = np.random.default_rng(0)
    one = pd.DataFrame({"x": rng.normal(size=30)})
    one["y"] = np.digitize(one.x + rng.logistic(size=30), [0] if family == "bernoulli" else [-1, 1])
    data = pd.concat([one.assign(g=level) for level in range(5)])  # the groups are identical
    mixed, plain = (ps.fit_mixed(f"y ~ x{more}", data, family) for more in (f" + {groups}", ""))
    np.testing.assert_allclose(mixed.summary().se, plain.summary().se, rtol=0.002)


def test_the_line_beside_a_smooth_has_the_linear_models_error_when_counts_are_large():
    """Counts near 3,000 are log-normal with a known variance, so β and Λ are nearly orthogonal."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 300), "g": np.arange(300) % 30})
    data["y"] = rng.poisson(np.exp(8 + 0.2 * np.sin(2 * data.x) + rng.normal(0, 0.1, 30)[data.g]))
    fit = ps.fit_mixed("y ~ s(x) + (1 | g)", data, "poisson")
    back = fit._fitted.layout.fixed_to_data_scale
    known = back @ fit._fitted.system.fixed_covariance() @ back.T
    np.testing.assert_allclose(fit.summary().se, np.sqrt(np.diag(known)), rtol=0.01)


@pytest.mark.parametrize("log_mean", [10, 18])
def test_counts_so_large_that_the_group_effects_are_known(log_mean):
    """The intercept is then the mean of 15 observed effects, whose variance is estimated by ML."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(150) % 15})
    data["y"] = rng.poisson(np.exp(log_mean + rng.normal(0, 0.3, 15)[data.g]))
    effects = np.log(data.groupby("g").y.mean())
    error = ps.fit_mixed("y ~ (1 | g)", data, "poisson").summary().se.item()
    assert error == pytest.approx(effects.std(ddof=0) / np.sqrt(15), rel=0.002)
