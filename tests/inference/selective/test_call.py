"""Guards, workers and plots of ``selective_inference``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import projsel as ps

rng = np.random.default_rng(2)
DATA = pd.DataFrame({"x": rng.normal(size=60), "z": rng.normal(size=60), "g": np.arange(60) % 6})
DATA["y"] = 0.4 * DATA.x + np.sin(2 * DATA.z) + rng.normal(size=6)[DATA.g] + rng.normal(0, 0.5, 60)
X = DATA.x.to_numpy() - DATA.x.mean()


def slope(y):
    return X @ y / (X @ X)


@pytest.fixture(scope="module")
def fit():
    return ps.fit_mixed("y ~ x", DATA)


def test_a_random_select_is_refused(fit):
    noise, edge = np.random.default_rng(0), fit.coef["x"] - 0.3
    with pytest.raises(ps.InputError, match="not deterministic"):
        ps.selective_inference(fit, lambda y: noise.random())
    with pytest.raises(ps.InputError, match="not deterministic"):  # steady at the observed y
        ps.selective_inference(fit, lambda y: slope(y) > edge + 0.02 * noise.normal(), targets="x")


def test_an_exception_is_raised_with_where_it_happened(fit):
    def select(y):
        return 1 // int(slope(y) > 0)

    with pytest.raises(ZeroDivisionError) as caught:
        ps.selective_inference(fit, select, targets="x")
    assert "statistic of 'x'" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "wrap", [list, set, np.array, pd.Series, lambda a: {"chosen": [a, np.nan]}]
)
def test_select_may_return_containers_and_overwrite_its_argument(fit, wrap):
    def select(y):
        chosen = ["x"] if slope(y) > 0.1 else []
        y[:] = 0
        return wrap(chosen)

    found = ps.selective_inference(fit, select, targets="x", n_samples=30).truncation["x"]
    np.testing.assert_allclose(found, [[0.1, np.inf]], atol=1e-7)


@pytest.mark.parametrize("targets", ["x", None])
def test_workers_and_batches_do_not_change_the_result(targets):
    selector = ps.selectors.backward_elimination("y ~ x + z + (1 | g)", DATA)
    options = {"targets": targets, "n_samples": 80}
    expected = ps.selective_inference(selector.fit(), selector, n_jobs=1, **options).summary()
    with ThreadPoolExecutor(2) as pool:
        for select, where in [(selector, {"n_jobs": 2}), (selector.__call__, {"executor": pool})]:
            found = ps.selective_inference(selector.fit(), select, **where, **options).summary()
            pd.testing.assert_frame_equal(found, expected)


def test_the_seed_reproduces_the_sampler(fit):
    first = ps.selective_inference(fit, len, method="importance")
    again = ps.selective_inference(fit, len, method="importance", seed=first.seed)
    pd.testing.assert_frame_equal(first.summary(), again.summary())


def test_band_and_interval_plots():
    fit = ps.fit_mixed("y ~ x + s(z)", DATA)
    result = ps.selective_inference(fit, len, at={"s(z)": [1, -1, 0]}, n_samples=10)
    ax = result.plot(ax=Figure().add_subplot())
    assert ax.get_xlabel() == "z"
    drawn = next(line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_allclose(drawn.get_ydata(), result.summary().estimate.iloc[[1, 2, 0]])
    ax = ps.selective_inference(fit, len, n_samples=10).plot(ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Intercept", "x", "z"]


def test_warnings(fit):
    spanned = ps.fit_mixed("y ~ h + (1 | g)", DATA.assign(h=np.resize(list("ab"), 60)))
    with pytest.warns(ps.ProjselWarning, match="cannot test 'h'"):
        table = ps.selective_inference(spanned, len, targets="h", view="conditional").summary()
    assert table.loc["h"].isna().all()
    with pytest.warns(ps.ProjselWarning, match="The selector chose"):
        ps.selective_inference(fit, ps.selectors.best_subset("y ~ x + z", DATA, keep="z"))
    with pytest.warns(ps.ProjselWarning, match="effective samples"):
        ps.selective_inference(fit, len, method="importance", n_samples=10, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "z"}, "no coefficient or term 'z'"),
        ({"targets": ["x", "x"]}, "more than once"),
        ({"targets": []}, "nothing to test"),
        ({"targets": {"x": 1}}, "weight for each"),
        ({"targets": "(1 | g)[9]"}, "no level '9'"),
        ({"targets": "(1 | g)", "view": "marginal"}, "not a fixed effect"),
        ({"targets": "x", "shrink": False}, "conditional"),
        ({"at": {"x": [0]}}, "for smooths"),
        ({"sigma": -1}, "positive"),
        ({"sigma": [1, 2]}, "shape"),
        ({"sigma": 1, "variance": "model"}, "only one"),
        ({"sigma": {0: 1}, "sigma_by": "g"}, "no value"),
        ({"sigma_by": np.arange(60), "variance": "response"}, "Too little"),
        ({"group_covariance": {"g": -1}}, "semidefinite"),
        ({"view": "joint"}, "view"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.selective_inference(ps.fit_mixed("y ~ x + (1 | g)", DATA), len, **options)


def test_other_families_are_sent_elsewhere():
    with pytest.raises(ps.InputError, match="confidence_distribution"):
        ps.selective_inference(ps.fit_mixed("I(y > 0) ~ x", DATA, "bernoulli"), len)
