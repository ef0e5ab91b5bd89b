"""Censored, ordinal and categorical responses."""

import re

import numpy as np
import pandas as pd
import pytest

from projsel import InputError, Latent
from projsel.design import build_design

INF = np.inf
DATA = pd.DataFrame(
    {
        "x": [0.1, 0.5, 0.2, 0.9],
        "t": [1.0, 2.0, 3.0, 4.0],
        "event": [1, 0, 0, 1],
        "end": [np.nan, np.nan, np.nan, 6.0],
        "how": ["none", "right", "left", "interval"],
        "word": ["low", "high", "mid", "low"],
    }
)


def observed(left, data=DATA, family="weibull"):
    return build_design(f"{left} ~ x", data, family).observations


@pytest.mark.parametrize(
    "left",
    [
        "Surv(t, event)",
        "Surv(t, event + 1)",
        "Surv(t, event == 1)",
        "survival::Surv(time=t, event=event)",
        "t | cens(1 - event)",
        "t | cens(event == 0) + weights(2)",
    ],
)
def test_spellings_of_right_censoring(left):
    assert observed(left).bounds.tolist() == [[1, 1], [2, INF], [3, INF], [4, 4]]


@pytest.mark.parametrize(
    "left",
    [
        "t | cens(how, end)",
        "t | cens(code, y2=end)",
        "censored(t, end, how)",
        'Surv(t, end, status, type="interval")',
        'Surv(low, high, type="interval2")',
    ],
)
def test_spellings_of_every_kind(left):
    more = {"code": [0, 1, -1, 2], "status": [1, 0, 2, 3]}
    data = DATA.assign(**more, low=[1, 2, 0, 4], high=[1, None, 3, 6])
    assert observed(left, data).bounds.tolist() == [[1, 1], [2, INF], [-INF, 3], [4, 6]]


def test_new_data_keep_the_coding_of_the_status():
    design = build_design("Surv(t, event) ~ x", DATA.assign(event=DATA.event + 1), "weibull")
    assert design.new_observations(DATA.assign(event=1), [])[1].is_censored.all()


def test_orders_of_levels():
    def levels(left, data, family="cumulative"):
        return build_design(f"{left} ~ x", data, family).family.levels

    order = ("low", "mid", "high")
    assert levels("y", DATA.assign(y=[10, 2, 1, 2])) == ("1", "2", "10")
    assert levels("y", DATA.assign(y=pd.Categorical(DATA.word, order, ordered=True))) == order
    assert levels('ordered(word, levels=c("low", "mid", "high"))', DATA) == order
    assert levels("word", DATA, "categorical") == ("high", "low", "mid")


@pytest.mark.parametrize(
    ("left", "values", "expected"),
    [
        ("y", pd.Categorical([10, 2, 1, 2]), "1 2 10"),
        ("y", pd.Categorical(["10", "2", "1", "2"], ["1", "2", "10"]), "1 2 10"),
        ("y", pd.Categorical([10, 2, 1, 2], [10, 2, 1], ordered=True), "10 2 1"),
        ("y", pd.Categorical([True, False, True, True]), "False True"),
        ("y", pd.cut([1, 2, 3, 4], [0, 2, 4], labels=["small", "big"]), "small big"),
        ("ordered(y)", [10, 2, 1, 2], "1 2 10"),
        ("C(y)", pd.Categorical(list("abab"), list("ba"), ordered=True), "b a"),
        ("factor(y, levels=c('b', 'a'))", pd.Categorical(list("abab")), "b a"),
    ],
)
def test_responses_that_carry_an_order(left, values, expected):
    design = build_design(f"{left} ~ x", DATA.assign(y=values), "cumulative")
    assert design.family.levels == tuple(expected.split())


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("y", DATA.word),
        ("y", DATA.word.astype("category")),
        ("y", pd.Categorical(DATA.word, DATA.word.unique())),
        ("y", pd.Categorical(["10", "2", "1", "2"])),  # by spelling, 10 comes before 2
        ("y", pd.Categorical([10, 2, 1, 2], [10, 2, 1])),
        ("ordered(y)", DATA.word),
        ("ordered(C(y))", DATA.word.astype("category")),
        ("(ordered(y))", DATA.word),
        ("factor(y, levels=c('low'))", DATA.word),
        ("relevel(y, ref='2')", [10, 2, 1, 2]),
    ],
)
def test_a_response_without_an_order_is_refused_and_none_is_suggested(left, values):
    data = DATA.assign(y=values)
    with pytest.raises(InputError, match=r"as in ordered\(y, levels=c\(\.\.\.\)\)") as refusal:
        build_design(f"{left} ~ x", data, "cumulative")
    assert not re.search(r"\b(mid|high|10)\b", str(refusal.value))
    assert len(build_design(f"{left} ~ x", data, "categorical").family.levels) == 3


def test_of_polars_types_only_an_enum_has_an_order():
    pl = pytest.importorskip("polars")
    data, order = pl.DataFrame(DATA[["x", "word"]].to_dict("list")), ("low", "mid", "high")
    design = build_design("word ~ x", data.cast({"word": pl.Enum(order)}), "cumulative")
    assert design.family.levels == order
    with pytest.raises(InputError, match="'word' is an unordered categorical"):
        build_design("word ~ x", data.cast({"word": pl.Categorical}), "cumulative")


def test_thresholds_stand_for_the_intercept():
    design = build_design("t ~ 0 + word", DATA, "cumulative")
    assert design.intercept
    assert len(design.terms[0].names()) == 2


@pytest.mark.parametrize(
    ("left", "family", "change", "message"),
    [
        ("x", "beta", {"x": [0.5, 1.0, 0.2, 0.1]}, r"'x' must be proportions.*row 1.*\(n - 1\)"),
        ("Surv(t, event)", "weibull", {"t": [1, 0, 2, 3]}, "'t' must be positive.*row 1.*half the"),
        ("Surv(t, event)", "weibull", {"event": [0, 1, 2, 1]}, "'event' must be 0 .*row 2.*Recode"),
        ("t | cens(how)", "gamma", {"how": "dead"}, "'how' must be 'left'.*'dead'"),
        ("t | cens(how)", "gamma", {}, "need their upper ends"),
        ("t | cens(how, end)", "gamma", {"end": 2.0}, "'end' must be at least 't'.*row 3"),
        ("Surv(t, event)", "lognormal", {"event": 0}, "Every row .* censored.*'event'"),
        ("Surv(t, event)", "poisson", {}, "needs a continuous family"),
        ("Surv(x, t, event)", "weibull", {}, "Delayed entry"),
        ("word", "cumulative", {}, r"'word' is plain text.*ordered\(word, levels="),
        ("y", "cumulative", {"y": pd.Categorical([1, 3, 3, 1], [1, 2, 3])}, "'y' has no rows.*'2'"),
        (
            "y",
            "categorical",
            {"y": pd.Categorical(list("abab"), list("abc"))},
            "no rows.*'c'.*Merge",
        ),
        ("y", "categorical", {"y": "a"}, "needs two levels"),
    ],
)
def test_bad_responses(left, family, change, message):
    with pytest.raises(InputError, match=message):
        build_design(f"{left} ~ 1", DATA.assign(**change), family)


def test_a_latent_family_gets_its_columns_and_trials():
    def log_likelihood(y, linpred, event, trials):
        return linpred + 100 * y + 10 * trials + event

    design = build_design("t | trials(5) ~ x", DATA, Latent(log_likelihood, columns=["event"]))
    rows = design.observations.take(slice(2, 4))
    found = design.family.evaluate(
        "log_likelihood", slice(None), rows.y, np.zeros((1, 2)), observed=rows
    )
    assert found.tolist() == [[350, 451]]


def test_a_latent_likelihood_of_the_wrong_shape_is_pointed_to_columns():
    for function in (lambda y, linpred: linpred * DATA.event.to_numpy(), lambda y, linpred: y):
        with pytest.raises(InputError, match="columns="):
            Latent(function).evaluate("log_likelihood", slice(None), np.ones(2), np.zeros((3, 2)))
