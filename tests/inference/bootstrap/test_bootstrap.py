import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import projsel as ps
from projsel.inference.bootstrap.mixing import intersection_closure
from tests.references import simulated

FORMULA, AT = "y ~ x + z + u + v", {"x": 1.0, "z": 0.5, "u": 2.0, "v": -1.0}


def test_with_one_model_it_is_the_ordinary_interval():
    data = simulated(300)
    result = ps.mixed_bootstrap(
        FORMULA, data, at=AT, candidates=[FORMULA], n_samples=20_000, seed=1
    )
    ols, row = smf.ols(FORMULA, data).fit(), result.summary().iloc[0]
    expected = ols.get_prediction(pd.DataFrame([AT])).summary_frame().iloc[0]
    assert row.estimate == pytest.approx(expected["mean"])
    for kind in ("", "quantile_", "naive_"):
        assert row[f"{kind}lower"] == pytest.approx(
            expected.mean_ci_lower, abs=0.08 * expected.mean_se
        )
    np.testing.assert_allclose(result.summary().estimate[1:], ols.params)


def test_bic_weights_have_no_half():
    data = simulated()
    weights = ps.mixed_bootstrap(FORMULA, data, seed=1).mixing_weights.weight
    first, second = (smf.ols(formula, data).fit().bic for formula in weights.index[:2])
    assert weights.iloc[1] / weights.iloc[0] == pytest.approx(np.exp(first - second))


def test_the_closure_holds_every_intersection():
    found = intersection_closure([("a", "b"), ("b", "c"), ("a", "c")])
    assert set(found) == {(), ("a",), ("b",), ("c",), ("a", "b"), ("b", "c"), ("a", "c")}


def test_a_selector_that_never_moves_is_its_own_stationary_law():
    result = ps.mixed_bootstrap(
        FORMULA, simulated(), selector=lambda y: ["x"], mixing="stationary", n_samples=50
    )
    assert result.mixing_weights.weight.to_dict() == {"y ~ x": 1.0}


def test_averaging_weights():
    data = simulated()
    result = ps.mixed_bootstrap(
        FORMULA, data, selector=lambda y: {("x",): 0.25, ("x", "z"): 0.75}, n_samples=50
    )
    slopes = [smf.ols(formula, data).fit().params.x for formula in ("y ~ x", "y ~ x + z")]
    assert result.summary().estimate["x"] == pytest.approx(np.dot([0.25, 0.75], slopes))
    assert ps.mixed_bootstrap(FORMULA, data, selector="aic_weights").plot_distribution("u")


@pytest.mark.parametrize("selector", ["aic", "bic", "lasso"])
def test_a_seed_fixes_the_result_whatever_the_workers(selector):
    options = {"at": AT, "selector": selector, "mixing": "stationary", "n_samples": 4000, "seed": 1}
    pd.testing.assert_frame_equal(
        *(ps.mixed_bootstrap(FORMULA, simulated(), n_jobs=n, **options).summary() for n in (1, 3))
    )


def test_other_models_are_sent_elsewhere():
    with pytest.raises(ps.InputError, match="post_caic"):
        ps.mixed_bootstrap("y ~ x + (1 | g)", simulated())


def test_a_coefficient_that_is_out_holds_the_largest_models_interval():
    data = simulated(300)
    result = ps.mixed_bootstrap(FORMULA, data, selector="bic", seed=1)
    ols, row = smf.ols(FORMULA, data).fit(), result.summary().loc["u"]
    assert "u" not in result.selected
    assert max(row.lower, row.quantile_lower) <= ols.params.u - 1.959 * ols.bse.u
    assert min(row.upper, row.quantile_upper) >= ols.params.u + 1.959 * ols.bse.u


def test_a_function_is_held_to_keep_and_candidates():
    options = {"selector": lambda y: ["x"], "n_samples": 20}
    assert ps.mixed_bootstrap(FORMULA, simulated(), keep="z", **options).selected == ["x", "z"]
    with pytest.raises(ps.InputError, match="not in candidates"):
        ps.mixed_bootstrap(FORMULA, simulated(), candidates=["z", "u"], **options)
    with pytest.raises(ps.InputError, match="labels of terms"):
        ps.mixed_bootstrap(FORMULA, simulated(), selector=lambda y: True)


def test_only_what_collinearity_leaves_open_is_undefined():
    data, at = simulated().assign(s=lambda d: d.x + d.u), {"x": 1, "u": 1, "z": 0, "s": [2, 3]}
    with pytest.warns(ps.ProjselWarning, match="Collinear"):
        table = ps.mixed_bootstrap("y ~ x + u + s + z", data, at=at, seed=1).summary()
    assert list(table.index[table.lower.isna()]) == ["mean[1]", "x", "u", "s"]
