"""Any text gives a design or an InputError, and a huge formula is refused before it is built."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import projsel as ps
from projsel.design import build_design
from projsel.design.expressions import FUNCTIONS, evaluate
from projsel.design.frames import has_order
from projsel.design.syntax import parse
from tests.references import simulated

DATA = simulated(30)[["y", "x", "z", "f", "g", "yes"]]
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
ATOMS = [*"xzfgxzfg.0123", "yes", "-1", "0.5", "1e400", "9" * 25, "'a'", "''", "``", "TRUE", "Sum"]
OPERATORS = [*"++++-**:/^|~&<", "||", "==", "%in%", "%%"]
OPTIONS = ["k", "by", "bs", "df", "degree", "knots", "ref", "levels", "raw", "base", "scale"]


def _larger(parts):
    keyword = st.builds("{}={}".format, st.sampled_from(OPTIONS), parts)
    arguments = st.lists(parts | keyword, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, parts, st.sampled_from(OPERATORS), parts),
        st.builds("({})".format, parts),
        st.builds("({} | {})".format, parts, parts),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "c", "Q", "Surv"]), arguments),
        st.builds(
            "{}({}, {})".format, st.sampled_from(FUNCTIONS), st.sampled_from("xf"), arguments
        ),
    )


EXPRESSIONS = st.recursive(st.sampled_from(ATOMS), _larger, max_leaves=5)
TOKENS = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *"()[]{},=`'\" s"]), max_size=8).map("".join)


def check(formula):
    with warnings.catch_warnings(action="ignore"):
        try:
            design = build_design(formula, DATA)
        except ps.InputError:
            return
        for term in design.terms:
            assert design.matrix(term).shape == (len(DATA), len(term.names()))
            assert np.isfinite(design.matrix(term)).all()
        again = build_design(design.formula_of(design.labels), DATA)
    assert len(again.terms) == len(design.terms)


@SEEDED
@given(EXPRESSIONS)
@example("I(k=g)")
@example("log(bs(x, f))")
@example("poly(x, 1" + "0" * 5000 + ")")
@example("(x + z)^1" + "0" * 5000)
def test_any_right_side(text):
    check(f"y ~ {text}")


@settings(SEEDED, max_examples=100)
@given(EXPRESSIONS)
def test_any_left_side(text):
    check(f"{text} ~ z")


@SEEDED
@given(TOKENS | st.text(max_size=12))
def test_any_text(text):
    check(text)
    check(f"y ~ {text}")


def chain(operator, count):
    return "y ~ " + operator.join(f"x{i}" for i in range(count))


WIDE = pd.DataFrame(np.random.default_rng(1).normal(size=(5, 301))).add_prefix("x").assign(y=1.0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (chain("*", 40), "limit of 20,000 terms"),
        ("y ~ .^40", "limit of 20,000 terms"),
        (chain(":", 300), "chains more than"),
        ("y ~ poly(x1, 5900)", "past the limits"),
    ],
    ids=["product", "power", "chain", "degree"],
)
def test_too_many_terms_are_refused(formula, message):
    with pytest.raises(ps.InputError, match=message):
        build_design(formula, WIDE)


def test_a_long_interaction_needs_only_the_terms_that_are_there():
    design = build_design(chain(":", 40) + " + x3:x1 + x2 + x1 + x50", WIDE)
    assert design.terms[-1].needs == ("x1", "x2", "x3:x1")


def test_an_identifier_is_refused_by_name_before_its_columns_are_built():
    data = pd.DataFrame({"y": np.arange(12_000.0), "id": [f"p{i // 2}" for i in range(12_000)]})
    tracemalloc.start()
    try:
        with pytest.raises(ps.InputError, match="'id' has 6,000 levels"):
            ps.fit_mixed("y ~ .", data)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("spelling", "kind"),
    [
        ("{}/01/24", "dates"),
        ("2024/1/{}", "dates"),
        ("{} Jan 2024", "dates"),
        ("March {}, 2024", "dates"),
        ("{}-MAR-24", "dates"),
        ("2024-01-{:02}T10:00:00Z", "dates"),
        ("10:{:02}", "times"),
        ("¥{}00", "amounts"),
        ("{},50 €", "amounts"),
        ("USD {}", "amounts"),
        ("{}kg", "numbers with units"),
    ],
)
def test_dates_and_amounts_do_not_become_factors(spelling, kind):
    data = DATA.assign(v=[spelling.format(1 + row % 25) for row in range(30)])
    with pytest.raises(ps.InputError, match=f"holds {kind}"):
        build_design("y ~ v", data)
    assert len(build_design("y ~ C(v)", data).terms[0].names()) == 24


@pytest.mark.parametrize("other", ["Café", "café ", "cafe\u0301", "café.", "ｃafé"])
def test_levels_that_read_alike_get_a_warning(other):
    with pytest.warns(ps.ProjselWarning, match="differ only in case"):
        build_design("y ~ (1 | v)", DATA.assign(v=["café", other, "tea"] * 10))


def test_numbers_find_the_level_that_was_written_with_zeros():
    design = build_design("y ~ C(v, ref=501) + (1 | v)", DATA.assign(v=["00007", "00501"] * 15))
    new = pd.DataFrame({"v": [501, 7]})
    assert design.matrix(design.terms[0], new).tolist() == [[0], [1]]
    assert design.codes(design.terms[1], new).tolist() == [1, 0]


def test_ordered_gives_text_an_order():
    call = parse("ordered(f, levels=c('c', 'a', 'd', 'b'))")
    assert evaluate(call, DATA, {}).cat.categories.tolist() == ["c", "a", "d", "b"]
    nodes = call, parse("yes"), parse("f"), parse("C(f)")
    orders = [has_order(evaluate(node, DATA, {})) for node in nodes]
    assert orders == [True, True, False, False]
    with pytest.raises(ps.InputError, match="leave out 'b'"):
        evaluate(parse("ordered(f, levels=c('c', 'a'))"), DATA, {})
