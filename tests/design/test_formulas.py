import numpy as np
import pandas as pd
import patsy
import pytest

from projsel.design import build_design
from projsel.errors import InputError
from tests.design.sample import sample

DATA = sample()
LABELS = {
    "1": "",
    "x * f": "x; f; x:f",
    "(x + z + f)^2 - x:z": "x; z; f; x:f; z:f",
    "(x + z)**2": "x; z; x:z",
    "f / x": "f; f:x",
    "f + x %in% f": "f; x:f",
    ". - k - n - h + (1 | g) + offset(log(w))": "x; z; f; (1 | g)",
    "0 + Intercept + x": "x",
    "(x | g)": "(1 | g); (x | g)",
    "x + (1 + x + z || g)": "x; (1 | g); (x | g); (z | g)",
    "(1 | g) + (0 + x | g)": "(1 | g); (x | g)",
    "(x - 1 | g)": "(x | g)",
    "(1 | g/h) + (1 | f)": "(1 | g); (1 | g:h); (1 | f)",
    "s(x, k=6)": "x; s(x)",
    "f + s(x, by=f)": "f; x; x:f; s(x, by=f)",
    "s(x, by=f)": "center(x):f; s(x, by=f)",
    "te(x, z, k=c(4, 5))": "x; z; x:z; te(x, z)",
    "s(g, bs='re')": "(1 | g)",
    "s(f, x, bs='re')": "(x | f)",
    "s(x, f, bs='re')": "(x | f)",
    "s(f, h, bs='re')": "(1 | f:h)",
    "Q('x') + {x * z} + splines::ns(z, 2)": "x; I(x * z); ns(z, 2)",
    "poly(x, 2, raw=T) + scale(z, T, F)": "poly(x, 2, raw=T); scale(z, T, F)",
}


@pytest.mark.parametrize("right", LABELS)
def test_labels_and_round_trips(right):
    design = build_design(f"y ~ {right}", DATA)
    assert "; ".join(design.labels) == LABELS[right]
    for labels in [design.labels, *(design.with_needs([each]) for each in design.labels)]:
        written = design.formula_of(labels)
        assert set(design.resolve(written)) == set(labels)
        assert set(build_design(written, DATA).labels) == set(labels)
    for term in design.terms:
        assert design.resolve(term.label.replace(" ", "")) == [term.label]
        new = design.new_frame(DATA.iloc[[7, 2]], term.nodes())
        np.testing.assert_allclose(
            design.matrix(term, new), design.matrix(term)[[7, 2]], atol=1e-12
        )


def test_hierarchy():
    terms = build_design("y ~ x * z + s(x) + (x | g)", DATA).by_label
    assert terms["x:z"].needs == ("x", "z")
    assert terms["s(x)"].needs == ("x",)
    assert terms["(x | g)"].needs == ("x", "(1 | g)")


def columns(right):
    design = build_design(f"y ~ {right}", DATA)
    return np.hstack(
        [np.ones((len(DATA), int(design.intercept))), *map(design.matrix, design.terms)]
    )


SAME_IN_PATSY = [
    "f * h * x",
    "0 + f + h",
    "f:h",
    "f / x",
    "x:f",
    "bs(x, df=6)",
    "bs(x, knots=[0, 1])",
    "bs(x, df=4, degree=1)",
    "standardize(x) * np.log(w)",
    "np.power(x, 2)",
]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((each, each) for each in SAME_IN_PATSY),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)"),
        ("ns(x, 4)", "cr(x, df=5)"),
        ("ifelse(f %in% c('a', 'b'), x, 0) + I(g %% 2)", "I(x * (f != 'c')) + I(g % 2)"),
        ("I((x > 0) == 1)", "I(x > 0)"),
    ],
)
def test_fitted_values_agree_with_patsy(ours, theirs):
    both = columns(ours), np.asarray(patsy.dmatrix(theirs, DATA))
    np.testing.assert_allclose(*(m @ np.linalg.lstsq(m, DATA.y)[0] for m in both), atol=1e-9)


@pytest.mark.parametrize(
    "right",
    [
        "C(f, Sum)",
        "C(f, Treatment)",
        "C(f, Treatment(reference='b'))",
        "C(f, levels=['c', 'a', 'b'])",
    ],
)
def test_contrasts_agree_with_patsy(right):
    np.testing.assert_array_equal(columns(right), patsy.dmatrix(right, DATA))


def test_poly_is_orthonormal():
    basis = columns("poly(x, 4) - 1")
    np.testing.assert_allclose(basis.T @ basis, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "",
        "x +",
        "(x",
        "x $ z",
        "x ~ z",
        "y",
        "x^2",
        "2 * x",
        "x | g",
        "x - z",
        "log()",
        "log(x, base='e')",
        "log(a=1, b=2)",
        "scale(x, center='a')",
        "I()",
        "C()",
        "s()",
        "poly()",
        "s(bs='re')",
        "s(x, g, bs='re')",
        "s(x, z)",
        "te(x, x)",
        "s(x):f",
        "s(f)",
        "s(x, bs='cc')",
        "s(x, k=2)",
        "(s(x) | g)",
        "(0 | g)",
        "(1 | .)",
        "offset()",
        "offset(f)",
        "C(f, Helmert)",
        "C(f, ref='q')",
        "C(log(x))",
        "C(f, levels='a')",
        "poly(x, z)",
        "bs(x, knots=99)",
        "ns(x, knots='a')",
        "ifelse(x)",
        "mean(x)",
        "I(.)",
        "I(f + 1)",
        "(1 | g):x",
        "x:1",
    ],
)
def test_bad_formulas_are_input_errors(right):
    with pytest.raises(InputError):
        build_design(f"y ~ {right}", DATA)


@pytest.mark.parametrize("terms", [None, 3, [3], ".", "z", "s(x):z", "(1 | h)"])
def test_resolve_refuses_what_is_no_term(terms):
    with pytest.raises(InputError):
        build_design("y ~ s(x)", DATA).resolve(terms)


@pytest.mark.parametrize(
    "name", ["a b", "a:b", "2nd", "größe", "a`b", "a**b", "", ".", "TRUE", "s", 7]
)
def test_odd_column_names(name):
    data = pd.DataFrame({"y": DATA.y, name: DATA.x})
    design = build_design("y ~ .", data)
    assert design.resolve([str(name)]) == design.labels
    again = build_design(design.formula_of(design.labels), data)
    np.testing.assert_array_equal(again.matrix(again.terms[0])[:, 0], DATA.x)


def test_a_thousand_predictors():
    names = [f"x{index}" for index in range(1000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 1001)), columns=["y", *names])
    for right in (".", " + ".join(names)):
        assert build_design(f"y ~ {right}", data).labels == names


@pytest.mark.parametrize(
    "write",
    [
        lambda i: f"({i / 7:.2f})" if i % 5 else f"{i / 7:.2f}",
        lambda i: f"{i / 7:.2f} kg",
        lambda i: f"2020-{1 + i % 12:02}-{1 + i // 12:02}",
        lambda i: str(i % 5) if i else "refused",
    ],
)
def test_numbers_in_disguise_do_not_become_a_factor(write):
    with pytest.raises(InputError, match="would become a factor"):
        build_design("y ~ x", {"y": np.arange(40.0), "x": [write(i) for i in range(40)]})
