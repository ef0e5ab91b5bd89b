"""Forms that R reads in a particular way, and columns whose type hides their values."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import projsel as ps
from projsel.design import build_design
from tests.references import simulated

DATA = simulated().assign(t=lambda d: np.where(d.yes, "b", "a"))


def test_a_factor_in_a_bar_of_its_own_has_every_level():
    design = build_design("y ~ (1 | g) + (0 + f | g)", DATA)
    assert design.by_label["(f | g)"].names() == ["f[a]", "f[b]", "f[c]"]


def test_a_written_group_intercept_is_kept():
    design = build_design("y ~ x + (x | g)", DATA)
    assert design.resolve(["(1 + x | g)"]) == ["(1 | g)", "(x | g)"]
    assert design.resolve(["(x | g)"]) == ["(x | g)"]


@pytest.mark.parametrize("left", ['factor(t, levels=c("b", "a"))', 'relevel(t, ref="b")'])
def test_a_responses_given_order_is_kept(left):
    assert np.array_equal(
        build_design(f"{left} ~ x", DATA, "bernoulli").observations.y, 1 - DATA.yes
    )


def test_a_nested_baseline_is_kept():
    term = build_design('y ~ C(relevel(f, ref="b"))', DATA).terms[0]
    assert term.variables[0].levels == ("b", "a", "c")


@pytest.mark.parametrize(("levels", "success"), [("MF", "F"), ("TU", "U"), ("TF", "T")])
def test_a_letter_means_yes_or_no_only_beside_its_opposite(levels, success):
    data = DATA.assign(t=pd.Categorical.from_codes(DATA.yes, list(levels)))
    assert build_design("t ~ x", data, "bernoulli").response.levels[1] == success


def test_a_power_passes_on_the_lack_of_an_intercept_and_an_offset_counts_once():
    design = build_design("y ~ (x + z - 1)^2 + offset(u) + offset(u)", DATA)
    assert not design.intercept
    np.testing.assert_array_equal(design.observations.offset, DATA.u)


def test_boxed_booleans_and_decimals_are_numbers():
    decimals = pd.array([Decimal("1.5"), Decimal("2")] * 60, pd.ArrowDtype(pa.decimal128(5, 2)))
    data = DATA.assign(t=(DATA.yes == 1).astype(object), d=decimals)
    design = build_design("y ~ I(x * t) + d + I(t == 1)", data)
    expected = np.column_stack([DATA.x * DATA.yes, [1.5, 2] * 60, DATA.yes])
    np.testing.assert_array_equal(np.hstack([design.matrix(t) for t in design.terms]), expected)


def test_an_unused_polars_column_of_lists_is_ignored():
    tags = pl.Series([["a"]] * 120, dtype=pl.List(pl.Categorical))
    assert build_design("y ~ x", pl.from_pandas(DATA).with_columns(tags=tags)).labels == ["x"]


@pytest.mark.filterwarnings("error::projsel.ProjselWarning")
def test_one_far_row_is_not_separation():
    data = DATA.copy()
    data.loc[0, ["x", "yes"]] = 60.0, 1
    assert ps.fit_mixed("yes ~ x", data, "bernoulli").converged


def test_a_factor_may_be_called_self():
    design = build_design("y ~ self", DATA.rename(columns={"f": "self"}))
    assert design.terms[0].names() == ["self[b]", "self[c]"]
