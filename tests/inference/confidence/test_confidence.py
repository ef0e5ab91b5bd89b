import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import projsel as ps
from tests.references import simulated


def test_gaussian_data_give_the_truncated_t_law():
    data = simulated(40).assign(y=lambda d: d.y - 0.6 * d.x)
    result, ols = ps.confidence_distribution("y ~ x", data), smf.ols("y ~ x", data).fit()
    assert result.selected == ["x"]
    x, y = (data.x - data.x.mean()).to_numpy(), (data.y - data.y.mean()).to_numpy()
    t = stats.t.ppf((np.arange(400_000) + 0.5) / 400_000, 38)
    for theta in (0.0, 0.3, 0.9):
        total = np.sum((y - theta * x) ** 2)
        squares = total * 38 / (38 + t**2)
        slopes = theta + t * np.sqrt(squares / 38 / (x @ x))
        kept = 40 * np.log1p(slopes**2 * (x @ x) / squares) > 2
        assert result.cdf("x", theta) == pytest.approx(
            np.mean(slopes[kept] > ols.params.x), abs=1e-3
        )


def test_with_nothing_to_select_it_is_the_t_interval():
    data = simulated(20)
    table = ps.confidence_distribution("y ~ x + u", data, keep="x + u").summary(level=0.9)
    expected = smf.ols("y ~ x + u", data).fit()
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(0.1)[1:], atol=1e-3)
    np.testing.assert_allclose(table.p_value, expected.pvalues[1:], rtol=1e-3)
    assert (table.posi_upper > table.estimate).all()


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_discrete_data_agree_with_exact_enumeration(family):
    if family == "poisson":
        data = pd.DataFrame({"x": [0, 1, 2, 3, 4], "y": [1, 0, 2, 3, 5]})
    else:
        data = pd.DataFrame({"x": np.arange(12) % 6, "y": [0, 0, 1, 0, 1, 1, 0, 0, 0, 1, 1, 1]})
    values = range(12) if family == "poisson" else range(2)
    every = np.array(
        [y for y in itertools.product(values, repeat=len(data)) if sum(y) == data.y.sum()]
    )
    selector = ps.selectors.best_subset("y ~ x", data, family)
    every = every[[chosen == ("x",) for chosen in selector.select_many(every)]]
    t, observed = every @ data.x.to_numpy(), data.x @ data.y
    result = ps.confidence_distribution("y ~ x", data, family, n_samples=40_000, seed=1)
    assert result.diagnostics().delta["x"] == 0
    for theta in (0.0, 0.4, 1.0):
        weights = special.softmax(theta * t - special.gammaln(every + 1).sum(axis=1))
        assert result.cdf("x", theta) == pytest.approx(
            weights @ (0.5 + 0.5 * np.sign(t - observed)), abs=0.02
        )


@pytest.mark.parametrize(
    "family", ["poisson", "binomial", "gamma", "exponential", "inverse_gaussian"]
)
def test_a_strong_effect_gets_nearly_the_naive_interval(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(300), "z": rng.random(300), "n": 5})
    linpred = 1 + 3 * data.x + data.z
    data["y"] = {
        "poisson": rng.poisson(np.exp(linpred / 2)),
        "binomial": rng.binomial(5, special.expit(linpred - 3)),
        "gamma": rng.gamma(5, 1 / (5 * linpred)),
        "exponential": rng.exponential(1 / linpred),
        "inverse_gaussian": rng.wald(linpred**-0.5, 10),
    }[family]
    trials = "n" if family == "binomial" else None
    result = ps.confidence_distribution(
        "y ~ x + z", data, family, keep="z", targets="x", trials=trials, n_samples=2400, seed=1
    )
    row = result.summary(level=0.9).loc["x"]
    se = (row.naive_upper - row.naive_lower) / 3.3
    np.testing.assert_allclose(
        [row.lower, row.upper], [row.naive_lower, row.naive_upper], atol=0.5 * se
    )


def test_robust_curves_add_the_hc3_variance():
    data = simulated(200).assign(y=lambda d: d.y * np.exp(d.x / 2))
    plain, robust = (
        ps.confidence_distribution("y ~ x", data, keep="x", robust=r) for r in (False, True)
    )
    ols = smf.ols("y ~ x", data).fit()
    lengths = [np.ptp(each.summary().loc["x", ["lower", "upper"]]) for each in (plain, robust)]
    assert lengths[1] / lengths[0] == pytest.approx(np.hypot(1, ols.HC3_se.x / ols.bse.x), rel=0.02)
    assert robust.plot().get_xlabel() == "x"


def test_other_models_are_sent_elsewhere():
    with pytest.raises(ps.InputError, match="selective_inference"):
        ps.confidence_distribution("count ~ x + (1 | g)", simulated(), "poisson")
