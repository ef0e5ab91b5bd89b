"""``fit_mixed`` in the families beyond the GLM's; family_models.py makes R's numbers."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import projsel as ps
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.mixed.categories import fit_categories
from tests.mixed.family_models import HERE, MODELS, load

EXPECTED = json.loads((HERE / "family_fits.json").read_text())["fits"]


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name):
    model, theirs = MODELS[name], EXPECTED[name]
    fit = ps.fit_mixed(
        model.formula, load(model.data), model.family, link=model.link, weights=model.weights
    )
    table = fit.summary()
    assert fit.converged
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=0.002)
    assert ((table.estimate - theirs["estimate"]) / table.se).abs().max() < 0.01
    np.testing.assert_allclose(table.se, theirs["se"], rtol=0.002 if "|" in model.formula else 0.02)


def simulated(family, dispersion, n=300):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"x": rng.uniform(-2, 2, n), "g": np.arange(n) % 15, "w": rng.integers(0, 3, n)}
    )
    data["eta"] = np.sin(2 * data.x) + 0.5 + rng.normal(0, 0.4, 15)[data.g]
    own = ps.families.get_family(family).for_response(tuple("0123"), False, False)
    return data.assign(y=own.sample(rng, data.eta.to_numpy(), np.array(dispersion), 1.0))


@pytest.mark.parametrize(
    ("family", "dispersion"),
    [
        ("cumulative", [-0.5, 0.5, 1.5]),
        ("student_t", [0.5, 3.0]),
        ("beta", 10.0),
        ("lognormal", 0.5),
        ("weibull", 2.0),
        ("zero_inflated_poisson", 0.2),
        ("zero_inflated_negative_binomial", [4.0, 0.2]),
        ("hurdle_poisson", 0.2),
        ("hurdle_negative_binomial", [4.0, 0.2]),
    ],
)
def test_smooths_group_terms_and_weights(family, dispersion):
    data, formula = simulated(family, dispersion), "y ~ s(x) + (1 | g)"
    fit = ps.fit_mixed(formula, data, family, weights="w")
    assert fit.converged
    assert np.corrcoef(fit.linpred(), data.eta)[0, 1] > 0.8
    np.testing.assert_allclose(fit.predict(data), fit.fitted)
    assert np.isfinite([fit.caic, fit.aic, *fit.summary().se]).all()
    line = "y ~ x + (1 | g)"  # a smooth's basis would depend on the rows
    weighted = ps.fit_mixed(line, data, family, weights="w")
    repeated = ps.fit_mixed(line, data.loc[data.index.repeat(data.w)], family)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-5)


def test_a_censored_mixed_model_against_quadrature():
    data = simulated("weibull", 2.0).assign(event=lambda d: d.y < 3, y=lambda d: d.y.clip(upper=3))
    fit = ps.fit_mixed("Surv(y, event) ~ x + (1 | g)", data, "weibull")
    nodes, masses = special.roots_hermitenorm(150)

    def loglik(p):
        eta = p[0] + p[1] * data.x.to_numpy() + np.exp(p[2]) * nodes[:, None]
        law = stats.weibull_min(np.exp(p[3]), scale=np.exp(eta))
        rows = np.where(data.event, law.logpdf(data.y), law.logsf(data.y)) @ np.eye(15)[data.g]
        return special.logsumexp(rows, axis=0, b=masses[:, None] / masses.sum()).sum()

    ours = [*fit.coef, 0.5 * np.log(fit.group_covariance["g"].iloc[0, 0]), np.log(fit.dispersion)]
    best = optimize.minimize(lambda p: -loglik(p), ours, tol=1e-2)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.1)
    np.testing.assert_allclose(ours, best.x, atol=0.02)


@pytest.mark.parametrize("family", ["student_t", "weibull", "lognormal"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(family, unit):
    data, formula = simulated("weibull", 2.0, 90), "y ~ x + (1 | g)"
    plain, scaled = (ps.fit_mixed(formula, data.assign(y=data.y * k), family) for k in (1, unit))
    assert scaled.loglik + 90 * np.log(unit) == pytest.approx(plain.loglik, abs=1e-4)


def test_an_ordinal_fit_speaks_in_the_users_labels():
    words = ["none", "some", "much", "all"]
    data = simulated("cumulative", [-0.5, 0.5, 1.5])
    data["y"] = pd.Categorical.from_codes(data.y.astype(int), words, ordered=True)
    fit = ps.fit_mixed("y ~ x + (1 | g)", data, "cumulative")
    names = ["threshold[none|some]", "threshold[some|much]", "threshold[much|all]"]
    assert list(fit.summary().index) == ["x", *names]
    new = pd.DataFrame({"x": [0.3]})
    chances = fit.predict(new, groups=False, kind="probability")
    assert list(chances.columns) == words
    assert fit.linpred(new, groups=False) == pytest.approx(0.3 * fit.coef["x"])
    below = special.expit(fit.parameters - 0.3 * fit.coef["x"])
    np.testing.assert_allclose(chances.cumsum(axis=1).iloc[0, :3], below)


def test_two_ordered_levels_are_a_logistic_regression():
    data = simulated("bernoulli", np.nan)
    ordinal, binary = (
        ps.fit_mixed("y ~ x + (1 | g)", data, f) for f in ("cumulative", "bernoulli")
    )
    assert ordinal.loglik == pytest.approx(binary.loglik, abs=1e-5)
    assert ordinal.parameters.iloc[0] == pytest.approx(-binary.coef["Intercept"], abs=1e-3)


def test_the_categorical_fit_against_statsmodels():
    data = load("carData-BEPS")
    layout = lay_out(build_design("vote ~ age + Blair + Europe", data, "categorical"))
    ours = fit_categories(layout)
    theirs = sm.MNLogit(data.vote, sm.add_constant(data[["age", "Blair", "Europe"]])).fit(disp=0)
    assert ours.converged
    np.testing.assert_allclose(
        layout.fixed_to_data_scale @ ours.coefficients.T, theirs.params, atol=1e-6
    )


def test_the_summary_names_the_level_that_counts_as_one():
    data = simulated("bernoulli", np.nan).assign(y=lambda d: np.where(d.y, "ill", "well"))
    assert "'well' counts as 1" in repr(ps.fit_mixed("y ~ x", data, "bernoulli"))


def test_an_inverse_link_gives_no_negative_mean_in_silence():
    data = pd.DataFrame({"x": np.linspace(0, 1, 40)})
    data["y"] = np.random.default_rng(0).gamma(20, 1 / (2 - data.x) / 20)
    fit = ps.fit_mixed("y ~ x", data, "gamma", link="inverse")
    with pytest.warns(ps.ProjselWarning, match="no valid mean for 1 of 2"):
        assert np.isnan(fit.predict({"x": [0.5, 9.0]})).tolist() == [False, True]


def test_a_row_of_weight_zero_may_lie_outside_the_links_range():
    data = pd.DataFrame({"x": np.r_[np.linspace(0, 1, 40), 9.0]})
    data["y"] = np.random.default_rng(0).gamma(20, 1 / np.maximum(2 - data.x, 0.5) / 20)
    whole = ps.fit_mixed("y ~ x", data, "gamma", link="inverse", weights=(data.x < 2) * 1.0)
    part = ps.fit_mixed("y ~ x", data[:40], "gamma", link="inverse")
    np.testing.assert_allclose(whole.coef, part.coef, atol=1e-6)
    assert whole.loglik == pytest.approx(part.loglik)


def test_precise_times_in_small_groups_that_differ_widely():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=150), "g": np.arange(150) % 50})
    data["y"] = np.exp(data.x + 2 * rng.normal(size=50)[data.g]) * rng.weibull(15, 150)
    fit = ps.fit_mixed("y ~ x + (1 | g)", data, "weibull")
    assert fit.converged
    assert fit.dispersion == pytest.approx(15, rel=0.2)


def test_pairs_of_counts_with_extra_zeros():
    """A pair's integrand can have a flat top, where the observed curvature gives no optimum."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=160), "g": np.arange(160) // 2})
    eta = 1 + 0.5 * data.x + 1.2 * rng.normal(size=160)[data.g]
    data["y"] = rng.poisson(np.exp(eta)) * (rng.uniform(size=160) > 0.3)
    fit = ps.fit_mixed("y ~ x + (1 | g)", data, "zero_inflated_poisson")
    assert fit.converged
    assert fit.dispersion == pytest.approx(0.3, abs=0.1)
