"""``selective_inference`` where the truncation set is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import projsel as ps
from projsel.inference.selective.laws import StatisticLaw
from projsel.inference.selective.masses import log_chi_mass
from projsel.inference.selective.scan import one_at_a_time, scan_line

INF = np.inf
X = np.linspace(-1, 1, 30) / np.linalg.norm(np.linspace(-1, 1, 30))  # so the estimate is its z
CASES = [
    (2.3, [(-INF, -1.96), (1.96, INF)]),
    (1.97, [(-INF, -1.96), (1.96, INF)]),
    (1.1, [(1.0, INF)]),
    (2.001, [(1.998, 2.002)]),
    (3.0, [(-3.004, -2.997), (2.997, 3.004)]),
    (0.7, [(-4.0, -2.5), (-0.2, 1.0), (3.0, 3.5)]),
    (40.0, [(39.9, INF)]),
    (40.0, [(-INF, -39.95), (39.95, INF)]),
    (12.0, [(5.0, 5.5), (11.0, 14.0)]),
]


def infer(z, intervals, sign=1, **options):
    noise = np.cos(np.arange(30.0))
    y = sign * (noise + (z - X @ noise) * X)
    fit = ps.fit_mixed("y ~ x", pd.DataFrame({"x": X, "y": y}))

    def select(y):
        return any(lower < sign * X @ y < upper for lower, upper in intervals)

    return ps.selective_inference(fit, select, targets=["x"], sigma=1.0, **options)


def cdf(z, intervals, mean):
    def mass(lower, upper):
        lower, upper = sorted([lower - mean, upper - mean])
        lower, upper = (-upper, -lower) if lower > 0 else (lower, upper)
        high, low = special.log_ndtr(upper), special.log_ndtr(lower)
        return high + np.log(-np.expm1(low - high))

    below = special.logsumexp([mass(a, min(b, z)) for a, b in intervals if a < z])
    return np.exp(below - special.logsumexp([mass(a, b) for a, b in intervals]))


def closed_form(z, intervals):
    def end(share):
        return optimize.brentq(lambda mean: cdf(z, intervals, mean) - share, -1e4, 1e4)

    share = cdf(z, intervals, 0.0)
    return {"p_value": 2 * min(share, 1 - share), "lower": end(0.975), "upper": end(0.025)}


@pytest.mark.parametrize(("z", "intervals"), CASES)
def test_truncated_normal(z, intervals):
    result = infer(z, intervals)
    row = result.summary().loc["x"]
    np.testing.assert_allclose(result.truncation["x"], intervals, atol=1e-6)
    for column, expected in closed_form(z, intervals).items():
        assert row[column] == pytest.approx(expected, abs=1e-3 if column != "p_value" else 1e-6)
    assert row.naive_p_value == pytest.approx(2 * stats.norm.sf(z))
    assert row.naive_upper == pytest.approx(z + stats.norm.ppf(0.975))


@pytest.mark.parametrize("method", ["scan", "importance"])
def test_negating_y_negates_the_interval(method):
    plain, negated = (infer(*CASES[5], s, method=method, seed=1).summary() for s in (1, -1))
    np.testing.assert_allclose(negated[["lower", "upper"]], -plain[["upper", "lower"]], atol=1e-6)
    np.testing.assert_allclose(negated.p_value, plain.p_value, atol=1e-7)


@pytest.mark.parametrize(("z", "intervals"), [CASES[0], CASES[5], CASES[6], CASES[8]])
def test_the_importance_sampler_agrees(z, intervals):
    result = infer(z, intervals, method="importance", n_samples=5000, seed=0)
    row, expected = result.summary().loc["x"], closed_form(z, intervals)
    assert row.p_value == pytest.approx(expected["p_value"], rel=0.05, abs=1e-12)
    width = expected["upper"] - expected["lower"]
    assert row.lower == pytest.approx(expected["lower"], abs=0.03 * width)
    assert row.upper == pytest.approx(expected["upper"], abs=0.03 * width)
    found = result.diagnostics().loc["x"]
    assert 20 < found.effective_size < found.n_accepted == len(result.samples["x"])


def test_a_p_value_that_underflows_has_a_logarithm():
    log_p = infer(40.0, [(-INF, INF)]).diagnostics().log_p_value["x"]
    assert log_p == pytest.approx(np.log(2) + special.log_ndtr(-40))


def test_a_selection_that_fixes_the_statistic_gives_an_unbounded_interval():
    with pytest.warns(ps.ProjselWarning, match="slightest change"):
        row = infer(2.0, [(2 - 1e-13, 2 + 1e-13)]).summary().loc["x"]
    assert (row.lower, row.upper, row.p_value) == (-INF, INF, 1.0)


@pytest.mark.parametrize("method", ["scan", "importance"])
def test_truncated_chi(method):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=40), "f": np.resize(list("abcd"), 40)})
    data["y"] = rng.normal(size=40) + (data.f == "a")
    small = np.column_stack([np.ones(40), data.x])
    large = np.column_stack([data.x, pd.get_dummies(data.f).to_numpy(float)])
    projection = large @ np.linalg.pinv(large) - small @ np.linalg.pinv(small)
    t = np.linalg.norm(projection @ data.y) / 1.5
    intervals = np.array([(0.2 * t, 0.4 * t), (0.9 * t, 1.5 * t)])

    def select(y):
        return any(a < np.linalg.norm(projection @ y) / 1.5 < b for a, b in intervals)

    options = {"method": method, "n_samples": 2000, "seed": 0}
    fit = ps.fit_mixed("y ~ x + f", data)
    row = ps.selective_inference(fit, select, targets="f", sigma=1.5, **options).summary().loc["f"]
    law = stats.chi(3)
    expected = (law.cdf(1.5 * t) - law.cdf(t)) / np.diff(law.cdf(intervals)).sum()
    assert row.p_value == pytest.approx(expected, abs=1e-6 if method == "scan" else 0.01)
    assert (row.statistic, row.df, row.naive_p_value) == pytest.approx((t, 3, law.sf(t)))


@pytest.mark.parametrize(
    ("lower", "upper", "df"), [(60, 61, 3), (70, 70.01, 900), (1, 2, 900), (2, 2 + 1e-7, 1)]
)
def test_chi_masses_far_in_the_tails(lower, upper, df):
    def log_density(t):
        return (df - 1) * np.log(t) - t**2 / 2 - (df / 2 - 1) * np.log(2) - special.gammaln(df / 2)

    top = max(log_density(lower), log_density(upper))
    area = integrate.quad(lambda t: np.exp(log_density(t) - top), lower, upper)[0]
    assert log_chi_mass(lower, upper, df) == pytest.approx(top + np.log(area), abs=1e-6)


def test_a_scan_keeps_to_its_budget():
    asked = []
    inside = one_at_a_time(lambda t: asked.append(t) or abs(t) > 2)
    law = scan_line(inside, StatisticLaw(observed=2.5), n_points=20, max_evaluations=36)
    assert len(asked) == law.n_evaluations <= 36
    np.testing.assert_allclose(law.intervals, [(-INF, -2), (2, INF)], atol=0.01)
