"""Projected parameters carry the uncertainty about the population of groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import projsel as ps
from benchmarks.population import STRUCTURES, as_outside_draws, simulate
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.projection.ambiguity import Ambiguity
from projsel.projection.population import draw_covariance
from projsel.solver import design_matrix
from tests.references import conjugate_reference, simulated


@pytest.mark.parametrize(
    ("family", "structure"),
    [("gaussian", "slopes"), ("gaussian", "nested"), ("poisson", "crossed")],
)
def test_outside_draws_get_the_references_own_spread(family, structure):
    data = simulate(np.random.default_rng(0), family, 20, 12, structure)
    formula = f"y ~ x + w + {STRUCTURES[structure]}"
    ref = ps.fit_reference(formula, data, family, prior="normal", draws=1200, seed=1)
    proj = ps.project(as_outside_draws(ref), ref.terms, n_draws=2400, seed=1)
    np.testing.assert_allclose(proj.linpred(), ref.linpred(), atol=1e-4)
    for name, sd in proj.summary()["sd"].items():
        assert sd == pytest.approx(float(ref.idata["posterior"][name].std()), rel=0.15), name


def test_slopes_that_a_level_cannot_identify_are_drawn_too():
    data = simulate(np.random.default_rng(0), "gaussian", 60, 4, "slopes")
    data = data[(data.g < 25) | (data.index % 4 == 0)]
    ref = ps.fit_reference("y ~ x + (x | g)", data, prior="normal", draws=600, seed=1)
    posterior = ps.project(as_outside_draws(ref), ref.terms, n_draws=1200, seed=1).idata[
        "posterior"
    ]
    for name in ("sd(x|g)", "x|g"):
        ours, theirs = (
            each[name].std(["chain", "draw"]) for each in (posterior, ref.idata["posterior"])
        )
        assert float((ours / theirs).mean()) == pytest.approx(1, abs=0.15), name


def test_a_submodel_that_omits_a_predictor_has_the_standard_errors_of_its_own_fit():
    data = simulate(np.random.default_rng(1), "gaussian", 60, 3)
    ref = ps.fit_reference("y ~ x + w + (1 | g)", data, prior="normal", draws=400, seed=1)
    table = ps.project(ref, "w + (1 | g)", seed=1).summary()
    fit = ps.fit_mixed("y ~ w + (1 | g)", data, method="REML")
    assert table.loc["w", "sd"] == pytest.approx(fit.summary().se["w"], rel=0.2)
    assert table.loc["sigma", "mean"] == pytest.approx(fit.dispersion, rel=0.05)
    sd = np.sqrt(fit.group_covariance["g"].iloc[0, 0])
    assert table.loc["sd(1|g)", "mean"] == pytest.approx(sd, abs=0.1)


def test_the_horseshoe_still_holds_an_idle_group_level_predictor():
    data = simulate(np.random.default_rng(2), "gaussian", 20, 8)
    prior = ps.Prior(global_scale=1e-4, term_scales={"x": 1.0, "w": 1.0})
    ref = ps.fit_reference("y ~ x + z + w + v + (1 | g)", data, prior=prior, draws=300, seed=1)
    table = ps.project(ref, "x + w + v + (1 | g)", seed=1).summary()
    assert table.loc["v", "sd"] < 0.3 * table.loc["w", "sd"]


@pytest.mark.parametrize(
    "terms", ["x + (x | g)", "x + (x | pair) + (1 | g)", "s(w, k=5) + (1 | g)"]
)
def test_the_ambiguous_directions_are_the_whole_null_space(terms):
    data = simulated(61).assign(pair=np.arange(61) // 2, w=np.sin(np.arange(61) % 10))
    problem = lay_out(build_design(f"y ~ {terms}", data)).problem
    columns, ambiguity = design_matrix(problem.structure).toarray(), Ambiguity.of(problem)
    n_free = int(ambiguity.free.any(axis=1).sum())
    assert ambiguity.shared.shape[1] + n_free == columns.shape[1] - np.linalg.matrix_rank(columns)
    np.testing.assert_allclose(columns @ ambiguity.shared, 0, atol=1e-7)


def test_a_variance_is_drawn_from_its_conditional_law():
    drawn = draw_covariance(np.full((4000, 1, 1), 3.0), 6, 1.0, 2.0, np.random.default_rng(0))
    sds = np.linspace(0.01, 30, 30_000)
    density = sds**-6 * np.exp(-1.5 / sds**2) * stats.t.pdf(sds, 3)
    quartiles = np.interp([0.25, 0.5, 0.75], np.cumsum(density) / density.sum(), sds)
    np.testing.assert_allclose(np.quantile(drawn**0.5, [0.25, 0.5, 0.75]), quartiles, rtol=0.03)


def test_the_seed_changes_no_prediction_of_an_observed_level(mixed):
    first, second = (ps.project(mixed, "x + (x | g)", n_draws=20, seed=seed) for seed in (1, 2))
    np.testing.assert_allclose(first.linpred(), second.linpred(), atol=1e-8)
    assert first.summary().loc["x", "mean"] != second.summary().loc["x", "mean"]


def test_without_groups_a_prediction_needs_no_grouping_column(mixed):
    proj = ps.project(mixed, "x + (x | g)", n_draws=20, seed=1)
    posterior = proj.idata["posterior"]
    found = proj.predict(pd.DataFrame({"x": [2.0]}), groups=False)
    np.testing.assert_allclose(found[..., 0], posterior["Intercept"] + 2 * posterior["x"])


@pytest.mark.parametrize("smooth", ["s(x)", "f + s(x, by=f)"])
def test_the_line_beside_a_smooth_is_the_curves_least_squares_slope(smooth):
    data = simulated(300).assign(x=lambda d: np.exp(d.x / 2))
    data["y"] = np.sin(2 * data.x) + data.x**2 + 0.1 * data.z
    rows = data[data.f == "a"] if "by" in smooth else data
    fit = ps.fit_mixed(f"y ~ {smooth}", data, method="REML")
    assert fit.coef["x"] == pytest.approx(np.polyfit(rows.x, fit.predict(rows), 1)[0])
    ref = conjugate_reference(f"y ~ {smooth}", data, n_draws=20, prior_sd=5)
    proj = ps.project(ref, ref.terms, seed=1)
    curve = proj.predict(rows).mean(["chain", "draw"])
    assert proj.summary().loc["x", "mean"] == pytest.approx(np.polyfit(rows.x, curve, 1)[0])


def test_an_exact_fit_is_converged_even_with_a_far_row():
    x = np.r_[np.linspace(0, 3, 149), 80]
    data = pd.DataFrame(
        {"x": x, "y": np.sin(2 * x) + 0.3 * np.random.default_rng(0).normal(size=150)}
    )
    ref = ps.fit_reference("y ~ s(x)", data, draws=100, seed=1)
    assert ps.project(as_outside_draws(ref), ref.terms, seed=1).n_unconverged == 0


def test_a_weight_counts_in_a_smooths_average_slope_as_repeated_rows_do():
    data = simulated(80).assign(y=lambda d: d.x**2 + 0.1 * d.z, w=lambda d: 1 + 4 * (d.x > 0))
    weighted = ps.fit_mixed("y ~ s(x)", data, method="REML", weights="w")
    repeated = ps.fit_mixed("y ~ s(x)", data.loc[data.index.repeat(data.w)], method="REML")
    assert weighted.coef["x"] == pytest.approx(repeated.coef["x"], rel=1e-4)
