import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special, stats

import projsel as ps
from projsel.reference_models.compat import arviz
from tests.references import conjugate_reference, laplace_reference, simulated


def draws(values):
    return np.concatenate(values.to_numpy())


def test_a_gaussian_draw_projects_as_a_mixed_fit_to_its_mean(mixed):
    proj = ps.project(mixed, ["x", "(1 | g)", "(x | g)"], n_draws=3)
    for own, (place, draw) in zip(draws(proj.linpred()), enumerate(proj.draw_indices), strict=True):
        mean = draws(mixed.linpred())[draw]
        fit = ps.fit_mixed("y ~ x + (x | g)", mixed.data.assign(y=mean))
        np.testing.assert_allclose(own, fit.fitted, atol=0.02)
        posterior = proj.idata["posterior"].isel(chain=0, draw=place)
        assert float(posterior["sigma"]) ** 2 == pytest.approx(1 + fit.dispersion**2, rel=2e-3)


def test_a_cluster_projects_its_mean_response():
    ref = laplace_reference("yes ~ x + z + u", simulated(), "bernoulli")
    mean = special.expit(draws(ref.linpred())).mean(axis=0)
    glm = sm.GLM(mean, sm.add_constant(ref.data.x), sm.families.Binomial()).fit()
    np.testing.assert_allclose(
        ps.project(ref, "x", n_clusters=1).summary()["mean"], glm.params, atol=1e-4
    )
    assert ps.project(ref, "x", n_clusters=5, seed=1).draw_weights.sum() == pytest.approx(1)


def test_nominal_shrinkage_shrinks_group_effects_again():
    ref = laplace_reference("yes ~ x + u + (1 | g)", simulated(200, 50), "bernoulli", n_draws=20)
    spreads = [
        ps.project(ref, "x + (1 | g)", shrinkage=kind).summary().loc["sd(1|g)", "mean"]
        for kind in ("estimated", "nominal")
    ]
    assert spreads[1] < 0.6 * spreads[0]


def test_arviz_summarises_readable_names(mixed):
    table = arviz().summary(ps.project(mixed, "x + f + (x | g)", n_draws=40).idata, kind="stats")
    assert {"Intercept", "x", "f[b]", "sd(1|g)", "x|g[g3]", "sigma"} <= set(table.index)


def test_new_data_need_only_the_selected_columns_in_any_order(mixed):
    proj, rows = ps.project(mixed, "x + f + (x | g)", n_draws=10), [7, 3, 50]
    new = mixed.data.iloc[rows][["g", "f", "x"]]
    for frame in (
        new,
        pl.from_pandas(new),
        new.astype({"f": pd.CategoricalDtype(["c", "b", "a"])}),
    ):
        np.testing.assert_allclose(proj.linpred(frame), proj.linpred().isel(row=rows))
    with pytest.raises(ps.InputError, match="'f' has levels that the model has not seen: 'q'"):
        proj.predict(new.assign(f="q"))


def test_an_unseen_level_is_drawn_once_for_each_draw(mixed):
    proj = ps.project(mixed, ["(1 | g)"], n_draws=600)
    new, posterior = draws(proj.linpred({"g": ["new", "new", "other"]})), proj.idata["posterior"]
    standard = (new - draws(posterior["Intercept"])[:, None]) / draws(posterior["sd(1|g)"])[:, None]
    np.testing.assert_array_equal(new[:, 0], new[:, 1])
    # Each bound fails for correct draws about once in a million.
    assert stats.kstest(standard[:, [0, 2]].ravel(), "norm").pvalue > 1e-6
    assert abs(np.corrcoef(standard.T)[0, 2]) < 5 / np.sqrt(len(standard))


def test_trials_and_offsets_apply():
    data = simulated().assign(n=7, hits=lambda d: np.minimum(d["count"], 7))
    ref = laplace_reference("hits | trials(n) ~ x + offset(z)", data, "binomial")
    proj, new = (
        ps.project(ref, "x"),
        pd.DataFrame({"x": 0.0, "z": [0, 1], "n": [10, 20], "hits": 4}),
    )
    linpred = draws(proj.linpred(new))
    np.testing.assert_allclose(linpred[:, 1] - linpred[:, 0], 1)
    np.testing.assert_allclose(draws(proj.predict(new)), special.expit(linpred) * [10, 20])
    sampled = draws(proj.predict(new, kind="response", seed=1))
    np.testing.assert_allclose(sampled.mean(0), draws(proj.predict(new)).mean(0), atol=0.4)
    exact = np.log(stats.binom.pmf(4, [10, 20], special.expit(linpred)).mean(axis=0))
    np.testing.assert_allclose(proj.log_density(new), exact)


def test_smooths_extend_linearly_and_plot():
    ref = conjugate_reference("y ~ s(x, by=f) + s(z) + te(u, v, k=4) + (1 | g)", simulated())
    far = draws(ps.project(ref, "z + s(z)", n_draws=5).linpred({"z": [10.0, 20, 30]}))
    np.testing.assert_allclose(np.diff(far, 2), 0, atol=1e-8)
    proj = ps.project(ref, ref.terms, n_draws=20)
    assert [len(proj.plot_smooths()), len(proj.plot_group_effects())] == [5, 1]
    assert proj.plot()[0].get_title() == "Intercept"


def test_an_unknown_term_names_the_nearest(mixed):
    with pytest.raises(ps.InputError, match=r"Did you mean '\(1 \| g\)'"):
        ps.project(mixed, ["(1 | gg)"])


def test_without_an_intercept_a_second_factor_needs_the_first():
    ref = conjugate_reference("y ~ 0 + f + g", simulated())
    assert ps.select(ref, n_draws=20, seed=1).ranking == ["f", "g"]
    with pytest.warns(ps.ProjselWarning, match="first level to 'f'"):
        ps.project(ref, ["g"], n_draws=2)


def test_trials_of_new_rows_by_name_by_index_or_without_the_successes():
    data = simulated().assign(n=lambda d: 1 + d.index % 7, k=lambda d: d.yes)
    proj = ps.project(laplace_reference("cbind(k, n - k) ~ x", data, "binomial"), "x", n_draws=4)
    expected, backwards = proj.predict()[..., ::-1].to_numpy(), data[::-1]
    np.testing.assert_allclose(proj.predict(backwards[["x", "n"]]), expected)
    np.testing.assert_allclose(proj.predict(backwards[["x"]], trials=data.n), expected)
    renamed = backwards.rename(columns={"n": "m"})
    np.testing.assert_allclose(proj.predict(renamed, trials="m"), expected)
    np.testing.assert_allclose(proj.log_density(renamed, trials="m"), proj.log_density()[::-1])


def test_spanned_columns_are_named():
    ref = conjugate_reference("y ~ x + twice", simulated().assign(twice=lambda d: 2 * d.x))
    with pytest.warns(ps.ProjselWarning, match="span 'twice'"):
        ps.project(ref, ref.terms, n_draws=2)
