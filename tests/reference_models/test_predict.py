"""A reference's own predictions."""

import numpy as np
import pytest
from scipy.special import expit

import projsel as ps
from tests.reference_models.sample import make_data, quick_fit

DATA = make_data(60)
NEW = {"x": [-1.0, 2.0], "g": [3, 99], "e": [1.0, 2.0]}


@pytest.fixture(scope="module")
def ref():
    return quick_fit("count ~ x + (1 | g) + offset(log(e))", DATA, "poisson", draws=2000)


def population(ref):
    posterior = ref.idata["posterior"]
    slope, intercept = posterior["x"].values[..., None], posterior["Intercept"].values[..., None]
    return intercept + slope * NEW["x"] + np.log(NEW["e"])


def test_known_and_new_levels(ref):
    posterior, effects = ref.idata["posterior"], ref.linpred(NEW) - population(ref)
    np.testing.assert_allclose(effects[..., 0], posterior["1|g"].sel(g_level="3"), atol=1e-12)
    assert float((effects[..., 1] / posterior["sd(1|g)"]).std()) == pytest.approx(1, abs=0.12)
    np.testing.assert_allclose(ref.predict(NEW), np.exp(ref.linpred(NEW)))
    np.testing.assert_allclose(ref.predict(DATA), ref.predict())
    assert not ref.linpred(NEW, seed=2).equals(ref.linpred(NEW))


def test_without_groups_their_column_is_not_needed(ref):
    found = ref.predict({"x": NEW["x"], "e": NEW["e"]}, groups=False)
    np.testing.assert_allclose(found, np.exp(population(ref)))
    with pytest.raises(ps.InputError, match="groups must be"):
        ref.predict(groups="g")


def test_outside_draws_predict_if_their_terms_reproduce_them(ref):
    outside = ps.ReferenceModel.from_draws(ref.formula, DATA, "poisson", ref.linpred())
    np.testing.assert_allclose(outside.linpred(NEW)[..., 0], ref.linpred(NEW)[..., 0], atol=1e-3)
    ours, theirs = (each.linpred(NEW, groups=False)[0] for each in (outside, ref))
    np.testing.assert_allclose(ours.std("draw"), theirs.std("draw"), rtol=0.3)

    fewer = ps.ReferenceModel.from_draws("count ~ x", DATA, "poisson", ref.linpred())
    np.testing.assert_allclose(fewer.predict(), ref.predict())
    with pytest.raises(ps.InputError, match="do not reproduce"):
        fewer.predict(NEW)


def test_outside_draws_do_not_guess_a_coefficient_that_their_rows_leave_open():
    linpred = np.outer([1.0, 1.1, 0.9], DATA.x)
    ref = ps.ReferenceModel.from_draws("y ~ x + z", DATA.assign(z=DATA.x), "gaussian", linpred, 1)
    np.testing.assert_allclose(ref.predict({"x": [2], "z": [2]}).values.ravel(), [2, 2.2, 1.8])
    with pytest.raises(ps.InputError, match="do not determine"):
        ref.predict({"x": [2], "z": [0]})


def test_the_summary_says_which_level_counts_as_one():
    data = DATA.assign(answer=np.where(DATA.binary, "agree", "disagree"))
    ref = ps.ReferenceModel.from_draws("answer ~ x", data, "bernoulli", np.zeros((2, 60)))
    assert "'disagree' counts as 1" in repr(ref)


def test_an_ordinal_linear_predictor_goes_with_the_thresholds_that_are_shown():
    data = DATA.assign(grade=np.digitize(DATA.y, [-0.5, 0]))
    ref = quick_fit("grade ~ x", data, "cumulative", draws=20)
    posterior = ref.idata["posterior"]
    assert "Intercept" not in posterior
    lowest = expit(posterior["threshold[0|1]"] - ref.linpred(NEW))
    np.testing.assert_allclose(ref.predict(NEW, kind="probability")[..., 0], lowest)
    thresholds = {name: posterior[name] for name in ("threshold[0|1]", "threshold[1|2]")}
    again = ps.ReferenceModel.from_draws("grade ~ x", data, "cumulative", ref.linpred(), thresholds)
    np.testing.assert_allclose(again.predict(kind="probability"), ref.predict(kind="probability"))
    np.testing.assert_allclose(again.linpred(NEW), ref.linpred(NEW), atol=1e-6)


def test_summary_is_the_posterior_of_each_scalar(ref):
    table, slope = ref.summary(level=0.8), ref.idata["posterior"]["x"].values
    assert list(table.index) == ["Intercept", "x", "sd(1|g)"]
    expected = [slope.mean(), slope.std(), *np.quantile(slope, [0.1, 0.9])]
    np.testing.assert_allclose(table.loc["x"], expected)
    outside = ps.ReferenceModel.from_draws(ref.formula, DATA, "poisson", ref.linpred())
    assert outside.summary().empty
    assert "poisson family" in repr(outside)
