import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import projsel as ps
from projsel.families.base import known_families
from tests.design.sample import sample

EVERY = [kind(link) for kind in known_families().values() for link in kind.kernels]
LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "inverse": "InversePower",
    "inverse_squared": "InverseSquared",
}
FAMILIES = {"bernoulli": "Binomial", "exponential": "Gamma"}


def simulated(family):
    data, trials = sample(), 5 if family.has_trials else 1
    eta = family.linpred(np.array(0.6 if family.mean_range[1] <= 1 else 2.0)) * (
        1 + 0.1 * data.x.to_numpy()
    )
    data["y"] = family.sample(np.random.default_rng(1), eta, 2.0, trials)
    return data, {"link": family.link, "trials": "n" if family.has_trials else None}


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_agrees_with_statsmodels(family):
    data, options = simulated(family)
    fit = ps.fit_mixed("y ~ h + x + offset(w / 100)", data, family.name, **options)
    kind = getattr(sm.families, FAMILIES.get(family.name, family.name.title().replace("_", "")))
    extra = {"alpha": 1 / fit.dispersion} if family.name == "negative_binomial" else {}
    theirs = kind(getattr(sm.families.links, LINKS[family.link])(), **extra)
    left = "y + I(n - y)" if family.has_trials else "y"
    expected = smf.glm(f"{left} ~ h + x", data, family=theirs, offset=data.w / 100).fit(tol=1e-13)
    assert fit.converged
    np.testing.assert_allclose(fit.coef, expected.params, atol=1e-6, rtol=0)
    np.testing.assert_allclose(fit.fitted, expected.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_weights_repeat_rows(family):
    data, options = simulated(family)
    weighted = ps.fit_mixed("y ~ x", data, family.name, weights="k", **options)
    repeated = ps.fit_mixed("y ~ x", data.loc[data.index.repeat(data.k)], family.name, **options)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("cbind(k, n - k)", {}),
        ("k | trials(n)", {}),
        ("p(k, n)", {}),
        ("k + I(n - k)", {}),
        ("k / n", {"weights": "n"}),
        ("k", {"trials": 5}),
    ],
)
def test_spellings_of_trials(left, options):
    expected = ps.fit_mixed("k ~ x", sample(), "binomial", trials="n").loglik
    assert ps.fit_mixed(f"{left} ~ x", sample(), "binomial", **options).loglik == pytest.approx(
        expected
    )
