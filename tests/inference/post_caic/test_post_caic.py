import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import projsel as ps
from projsel.design import build_design
from projsel.inference.post_caic.clusters import ClusterVariances
from projsel.inference.post_caic.criterion import score
from projsel.inference.post_caic.region import sample_region
from projsel.mixed import lay_out
from tests.references import simulated


@pytest.mark.parametrize("bound", [2.0, 100.0])
def test_the_sampler_gives_the_truncated_normal_even_in_a_tiny_region(bound):
    found = sample_region(
        np.diag([1.0, 0])[None], np.array([bound]), 40_000, np.random.default_rng(0)
    )
    exact = stats.truncnorm(np.sqrt(bound), np.inf)
    assert np.quantile(np.abs(found.points[:, 0]), 0.95) == pytest.approx(exact.ppf(0.95), abs=0.04)
    assert found.log_mass == pytest.approx(stats.chi2.logsf(bound, 1), rel=0.05)


def test_without_groups_it_is_post_aic():
    data = simulated(400).assign(y=lambda d: d.y + 0.1 * d.u)
    data["y"] -= (smf.ols("y ~ x + z + u", data).fit().params["u"] - 0.14) * data.u
    result = ps.post_caic("y ~ x + z + u", data, keep=["x", "z"], seed=1)
    assert result.selected == ["x", "z", "u"]
    assert result.criteria.caic.iloc[0] == pytest.approx(
        smf.ols("y ~ x + z + u", data).fit().aic + 2
    )
    row = result.summary().loc["u"]
    ratio = stats.truncnorm(np.sqrt(2), np.inf).ppf(0.95) / 1.96
    assert (row.upper - row.lower) / (row.naive_upper - row.naive_lower) == pytest.approx(
        ratio, rel=0.03
    )


def test_the_penalty_and_mse_terms_against_dense_formulas():
    design = build_design(
        "y ~ x + (x | g)",
        simulated(60, 10).assign(y=lambda d: d.y + d.x * (d.index % 10 - 4.5) / 3),
    )
    scored = score(layout := lay_out(design), design.observations.y)
    variance, structure = scored.fits.dispersion[0], layout.structure
    covariance = variance * scored.fits.covariance[0, 0]
    z = (np.eye(10)[structure.codes[:, 0], :, None] * structure.values[:, None]).reshape(60, 20)
    theta = np.array([variance, covariance[0, 0], covariance[1, 0], covariance[1, 1]])

    def g(t):
        return np.kron(np.eye(10), [[t[1], t[2]], [t[2], t[3]]])

    def v(t):
        return t[0] * np.eye(60) + z @ g(t) @ z.T

    def slopes(function):
        return [(function(theta + h) - function(theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)]

    inverse = np.linalg.inv(v(theta))
    spread = np.linalg.inv(
        [[np.trace(inverse @ a @ inverse @ b) / 2 for a in slopes(v)] for b in slopes(v)]
    )
    second = np.einsum("ij,jab->iab", spread, [inverse @ a @ inverse for a in slopes(v)])
    middle = slopes(lambda t: t[0] * np.linalg.matrix_power(np.linalg.inv(v(t)), 2))
    b = -sum(np.trace(v(theta) @ m @ v(theta) @ s) for m, s in zip(middle, second, strict=True)) / 2
    b -= spread[0] @ slopes(lambda t: 60 / t[0] - np.trace(np.linalg.inv(v(t))))
    clusters = ClusterVariances(layout.problem, covariance, variance)
    assert clusters.penalty() == pytest.approx(b, rel=1e-5)
    moves = np.array(slopes(lambda t: (g(t) @ z.T @ np.linalg.inv(v(t)))[0]))
    assert clusters.g3(0, np.array([1.0, 0])) == pytest.approx(
        np.sum(moves @ v(theta) @ moves.T * spread), rel=1e-5
    )
    fit = ps.fit_mixed(design.formula, design.data, method="REML")
    assert scored.penalty[0] == pytest.approx(fit.edf + b, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"candidates": "nested"}, {"robust": True}, {"candidates": ["x + z", "x + z + u"]}],
)
def test_cluster_means_and_combinations(options):
    data = simulated(200, 40)
    targets = ["g", {"gap": {"x": 1, "z": -1, "v": 0}}]
    result = ps.post_caic("y ~ x + z + u + v + (1 | g)", data, targets=targets, seed=1, **options)
    table, fit = (
        result.summary(),
        ps.fit_mixed("y ~ " + " + ".join(result.selected), data, method="REML"),
    )
    assert table.estimate["g[g3]"] == pytest.approx(pd.Series(fit.fitted)[data.g == "g3"].mean())
    assert table.estimate["gap"] == pytest.approx(fit.coef.x - fit.coef.z)
    assert table.naive2_upper["g[g3]"] > table.naive_upper["g[g3]"]
    assert (
        ((table.upper - table.lower) / (table.naive_upper - table.naive_lower))
        .between(0.7, 1.5)
        .all()
    )


def test_other_models_are_sent_elsewhere():
    with pytest.raises(ps.InputError, match="selective_inference"):
        ps.post_caic("y ~ x + (1 | g) + (1 | f)", simulated())


def test_with_nothing_to_select_it_is_the_t_interval():
    formula, data = "y ~ x + z + u + v + f", simulated(15)
    table = ps.post_caic(formula, data, keep=formula, n_samples=200_000, seed=1).summary()
    expected = smf.ols(formula, data).fit().conf_int().loc[["x", "z"]]
    lengths = (table.upper - table.lower)[["x", "z"]]
    np.testing.assert_allclose(lengths, expected[1] - expected[0], rtol=0.01)


def test_a_cluster_level_predictor_is_selected_and_widened_at_a_z_of_root_two():
    data = simulated(600, 120).assign(w=np.tile(np.random.default_rng(1).normal(size=120), 5))
    row = ps.fit_mixed("y ~ x + z + w + (1 | g)", data, method="REML").summary().loc["w"]

    def at(z):
        moved = data.assign(y=data.y + (z * row.se - row.estimate) * data.w)
        return ps.post_caic("y ~ x + z + w + (1 | g)", moved, keep="x + z", seed=1)

    assert "w" not in at(1.3).selected
    found = at(1.5).summary().loc["w"]
    ratio = (found.upper - found.lower) / (found.naive_upper - found.naive_lower)
    assert ratio == pytest.approx(stats.truncnorm(2**0.5, np.inf).ppf(0.95) / 1.96, rel=0.03)


def test_robust_intervals_keep_their_width_under_large_group_effects():
    data = simulated(300, 60).assign(y=lambda d: d.y + np.tile(np.linspace(-5, 5, 60), 5))
    row = ps.post_caic("y ~ x + z + u + (1 | g)", data, robust=True, seed=1).summary().iloc[0]
    assert row.upper - row.lower == pytest.approx(row.naive_upper - row.naive_lower, rel=0.15)


def test_a_cluster_mean_includes_the_offset():
    data = simulated().assign(o=lambda d: 100 + d.u)
    plain = ps.post_caic("y ~ x + (1 | g)", data, targets="g", seed=1).summary()
    moved = ps.post_caic("I(y + o) ~ x + offset(o) + (1 | g)", data, targets="g", seed=1).summary()
    np.testing.assert_allclose(moved.lower - plain.lower, data.groupby("g").o.mean(), rtol=1e-5)


@pytest.mark.parametrize("spread", [10.0, 1e4])
def test_the_intercept_has_the_clusters_degrees_of_freedom(spread):
    data = simulated(100, 10).assign(y=lambda d: d.y + spread * (d.index % 10))
    row = ps.post_caic("y ~ 1 + (1 | g)", data, n_samples=200_000, seed=1).summary().iloc[0]
    ratio = (row.upper - row.lower) / (row.naive_upper - row.naive_lower)
    assert ratio == pytest.approx(stats.t.ppf(0.975, 9) / 1.96, rel=0.025)


def test_a_combination_of_unselected_coefficients_says_so():
    with pytest.raises(ps.InputError, match="was selected"):
        ps.post_caic("y ~ x + u", simulated(), candidates=["x"], targets={"a": {"u": 1}})
