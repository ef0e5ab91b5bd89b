"""``infer`` reports the selected model as ``fit_mixed`` fits it, whatever the reference's draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import projsel as ps
from projsel.families import get_family
from projsel.inference.after_search.selected_model import selected_tests
from projsel.mixed import fit_layout
from tests.mixed.glmm_models import arguments, table_in_r

pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")  # the chains are short

SHORT = {"draws": 60, "tune": 60, "chains": 1, "seed": 1, "n_jobs": 1}
QUICK = {"n_clusters": 1, "n_draws": 10, "max_refits": 0, "validate_search": False, "n_jobs": 1}
Z = stats.norm.isf(0.025)


def infer_all_terms(reference, **options):
    return ps.select(reference, **QUICK).infer(len(reference.terms), n_jobs=1, **options)


def naive_errors(table):
    return (table.naive_upper - table.naive_lower) / (2 * Z)


def small_groups(family, dispersion):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) // 4})
    data["arm"] = data.g % 2
    linpred = 0.5 + 0.6 * data.x - 0.5 * data.arm + 0.9 * rng.normal(size=30)[data.g]
    sampled = get_family(family).for_response(tuple("012"), False, False)
    return data.assign(y=sampled.sample(rng, linpred.to_numpy(), np.array(dispersion), 1.0))


def test_bacteria_has_the_estimates_and_p_values_of_glmer():
    table = infer_all_terms(ps.fit_reference(**arguments("bacteria"), **SHORT)).summary()
    table, theirs = table.dropna(subset="estimate"), table_in_r("bacteria")[1:]
    np.testing.assert_allclose(table.estimate, theirs.estimate, atol=1e-3)
    np.testing.assert_allclose(table.naive_p_value, theirs.p_value, atol=1e-3)
    # Every search ends with all the terms, so conditioning on that changes nothing.
    np.testing.assert_allclose(table.p_value, table.naive_p_value, rtol=1e-6)
    np.testing.assert_allclose(table.lower, table.naive_lower, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "dispersion"),
    [
        ("poisson", np.nan),
        ("negative_binomial", 3.0),
        ("gamma", 3.0),
        ("student_t", [1.0, 4.0]),
        ("beta", 8.0),
        ("weibull", 1.3),
        ("cumulative", [-0.7, 0.7]),
        ("zero_inflated_poisson", 0.2),
        ("hurdle_negative_binomial", [3.0, 0.2]),
    ],
)
def test_the_naive_columns_are_fit_mixeds(family, dispersion):
    data, formula = small_groups(family, dispersion), "y ~ x + arm + (1 | g)"
    if family == "weibull":
        data = data.assign(y=np.minimum(data.y, 4), event=data.y < 4)
        formula = formula.replace("y", "Surv(y, event)")
    names = ["x", "arm"]
    table = infer_all_terms(
        ps.fit_reference(formula, data, family, **SHORT), targets=names
    ).summary()
    fit = ps.fit_mixed(formula, data, family).summary().loc[names]
    np.testing.assert_allclose(table.estimate, fit.estimate, rtol=1e-8)
    np.testing.assert_allclose(naive_errors(table), fit.se, rtol=1e-8)
    assert (table.upper - table.lower >= (1 - 1e-8) * 2 * Z * fit.se).all()


def test_a_noisier_reference_widens_only_the_selective_interval():
    data = small_groups("gaussian", 1.0)
    reference = ps.fit_reference("y ~ x + arm", data, **SHORT)._reference
    theirs = smf.ols("y ~ x + arm", data).fit()
    noisy = replace(reference, dispersion=np.full(reference.n_draws, 2 * theirs.scale**0.5))
    table = infer_all_terms(ps.ReferenceModel(noisy)).summary()
    np.testing.assert_allclose(table[["naive_lower", "naive_upper"]], theirs.conf_int()[1:])
    np.testing.assert_allclose(
        table.upper - table.estimate, 2 * (table.naive_upper - table.estimate)
    )


def test_a_noisier_reference_leaves_the_reml_estimates():
    data, formula = small_groups("gaussian", 1.0), "y ~ x + arm + (1 | g)"
    reference = ps.fit_reference(formula, data, **SHORT)._reference
    noisy = replace(reference, dispersion=np.full(reference.n_draws, 3.0))
    lines = selected_tests(noisy, reference.design.labels, ["x", "(1 | g)[3]"]).lines
    fit = ps.fit_mixed(formula, data, method="REML")
    assert lines["x"].law.observed == pytest.approx(fit.coef["x"])
    assert lines["(1 | g)[3]"].law.observed == pytest.approx(fit.group_effects["g"].Intercept["3"])


def test_a_refit_along_a_line_moves_the_estimate_by_that_distance():
    reference = ps.fit_reference(**arguments("bacteria"), **SHORT)._reference
    tests = selected_tests(reference, reference.design.labels, "trt[placebo]")
    line, layout = tests.lines["trt[placebo]"], tests.model.layout
    # The moved response has at η the likelihood that the data have at η less the shift.
    problem = replace(layout.problem, offset=-0.8 * line.direction)
    refit = fit_layout(replace(layout, problem=problem), reference.design.observations.y)
    assert refit.coef["trt[placebo]"] == pytest.approx(line.law.observed + 0.8, abs=1e-4)


def test_a_smooth_at_points_is_the_fits_curve():
    data, formula = small_groups("bernoulli", np.nan), "y ~ s(x) + (1 | g)"
    reference = ps.fit_reference(formula, data, "bernoulli", **SHORT)._reference
    lines = selected_tests(reference, reference.design.labels, None, {"s(x)": [-1.0, 1.0]}).lines
    fit = ps.fit_mixed(formula, data, "bernoulli")
    curve = fit.linpred({"x": [-1.0, 1.0]}, groups=False) - fit.linpred(groups=False).mean()
    np.testing.assert_allclose([line.law.observed for line in lines.values()], curve, atol=1e-8)


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize("view", ["marginal", "conditional"])
def test_selective_inference_has_its_fits_estimates(method, view):
    fit = ps.fit_mixed("y ~ s(x) + arm + (1 | g)", small_groups("gaussian", 1.0), method=method)
    result = ps.selective_inference(fit, len, targets=["x", "arm"], view=view, n_samples=10)
    np.testing.assert_allclose(result.summary().estimate, fit.coef[["x", "arm"]], rtol=1e-6)
