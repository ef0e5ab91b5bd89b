import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import projsel as ps
from projsel.design import build_design
from projsel.plots.checks import survival_estimate
from projsel.plots.comparable import changed_terms
from tests.references import conjugate_reference, laplace_reference, simulated


def curves(ax, style):
    return [line.get_xydata() for line in ax.lines if line.get_linestyle() == style]


def test_an_effect_is_the_average_prediction_beside_the_reference():
    data = simulated()
    ref = laplace_reference("yes ~ x + z + u", data, "bernoulli")
    proj = ps.project(ref, ["x", "z"], n_draws=50)
    axes = proj.plot_effects()
    assert [ax.get_xlabel() for ax in axes] == ["x", "z"]
    (ours,), (theirs,) = curves(axes[0], "-"), curves(axes[0], "--")
    coefficients = np.linalg.lstsq(
        np.c_[np.ones(120), data[["x", "z", "u"]]], ref.linpred().values[0].T
    )[0]
    for (x, value), (_, other) in zip(ours[::13], theirs[::13], strict=True):
        assert value == pytest.approx(float(proj.predict(data.assign(x=x)).mean()))
        columns = np.c_[np.ones(120), np.full(120, x), data[["z", "u"]]]
        by_draw = special.expit(columns @ coefficients).mean(axis=0)
        # The curve averages at least 50 of the reference's draws.
        assert other == pytest.approx(by_draw.mean(), abs=5 * by_draw.std() / np.sqrt(50))


@pytest.mark.parametrize("kept", ["arm", "arm + (1 | g)", "arm + u", "arm + s(u)"])
@pytest.mark.parametrize(("family", "mean"), [("poisson", np.exp), ("bernoulli", special.expit)])
def test_a_balanced_treatment_has_the_same_average_in_both_models(family, mean, kept):
    """Under a canonical link a projection keeps each arm's mean, whatever it leaves out."""
    rng, g, arm = np.random.default_rng(0), np.arange(96) // 4, np.arange(96) % 2
    u = np.repeat(rng.normal(size=48), 2)
    data = pd.DataFrame({"y": rng.integers(2, size=96), "arm": arm, "u": u, "g": g})
    untreated = 1 + 0.9 * u + rng.normal(size=24)[g] + 0.1 * rng.normal(size=(20, 1))
    formula = "y ~ arm + s(u) + (1 | g)"
    ref = ps.ReferenceModel.from_draws(formula, data, family, untreated - 0.5 * arm)
    (ax,) = ps.project(ref, kept).plot_effects(predictors="arm")
    ours, theirs = (line.get_ydata() for line in ax.lines)
    expected = [mean(untreated).mean(), mean(untreated - 0.5).mean()]
    np.testing.assert_allclose([ours, theirs], [expected, expected], rtol=1e-4)


def test_a_curve_keeps_each_rows_group_effects_and_slopes():
    data = simulated()
    proj = ps.project(laplace_reference("count ~ x + z + (x | g)", data, "poisson"), "x + (x | g)")
    (curve,) = curves(proj.plot_effects()[0], "-")
    for x, value in curve[::13]:
        assert value == pytest.approx(float(proj.predict(data.assign(x=x)).mean()))


def test_rows_stay_in_their_groups_when_the_grouping_column_is_varied():
    data = simulated().assign(year=np.arange(120) % 10)
    proj = ps.project(conjugate_reference("y ~ year + (1 | year)", data), "year + (1 | year)")
    (curve,) = curves(proj.plot_effects()[0], "-")
    slope = float(proj.idata["posterior"]["year"].mean())
    expected = float(proj.predict().mean()) + slope * (curve[:, 0] - data.year.mean())
    np.testing.assert_allclose(curve[:, 1], expected, atol=1e-9)


def test_a_curve_stops_short_of_an_inverse_links_pole():
    data = pd.DataFrame({"y": [1.0, 2, 3], "x": [0, 1, 0], "z": [0, 0, 1]})
    linpred = np.tile(1 - 0.8 * data.x - 0.6 * data.z, (20, 1))  # -0.4 at x = z = 1
    ref = ps.ReferenceModel.from_draws("y ~ x + z", data, "gamma", linpred, 5.0, link="inverse")
    (ax,) = ps.project(ref, ref.terms).plot_effects(predictors="x")
    expected = np.mean(1 / np.array([[1, 1, 0.4], [0.2, 0.2, 0.1]]), axis=1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [expected] * 2, rtol=1e-5)


def test_an_interaction_has_a_curve_for_each_level_within_its_own_range():
    data = simulated().assign(w=lambda d: np.exp(d.x))
    ref = conjugate_reference("y ~ log(w) * f + (1 | g)", data)
    (ax,) = ps.project(ref, ref.terms, n_draws=20).plot_effects(predictors="w")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    ends = [curve[[0, -1], 0] for curve in curves(ax, "-")]
    np.testing.assert_allclose(ends, data.groupby("f").w.agg(["min", "max"]))


def test_effects_name_what_cannot_be_drawn(mixed):
    with pytest.raises(ps.InputError, match="no predictor 'zz'"):
        ps.project(mixed, "z", n_draws=5).plot_effects(predictors=["zz"])
    with pytest.raises(ps.InputError, match="no predictors"):
        ps.project(mixed, "(1 | g)", n_draws=5).plot_effects()


def test_the_predictive_check_counts_every_row_and_shows_excess_zeros():
    data = simulated().assign(count=lambda d: (d["count"] + 4) * (d.index % 3 > 0))
    proj = ps.project(laplace_reference("count ~ u", data, "poisson"), "u", n_draws=100)
    ax = proj.plot_predictive(seed=1)
    observed, zeros = ax.lines[0].get_ydata(), ax.patches[0]
    assert [observed.sum(), observed[0]] == [120, 40]
    assert zeros.get_y() + zeros.get_height() < 15


@pytest.mark.parametrize(
    ("formula", "kept", "changed"),
    [
        ("y ~ x + z", ["x"], {"Intercept"}),
        ("y ~ x + center(z)", ["x"], set()),
        ("y ~ x * f + u", ["x", "f", "u"], {"Intercept", "x", "f"}),
        ("y ~ center(x) * center(z)", ["center(x)"], {"Intercept"}),
        ("y ~ x + I(x^2)", ["x"], {"Intercept", "x"}),
        ("y ~ s(x) + (1 | g)", ["x", "(1 | g)"], set()),
        ("y ~ x + (x | g)", ["x", "(1 | g)"], {"(1 | g)"}),
        ("y ~ center(size) + (1 | g)", ["(1 | g)"], {"(1 | g)"}),
        ("y ~ (1 | half) + (1 | g)", ["(1 | g)"], {"(1 | g)"}),
        ("y ~ (1 | f) + (1 | g)", ["(1 | g)"], set()),
    ],
)
def test_parameters_whose_meaning_changes(formula, kept, changed):
    data = simulated().assign(size=np.arange(120) % 10, half=np.arange(120) % 2)
    assert {t.label for t in changed_terms(build_design(formula, data), kept)} == changed


def test_only_parameters_that_mean_the_same_are_compared():
    ref = conjugate_reference("y ~ x * f + z + (x | g)", simulated())
    axes = ps.project(ref, "x + z + (1 | g)", n_draws=30).plot()
    compared = {ax.get_title() for ax in axes if len(ax.lines) == 2}
    assert compared == {"z", "sigma"}


def test_the_extremes_of_many_groups_are_named():
    data = simulated(240, 60)
    data["y"] += 6.0 * (data.g == "g17") - 6.0 * (data.g == "g42")
    ref = conjugate_reference("y ~ x + z + (1 | g)", data)
    (ax,) = ps.project(ref, ref.terms, n_draws=20).plot_group_effects()
    assert [text.get_text() for text in ax.texts[:2]] == ["g42", "g17"]


def test_the_survival_curve_is_kaplan_and_meiers_under_right_or_left_censoring():
    rng = np.random.default_rng(1)
    times, censored = rng.exponential(10, 80).round(), rng.uniform(size=80) < 0.4
    expected = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf
    at, shares = survival_estimate(np.c_[times, np.where(censored, np.inf, times)], np.ones(80))
    np.testing.assert_allclose(shares, expected.evaluate(at), atol=1e-5)
    mirrored = np.c_[np.where(censored, -np.inf, -times), -times - 0.5 * censored]
    at, shares = survival_estimate(mirrored, np.ones(80))
    np.testing.assert_allclose(1 - shares, expected.evaluate(-at - 0.25), atol=1e-5)


def test_a_latent_familys_columns_reach_its_plots():
    data = simulated().assign(exposure=3.0)
    family = ps.Latent(
        lambda y, linpred: -((y - linpred) ** 2),
        mean=lambda linpred, exposure: linpred * exposure,
        sample=lambda rng, linpred, exposure: rng.normal(linpred * exposure),
        columns=["exposure"],
    )
    ref = ps.ReferenceModel.from_draws("y ~ x", data, family, np.tile(2 * data.x, (20, 1)))
    proj = ps.project(ref, "x")
    (curve,) = curves(proj.plot_effects()[0], "-")
    np.testing.assert_allclose(curve[:, 1], 6 * curve[:, 0], atol=1e-6)
    assert proj.plot_predictive().lines[0].get_ydata().sum() == 120
