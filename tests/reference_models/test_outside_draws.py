"""``from_draws``, ``from_pymc``, and the PyMC model of a fitted reference."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import projsel as ps
from projsel.design import build_design
from projsel.reference_models.compat import arviz, group_of, make_idata
from projsel.reference_models.prior import ChosenPrior
from projsel.reference_models.pymc_model import build_pymc_model
from tests.reference_models.sample import make_data

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("interpreted")]

DATA = make_data(20)
LINPRED = np.random.default_rng(0).normal(DATA.y, 0.2, (2, 100, 20))


def test_arviz_takes_bare_draws():
    ref = ps.ReferenceModel.from_draws("y ~ x", DATA, "gaussian", LINPRED, 0.5)
    densities = group_of(ref.idata, "log_likelihood")["response"]
    np.testing.assert_allclose(densities, stats.norm.logpdf(DATA.y, LINPRED, 0.5))
    assert "elpd_loo" in str(arviz().loo(ref.idata))
    assert "sigma" in arviz().summary(ref.idata).index
    assert ref.model is None


@pytest.mark.parametrize("all_rows", [True, False])
@pytest.mark.parametrize("index", [range(20, 0, -1), [0] * 20])
def test_dropped_rows(all_rows, index):
    data, kept = DATA.assign(x=DATA.x.where(DATA.g > 0)).set_axis(index), DATA.g.values > 0
    linpred = np.where(kept, LINPRED, np.nan) if all_rows else LINPRED[..., kept]
    ref = ps.ReferenceModel.from_draws("count ~ x", data, "poisson", linpred, missing="drop")
    np.testing.assert_array_equal(ref.linpred(), LINPRED[..., kept])


def test_rows_dropped_for_their_weights():
    weights = np.append(np.nan, np.ones(19))
    ref = ps.ReferenceModel.from_draws(
        "count ~ x", DATA, "poisson", LINPRED, weights=weights, missing="drop"
    )
    np.testing.assert_array_equal(ref.linpred(), LINPRED[..., 1:])


@pytest.mark.parametrize(
    ("linpred", "dispersion", "message"),
    [
        (LINPRED[0].T, 1, "Transpose"),
        (LINPRED * np.nan, 1, "missing or infinite"),
        (LINPRED, None, "sigma"),
        (LINPRED, np.ones(3), "200 draws"),
        (LINPRED, -1, "positive"),
    ],
)
def test_bad_draws(linpred, dispersion, message):
    with pytest.raises(ps.InputError, match=message):
        ps.ReferenceModel.from_draws("y ~ x", DATA, "gaussian", linpred, dispersion)


@pytest.fixture
def process():
    """Return a Gaussian process, draws that lack its deterministic, and what that should be."""
    import pymc as pm

    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, 1.0) + pm.gp.cov.WhiteNoise(0.1)
        f = pm.gp.Latent(cov_func=kernel).prior("f", DATA[["x"]].values)
        pm.Normal("y", f, pm.HalfNormal("sigma"), observed=DATA.y)
    drawn = pm.draw([model["f_rotated_"], model["sigma"], f], 10, random_seed=1)
    rotated, sigma, expected = (each.reshape(2, 5, *each.shape[1:]) for each in drawn)
    variables = {
        "f_rotated_": (("chain", "draw", "k"), rotated),
        "sigma": (("chain", "draw"), sigma),
    }
    return model, xr.Dataset(variables, {"chain": [0, 1], "draw": np.arange(0, 10, 2)}), expected


@pytest.mark.parametrize("container", [make_idata, xr.DataTree.from_dict])
def test_a_gaussian_process(process, container):
    model, posterior, expected = process
    idata = container({"posterior": posterior})
    ref = ps.ReferenceModel.from_pymc(
        model, idata, "y ~ x + z", DATA, linpred="f", dispersion="sigma"
    )
    np.testing.assert_allclose(ref.linpred(), expected, atol=1e-8)
    assert ref.model is model
    np.testing.assert_array_equal(group_of(ref.idata, "log_likelihood").draw, posterior.draw)
    with pytest.raises(ps.InputError, match="Did you mean 'sigma'"):
        ps.ReferenceModel.from_pymc(model, idata, "y ~ x", DATA, linpred="f", dispersion="sigm")


def test_latent_parameters_by_name(process):
    model, posterior, expected = process
    family = ps.Latent(
        lambda y, linpred, sigma: stats.laplace.logpdf(y, linpred, sigma[:, None]),
        parameters=["sigma"],
    )
    idata = make_idata({"posterior": posterior})
    ref = ps.ReferenceModel.from_pymc(model, idata, "y ~ x", DATA, family, linpred="f")
    np.testing.assert_allclose(
        group_of(ref.idata, "log_likelihood")["response"],
        stats.laplace.logpdf(DATA.y, expected, posterior.sigma.values[..., None]),
    )


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("y ~ x + s(z) + (x || g)", "gaussian", None),
        ("hits | trials(n) ~ x", "binomial", "cloglog"),
        ("count ~ 1", "poisson", None),
        ("size ~ x", "gamma", "inverse"),
        ("size ~ x", "inverse_gaussian", "log"),
    ],
)
def test_the_pymc_model_has_the_weighted_likelihood(formula, family, link):
    design = build_design(formula, DATA, family, link=link, weights="w")
    model = build_pymc_model(design, ChosenPrior("horseshoe"))
    name = design.family.dispersion_name
    wanted = model.replace_rvs_by_values([model["linpred"], model[name or "linpred"]])
    evaluate = model.compile_fn(
        [model.datalogp, *wanted], inputs=model.value_vars, on_unused_input="ignore"
    )
    likelihood, linpred, dispersion = evaluate(model.initial_point())
    y, trials, weights, _ = design.observations
    densities = design.family.log_density(y, linpred, dispersion if name else None, trials)
    assert likelihood == pytest.approx(weights @ densities)


def test_a_latent_response_keeps_its_categorical_codes_as_integers():
    y = pd.Categorical(["a", "c", "d"] * 4, list("abcd"), ordered=True)
    family = ps.Latent(lambda y, linpred: 0 * linpred - np.array([1.0, 2, 3, 4])[y])
    data = {"y": y, "x": np.arange(12.0)}
    ref = ps.ReferenceModel.from_draws("y ~ x", data, family, np.zeros((5, 12)))
    assert list(ref.idata["log_likelihood"]["response"].values[0, 0, :3]) == [-1, -3, -4]


def test_draws_outside_the_links_domain_are_refused():
    data = {"y": [1.0, 2, 3], "x": [0, 1, 3]}
    with pytest.raises(ps.InputError, match="positive under the inverse link"):
        ps.ReferenceModel.from_draws("y ~ x", data, "gamma", -np.ones((5, 3)), 1.0, link="inverse")
