"""Separation is found exactly: by a single row, and not when one row prevents it."""

import numpy as np
import pandas as pd
import pytest

import projsel as ps


def rows(n=200):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"x": np.linspace(-2, 2, n), "u": rng.uniform(size=n), "lone": np.arange(n) == 7}
    )


@pytest.mark.parametrize(
    ("family", "left", "extreme"),
    [
        ("bernoulli", "y", 1),
        ("poisson", "y", 0),
        ("negative_binomial", "y", 0),
        ("zero_inflated_poisson", "y", 0),
        ("hurdle_poisson", "y", 1),
        ("cumulative", "y", 3),
        ("weibull", "Surv(u, y > 0)", 0),
    ],
)
@pytest.mark.parametrize("n", [200, 2100])
def test_one_row_in_a_level_of_its_own(family, left, extreme, n):
    data = rows(n)
    data["y"] = np.floor(data.u * (2 if family == "bernoulli" else 4)).mask(data.lone, extreme)
    with pytest.warns(ps.ProjselWarning, match=r"separation along 'lone\[True\]':"):
        ps.fit_mixed(f"{left} ~ x + lone", data, family)
    if family != "bernoulli":
        assert ps.fit_mixed(
            f"{left} ~ x + lone", data.assign(y=data.y.mask(data.lone, 2)), family
        ).converged


def test_one_overlapping_row_is_enough():
    data = rows().assign(y=lambda d: d.x > 0)
    with pytest.warns(ps.ProjselWarning, match="separation along 'x'"):
        ps.fit_mixed("y ~ x", data, "bernoulli")
    data.loc[98, "y"] = True
    assert not ps.fit_mixed("y ~ x", data, "bernoulli")._fitted.is_separated
    with pytest.warns(ps.ProjselWarning, match="separation"):
        ps.fit_mixed("y ~ x", data, "bernoulli", weights=(data.index != 98) * 1.0)


def test_a_level_with_only_zeros_says_nothing_of_a_hurdles_counts():
    data = rows().assign(y=lambda d: np.floor(4 * d.u).mask(d.lone, 0))
    with pytest.warns(ps.ProjselWarning, match=r"separation along 'lone\[True\]':"):
        ps.fit_mixed("y ~ x + lone", data, "hurdle_poisson")


@pytest.mark.parametrize("family", ["poisson", "cumulative"])
def test_the_other_standard_errors_are_those_without_the_separated_rows(family):
    """The doses span orders of magnitude, so no finite coefficient is near the limit."""
    data = rows().assign(g=np.arange(200) % 10, dose=lambda d: (d.u < 0.2) * np.exp(4 * d.x))
    data["y"] = np.floor(3 * data.u + data.g / 5).mask(data.dose > 0, 0)
    with pytest.warns(ps.ProjselWarning, match="separation along 'dose':"):
        errors = ps.fit_mixed("y ~ x + dose + (1 | g)", data, family).summary().se
    rest = ps.fit_mixed("y ~ x + (1 | g)", data[data.dose == 0], family).summary().se
    assert np.isnan(errors["dose"])
    np.testing.assert_allclose(errors.drop("dose"), rest, rtol=0.002)
