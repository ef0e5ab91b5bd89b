import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.errors import InputError, ProjselWarning
from tests.design.sample import sample

DATA = sample()


def spoilt(column, value):
    return DATA.assign(**{column: [value, *DATA[column][1:]]})


def from_draws(formula, data, family="gaussian", **options):
    sigma = np.ones(4) if family == "gaussian" else None
    return ps.ReferenceModel.from_draws(
        formula, data, family, np.zeros((4, len(data))), sigma, **options
    )


@pytest.mark.parametrize("call", [ps.fit_mixed, from_draws])
@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ xx", DATA, {}, "Did you mean 'x'"),
        ("y ~ x", DATA, {"family": "poisson"}, "'y' must be counts"),
        ("k ~ x", DATA, {"family": "bernoulli"}, "cbind"),
        ("f ~ x", DATA, {"family": "bernoulli"}, "two levels"),
        ("y ~ x", DATA, {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ x", spoilt("x", np.inf), {}, "'x' is infinite"),
        ("y ~ x", spoilt("x", np.nan), {}, "missing=.drop"),
        ("y ~ x", spoilt("x", "oops"), {}, "'oops'"),
        ("y ~ x", spoilt("y", "oops"), {}, "'oops'"),
        ("y ~ k", spoilt("k", "?"), {}, "also '[?]'"),
        ("y ~ x", DATA.assign(x=[f"{x:.2f}".replace(".", ",") for x in DATA.x]), {}, "as text"),
        ("y ~ f", spoilt("f", [1]), {}, "cannot be levels"),
        ("y ~ f", DATA.assign(f="a"), {}, "'f' has only one level"),
        ("y ~ (1 | n)", DATA, {}, "'n' has only one level"),
        ("1 ~ x", DATA, {}, "names no column"),
        ("y ~ x", DATA.assign(x=DATA.x * 1j), {}, "complex"),
        ("y ~ s(k)", DATA, {}, "too few distinct"),
        ("y ~ (1 | id | g)", DATA, {}, "not supported"),
        ("y ~ Intercept", DATA.assign(Intercept=DATA.x), {}, "Rename"),
        ("y ~ x", DATA, {"weights": "z"}, "0 or more"),
        ("y ~ x", DATA, {"weights": [1, 2]}, "120 rows"),
        ("y ~ x", DATA, {"weights": {}}, "must be numbers"),
    ],
)
def test_bad_input(call, formula, data, options, message):
    with pytest.raises(InputError, match=message):
        call(formula, data, **options)


def test_draws_of_the_wrong_shape():
    with pytest.raises(InputError, match="Transpose"):
        ps.ReferenceModel.from_draws("k ~ x", DATA, "poisson", np.zeros((120, 4)))


def test_dropped_rows_are_counted():
    with pytest.warns(ProjselWarning, match="Dropped 1 of 120"):
        fit = ps.fit_mixed("y ~ x", spoilt("x", np.nan), missing="drop", weights=DATA.w.to_numpy())
    np.testing.assert_allclose(fit.coef, ps.fit_mixed("y ~ x", DATA[1:], weights="w").coef)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
@pytest.mark.parametrize("right", ["x", "x + (x | g)", "s(x)", "poly(x, 3)", "ns(x, 3)"])
def test_scale_does_not_matter(right, scale):
    fits = (ps.fit_mixed(f"y ~ {right}", d).fitted for d in (DATA, DATA.assign(x=DATA.x * scale)))
    np.testing.assert_allclose(*fits, atol=1e-5)


def test_collinear_columns():
    with pytest.warns(ProjselWarning, match="Left out 'z'"):
        fit = ps.fit_mixed("y ~ x + z", DATA.assign(z=2 * DATA.x))
    np.testing.assert_allclose(fit.fitted, ps.fit_mixed("y ~ x", DATA).fitted)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation(link):
    with pytest.warns(ProjselWarning, match="separation"):
        fit = ps.fit_mixed("I(x > 0) ~ x", DATA, "bernoulli", link=link)
    np.testing.assert_allclose(fit.fitted, DATA.x > 0, atol=1e-3)


def test_more_predictors_than_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 31))).rename(columns={0: "y"})
    assert len(from_draws("y ~ .", data).terms) == 30
    with pytest.raises(InputError, match="fit_reference"):
        ps.fit_mixed("y ~ .", data)


@pytest.mark.parametrize("pair", [("no", "yes"), (False, True), ("N", "Y"), ("failure", "Success")])
def test_binary_responses_and_unused_levels(pair):
    hit = (DATA.y > 0).astype(int)
    data = DATA.assign(y=[pair[each] for each in hit], f=pd.Categorical(DATA.f, list("qabc")))
    fits = (
        ps.fit_mixed("y ~ f + (1 | g)", d, "bernoulli").coef for d in (data, DATA.assign(y=hit))
    )
    pd.testing.assert_series_equal(*fits)
