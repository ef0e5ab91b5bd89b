"""``fit_reference`` as users meet it."""

import pickle
import signal
import threading

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import projsel as ps
from projsel.reference_models import chains, sampling, whitened
from projsel.reference_models.compat import arviz, group_of
from projsel.reference_models.diagnostics import convergence, diagnose
from tests.reference_models.sample import make_data, quick_fit

DATA = make_data()
LINKS = sm.families.links


@pytest.fixture(scope="module")
def ref():
    return quick_fit("y ~ f + s(z) + (x | g) + x", DATA, chains=2)


@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"),
    [
        ("y", "gaussian", None, sm.families.Gaussian()),
        ("binary", "bernoulli", "logit", sm.families.Binomial()),
        ("binary", "bernoulli", "probit", sm.families.Binomial(LINKS.Probit())),
        ("binary", "bernoulli", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
        ("count", "poisson", None, sm.families.Poisson()),
        ("size", "gamma", "log", sm.families.Gamma(LINKS.Log())),
        ("size", "inverse_gaussian", "log", sm.families.InverseGaussian(LINKS.Log())),
    ],
)
def test_a_wide_prior_gives_the_glm(response, family, link, theirs):
    data = make_data(400)
    # A likelihood takes its scale from the deviance, where statsmodels' default is Pearson's.
    scale = "dev" if response in ("y", "size") else None
    fit = sm.GLM(data[response], sm.add_constant(data.x), theirs).fit(scale=scale)
    own = quick_fit(f"{response} ~ x", data, family, link=link, prior="normal", draws=600)
    # Monte Carlo errors are about 0.04 standard errors, and the mean is within 0.15 of the mode.
    draws = own._reference.parameters.fixed
    assert (np.abs(draws.mean(0) - fit.params) < 0.4 * fit.bse).all()
    np.testing.assert_allclose(draws.std(0), fit.bse, rtol=0.3)


def test_parameters_are_named_and_reproduce_the_linear_predictor(ref):
    names = {"Intercept", "x", "f[b]", "1|g", "sd(x|g)", "cor(1, x|g)", "sd(s(z))", "sigma"}
    assert names <= set(group_of(ref.idata, "posterior"))
    reference = ref._reference
    np.testing.assert_allclose(
        reference.parameters.linpred(reference.design), reference.linpred, atol=1e-9
    )
    assert "sd(x|g)" in repr(ref)
    assert "<table" in ref._repr_html_()


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_the_draws(ref):
    assert "1|g[3]" in arviz().summary(ref.idata).index
    assert "elpd_loo" in str(arviz().loo(ref.idata))
    assert group_of(ref.idata, "sample_stats")["diverging"].shape == (2, 100)


def test_awkward_names_stay_apart():
    data = DATA.rename(columns={"x": "km/h", "z": "chain", "e": "sigma"})
    posterior = group_of(quick_fit("y ~ `km/h` + chain + sigma", data).idata, "posterior")
    assert {"Intercept", "`km∕h`", "chain_", "sigma_", "sigma"} <= set(posterior)
    assert (posterior["sigma"] > 0).all()


@pytest.mark.parametrize(
    ("formula", "changes"),
    [
        ("y ~ x", {}),
        ("y ~ x + twin + flat", {"twin": 2 * DATA.x, "flat": 3.0}),
    ],
)
def test_awkward_columns_give_the_plain_fit(formula, changes):
    data = DATA.assign(**changes)
    fitted = quick_fit(formula, data).linpred().mean(("chain", "draw")) - data.y.mean()
    plain = sm.OLS(DATA.y, sm.add_constant(DATA.x)).fit().fittedvalues - DATA.y.mean()
    assert np.sqrt(np.mean((fitted.values - plain) ** 2)) < 0.1


@pytest.mark.parametrize("changes", [{"x": 1e-6 * DATA.x, "z": 1e9 * DATA.z}, {"y": DATA.y + 1e9}])
def test_units_and_origin_do_not_matter(changes):
    plain, changed = (
        quick_fit("y ~ x + z", data, draws=400).linpred().values[0] - data.y.mean()
        for data in (DATA, DATA.assign(**changes))
    )
    assert (np.abs(changed.mean(0) - plain.mean(0)) < 0.4 * plain.std(0)).all()
    np.testing.assert_allclose(changed.std(0), plain.std(0), rtol=0.3)


@pytest.mark.parametrize(("formula", "family"), [("y ~ 1", "gaussian"), ("count ~ 1", "poisson")])
def test_an_intercept_alone(formula, family):
    own = quick_fit(formula, DATA, family, draws=1000)._reference  # a Monte Carlo error of 0.01
    mean = own.design.family.mean(own.linpred).mean()
    assert mean == pytest.approx(own.design.observations.y.mean(), abs=0.1)


def test_no_intercept():
    own = quick_fit("y ~ 0 + f", DATA, prior="normal")._reference.parameters
    np.testing.assert_allclose(own.fixed.mean(0), DATA.groupby("f").y.mean(), atol=0.1)


def test_more_predictors_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(25, 35))).add_prefix("x")
    data["y"] = 3 * data.x34 + 0.5 * rng.normal(size=25)
    means = quick_fit("y ~ .", data, draws=50)._reference.parameters.fixed.mean(0)
    assert means[-1] == pytest.approx(3, abs=0.5)
    assert np.abs(means[1:-1]).max() < 0.5


def test_separation():
    own = quick_fit("binary ~ x", DATA.assign(binary=DATA.x > 0), "bernoulli")
    assert 3 < np.median(own._reference.parameters.fixed[:, 1]) < 100


def test_a_prior_holds_one_term():
    own = quick_fit("y ~ x + z", DATA, prior=ps.Prior(term_scales={"x": 1e-3}))
    assert np.abs(own._reference.parameters.fixed[:, 1]).max() < 0.01


def test_the_seed_decides_the_draws_and_the_cores_do_not():
    first, second, other = (
        quick_fit("count ~ x", DATA, "poisson", draws=20, chains=2, seed=seed, n_jobs=n).linpred()
        for seed, n in [(0, 1), (0, 2), (1, 1)]
    )
    np.testing.assert_array_equal(first, second)
    assert not np.allclose(first, other)


def test_a_pickled_refit_ignores_rows_without_weight():
    reference = quick_fit("y ~ x + (1 | g)", DATA)._reference
    refit = pickle.loads(cloudpickle.dumps(sampling.sampler_of(reference)))
    train = (DATA.g != 0).to_numpy()
    first = refit(weights=1.0 * train, seed=2)
    second = refit(y=np.where(train, DATA.y, 99.0), weights=1.0 * train, seed=2)
    np.testing.assert_allclose(first.linpred, second.linpred)
    assert first.linpred[:, ~train].std(0).min() > 1.5 * np.median(first.linpred[:, train].std(0))


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_every_chain(n_jobs, monkeypatch):
    steps, real = [], chains.run_chain

    def advance(count):
        if not steps:
            steps.append(0)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        steps.append(count)

    monkeypatch.setattr(chains, "run_chain", lambda *a, **k: real(*a, **k | {"advance": advance}))
    with pytest.raises(KeyboardInterrupt):
        quick_fit("binary ~ x", DATA, "bernoulli", tune=50_000, chains=2, n_jobs=n_jobs)
    assert sum(steps) < 50_000


def test_warnings_say_what_to_do():
    with pytest.warns(ps.ProjselWarning, match="Raise draws"):
        ps.fit_reference("y ~ x", DATA, draws=10, tune=50, seed=1)
    draws = np.random.default_rng(0).normal(size=(2000, 3))
    assert not diagnose(draws, None, 2, 0).warnings
    draws[:1000] += 1
    found = " ".join(diagnose(draws, None, 2, 3).warnings)
    assert all(word in found for word in ("target_accept", "R-hat", "ESS"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws"),
        ({"draws": 10**8}, "limit"),
        ({"tune": 10**9}, "tune=1,000,000,000.*limit"),
        ({"tune": np.int64(2**62), "chains": np.int64(4)}, "tune=.*limit"),
        ({"chains": 10**5, "draws": 2, "tune": 1}, "chains=100,000.*limit"),
        ({"sampler": "stan"}, "pymc"),
        ({"chains": 0}, "chains"),
        ({"target_accept": 1}, "target_accept"),
        ({"seed": -1}, "seed"),
        ({"prior": "lasso"}, "horseshoe"),
        ({"prior": {"lkk": 1}}, "lkj"),
        ({"prior": {"scale": -1}}, "positive"),
        ({"prior": {"n_relevant": 5}}, "n_relevant"),
        ({"prior": {"term_scales": {"(1 | g)": 1}}}, "population"),
        ({"family": "poisson"}, "response"),
        ({"data": DATA.assign(y=2.0)}, "constant"),
    ],
)
def test_bad_input_is_refused_before_sampling(options, message, monkeypatch):
    monkeypatch.delattr(whitened, "Density")
    with pytest.raises(ps.InputError, match=message):
        ps.fit_reference("y ~ x + (1 | g)", **{"data": DATA} | options)


@pytest.mark.parametrize("shape", [(2, 1000), (4, 151), (2, 12)])
def test_r_hat_and_ess_are_arvizs(shape):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(*shape, 4))
    memory = [-0.5, 0.0, 0.6, 0.95]
    draws = np.dstack([lfilter([1], [1, -m], noise[..., j]) for j, m in enumerate(memory)])
    draws[0, :, 1] *= 2
    draws[:, 5] = draws[:, 4]  # a rejected step
    r_hats, sizes = convergence(draws)
    each = draws.transpose(2, 0, 1)
    np.testing.assert_allclose(r_hats, [float(arviz().rhat(one)) for one in each], rtol=1e-3)
    np.testing.assert_allclose(sizes, [float(arviz().ess(one)) for one in each], rtol=0.02)
