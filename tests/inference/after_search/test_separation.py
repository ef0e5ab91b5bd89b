"""Under separation ``infer`` gives NaN with a note, and the limit's answers for the rest."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.design import build_design
from projsel.families import get_family
from projsel.inference.after_search.selected_model import selected_tests

pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning", "error::RuntimeWarning")

SHORT = {"draws": 80, "tune": 80, "chains": 1, "seed": 1, "n_jobs": 1}
QUICK = {"n_clusters": 2, "n_draws": 20, "max_refits": 0, "seed": 1, "n_jobs": 1}
# A family's dispersion, and the response of the whole arm; None censors it.
ARMS = {
    "bernoulli": ("bernoulli", np.nan, 0),
    "binomial": ("binomial", np.nan, 5),
    "poisson": ("poisson", np.nan, 0),
    "negative binomial": ("negative_binomial", 3.0, 0),
    "extra zeros": ("zero_inflated_poisson", 0.2, 0),
    "hurdle, all zeros": ("hurdle_poisson", 0.2, 0),
    "hurdle, all ones": ("hurdle_negative_binomial", [3.0, 0.2], 1),
    "weibull": ("weibull", 1.5, None),
    "lognormal": ("lognormal", 0.7, None),
    "ordinal": ("cumulative", [-0.7, 0.7], 2),
    "categorical": ("categorical", None, 0),
}


def trial(case, arm="c"):
    """Return the data, the formula's left side and the family, with one arm at an extreme."""
    (family, dispersion, extreme), rng = ARMS[case], np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=180), "g": np.arange(180) // 6, "n": 5})
    data["arm"] = np.array(list("abc"))[data.g % 3]
    linpred = (0.5 + 0.7 * data.x + 0.7 * rng.normal(size=30)[data.g]).to_numpy()
    if family == "categorical":
        linpred = np.column_stack([linpred, -linpred])
    sampled = get_family(family).for_response(tuple("012"), False, False)
    trials = np.full(180, 5.0 if family == "binomial" else 1.0)
    data["y"] = sampled.sample(rng, linpred, np.array(dispersion), trials)
    if extreme is None:
        data = data.assign(event=(data.y < 4) & (data.arm != arm), y=data.y.clip(upper=4))
        return data, "Surv(y, event)", family
    data.loc[data.arm == arm, "y"] = extreme
    return data, "y | trials(n)" if family == "binomial" else "y", family


def naive_tests(formula, data, family, targets=None):
    design = build_design(formula, data, family)
    return selected_tests(SimpleNamespace(design=design, dispersion=None), design.labels, targets)


def assert_same_test(ours, theirs):
    """Two optimisers agree to a hundredth of a standard error, as ours do with R's."""
    assert ours.law.observed == pytest.approx(theirs.law.observed, abs=0.01 * theirs.law.sd)
    assert ours.law.sd == pytest.approx(theirs.law.sd, rel=0.01)
    assert ours.law.df == theirs.law.df


@pytest.mark.parametrize("groups", ["", " + (1 | g)"])
@pytest.mark.parametrize("case", ARMS)
def test_the_other_terms_are_tested_as_without_the_arm(case, groups):
    data, left, family = trial(case)
    formula = f"{left} ~ x + arm{groups}"
    ours, theirs = (naive_tests(formula, rows, family) for rows in (data, data[data.arm != "c"]))
    assert ours.lines.keys() - ours.testable.keys() == {"arm", "arm[c]"} & ours.lines.keys()
    assert len(ours.cautions) == 1
    assert "separation" in ours.cautions[0]
    assert not theirs.cautions
    for name, line in ours.testable.items():
        assert_same_test(line, theirs.lines[name])
        assert np.abs(line.direction[data.arm == "c"] * line.law.sd).max() < 1


@pytest.mark.parametrize("case", ["bernoulli", "weibull", "ordinal"])
def test_a_separated_baseline_leaves_the_difference_of_the_other_arms(case):
    data, left, family = trial(case, arm="a")
    formula, difference = f"{left} ~ x + arm", {"difference": {"arm[c]": 1, "arm[b]": -1}}
    ours = naive_tests(formula, data, family, ["arm[b]", "arm[c]", difference])
    assert list(ours.testable) == ["difference"]
    theirs = naive_tests(formula, data[data.arm != "a"], family)
    assert_same_test(ours.lines["difference"], theirs.lines["arm[c]"])


def test_two_arms_that_are_separated_in_opposite_directions():
    data, _, family = trial("bernoulli")
    data = data.assign(y=data.y.mask(data.arm == "b", 1))
    ours = naive_tests("y ~ x + arm", data, family)
    assert list(ours.testable) == ["x"]
    assert_same_test(
        ours.lines["x"], naive_tests("y ~ x", data[data.arm == "a"], family).lines["x"]
    )


def test_a_category_that_one_arm_never_takes():
    """A row of negligible weight in the empty cell gives nearly the limit, with no separation."""
    data = trial("categorical", arm=None)[0]
    data["w"] = np.where((data.arm == "c") & (data.y == 2), 1e-6, 1.0)
    ours = naive_tests("y ~ x + arm", data[data.w == 1], "categorical")
    theirs = naive_tests("y | weights(w) ~ x + arm", data, "categorical")
    assert list(ours.testable) == ["x"]
    assert (len(ours.cautions), len(theirs.cautions)) == (1, 0)
    assert_same_test(ours.lines["x"], theirs.lines["x"])


def test_ratings_that_an_arm_splits_at_one_threshold():
    """Arm a rates 0 or 1, and the others 2 or 3: two logistic regressions with one slope."""
    data = trial("bernoulli", arm=None)[0].assign(high=lambda d: d.arm != "a")
    ours = naive_tests("y ~ x + high", data.assign(y=data.y + 2 * data.high), "cumulative")
    assert list(ours.testable) == ["x"]
    assert_same_test(ours.lines["x"], naive_tests("y ~ x + high", data, "bernoulli").lines["x"])


def infer(formula, data, family, **options):
    reference = ps.fit_reference(formula, data, family, **SHORT)
    selection = ps.select(reference, validate_search=False, **QUICK)
    with pytest.warns(ps.ProjselWarning, match="no finite estimate or test for"):
        return selection, selection.infer(len(reference.terms), n_jobs=1, **options)


@pytest.mark.parametrize("case", ["bernoulli", "weibull", "ordinal", "categorical"])
def test_every_kind_of_summary_has_nan_for_the_arm_and_answers_for_the_rest(case):
    data, left, family = trial(case)
    _, result = infer(f"{left} ~ x + arm", data, family)
    assert "separation" in repr(result)
    assert "Other terms span" not in repr(result)
    for kind in ({}, {"bounded": True}, {"simultaneous": True}):
        table = result.summary(**kind)
        assert table.filter(regex=r"^arm(\[c\])?$", axis=0).isna().all(axis=None)
        assert 0 < table.p_value["x"] < 1
        if case != "categorical":
            assert table.lower["x"] < table.estimate["x"] < table.upper["x"]
            labels = [label.get_text() for label in result.plot(**kind).get_yticklabels()]
            assert labels == ["x", "arm[b]"]


def test_complete_separation_leaves_nothing_to_test_and_still_gives_a_report(tmp_path):
    data = trial("bernoulli")[0].assign(y=lambda d: d.x > 0)
    selection, result = infer("y ~ x + (1 | g)", data, "bernoulli")
    assert result.summary(bounded=True).isna().all(axis=None)
    with pytest.raises(ps.InputError, match="No target has an interval"):
        result.plot()
    selection.report(tmp_path / "report.html")
    assert "because of separation" in (tmp_path / "report.html").read_text(encoding="utf-8")
