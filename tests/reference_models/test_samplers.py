"""The samplers and the places where they run agree."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import projsel as ps
from projsel.families.gamma import Gamma
from projsel.reference_models.compat import group_of
from projsel.reference_models.sampling import sampler_of
from tests.reference_models.responses import CASES, make_responses
from tests.reference_models.sample import quick_fit

DATA = make_responses()
pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")


@pytest.mark.parametrize("case", CASES)
def test_every_family_fills_the_record(case):
    formula, family, link = CASES[case]
    options = {"link": link, "prior": "horseshoe", "draws": 20, "tune": 50}
    reference = quick_fit(formula, DATA, family, **options)._reference
    family = reference.design.family
    assert reference.linpred.shape == (20, len(DATA), *family.predictor_shape)
    np.testing.assert_allclose(
        reference.parameters.linpred(reference.design), reference.linpred, atol=1e-9
    )
    assert reference.fixed_prior_sd.shape == reference.parameters.fixed.shape
    assert len(reference.horseshoe["global_scale"]) == len(reference.fixed_prior_sd)
    if family.dispersion_name:
        assert reference.dispersion.shape == (20, *family.dispersion_shape)
        family.check_dispersion(reference.dispersion)


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("size", "gamma", "inverse"), ("y", "gaussian", None), ("wild", "student_t", None)],
)
def test_rows_of_weight_zero_change_no_draw(response, family, link):
    kept = np.arange(len(DATA)) < 55
    wild = DATA.assign(
        x=np.where(kept, DATA.x, 300), **{response: np.where(kept, DATA[response], 1e9)}
    )
    options = {"link": link, "weights": 1.0 * kept, "draws": 10, "tune": 10}
    plain, changed = (
        quick_fit(f"{response} ~ x", data, family, **options)._reference for data in (DATA, wild)
    )
    np.testing.assert_allclose(changed.parameters.fixed, plain.parameters.fixed, rtol=1e-6)


def test_an_executor_gives_the_same_draws():
    arguments = "Surv(time, event) ~ x + (1 | g)", DATA, "weibull"
    here = quick_fit(*arguments, chains=3, draws=20).linpred()
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            quick_fit(*arguments, chains=3, draws=20, executor=pool).linpred(), here
        )
    assert not np.allclose(here[0], here[1])


def test_a_dask_cluster_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    arguments = "binary ~ x + (1 | g)", DATA, "bernoulli"
    options = {
        "n_workers": 2,
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        there = quick_fit(*arguments, chains=2, executor=client).linpred()
    np.testing.assert_array_equal(there, quick_fit(*arguments, chains=2).linpred())


def test_an_error_in_a_familys_own_code_is_raised(monkeypatch):
    reference = quick_fit("Surv(time, event) ~ x", DATA, "gamma", draws=2, tune=2)._reference
    calls, real = iter(range(400, -(10**6), -1)), Gamma.log_likelihood

    def failing(self, *arguments):
        return real(self, *arguments) + 0 / max(next(calls), 0)

    monkeypatch.setattr(Gamma, "log_likelihood", failing)
    sampler = sampler_of(reference)
    with pytest.raises(ZeroDivisionError):
        replace(sampler, settings=sampler.settings._replace(draws=400))()


def test_a_wide_binary_design_finds_its_predictor():
    rng = np.random.default_rng(0)
    data = {f"x{j}": rng.normal(size=40) for j in range(60)}
    data["y"] = 4 * data["x7"] + rng.logistic(size=40) > 0
    reference = quick_fit("y ~ .", data, "bernoulli")._reference
    assert reference.sample_statistics["diverging"].shape == (1, 100)
    assert np.abs(reference.parameters.fixed[:, 1:].mean(0)).argmax() == 7


def test_pymc_gives_a_reference_like_the_defaults():
    arguments = "y ~ x + z + (1 | g)", DATA
    plain = quick_fit(*arguments, sampler="pymc", draws=200)
    own, reference = quick_fit(*arguments, draws=1000), plain._reference
    assert set(group_of(plain.idata, "posterior")) == set(group_of(own.idata, "posterior"))
    assert reference.sample_statistics.keys() == own._reference.sample_statistics.keys()
    assert sampler_of(reference).name == "pymc"
    shift = (reference.linpred.mean(0) - own._reference.linpred.mean(0)) / reference.linpred.std(0)
    assert np.abs(shift).max() < 0.4
    assert set(ps.select(plain, seed=1, validate_search=False).ranking[:2]) == {"x", "(1 | g)"}
