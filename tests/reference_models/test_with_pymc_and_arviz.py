"""A reference's ``model`` and ``idata`` belong together, and ArviZ takes what we give it."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import projsel as ps
from projsel.design import build_design
from projsel.mixed.estimates import folded
from projsel.reference_models.compat import arviz, group_of
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.prior import ChosenPrior, scale_prior
from projsel.reference_models.pymc_draws import solver_draws
from projsel.reference_models.pymc_model import build_pymc_model
from projsel.solver import multiply
from tests.reference_models.sample import make_data

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("interpreted")]

DATA = make_data(40).assign(population=lambda data: data.x**2, global_scale=1.0)
BRIEF = {"draws": 6, "tune": 30, "seed": 1, "n_jobs": 1}


@pytest.mark.parametrize(
    ("formula", "family", "prior"),
    [
        ("y ~ x * f + s(z) + (x | g)", "gaussian", "horseshoe"),
        ("count ~ population + global_scale + (x || g) + offset(e)", "poisson", "horseshoe"),
        ("hits | trials(n) ~ 0 + x + (1 | g) + (1 | f)", "binomial", "normal"),
        ("binary ~ x", "categorical", "horseshoe"),
        ("f ~ x + C(h) + (x | g)", "categorical", "horseshoe"),
        ("f ~ x", "categorical", "auto"),
        ("y ~ f + (f | h)", "gaussian", "auto"),
        ("w ~ 1", "cumulative", "horseshoe"),
    ],
)
def test_pymc_finds_our_log_likelihood_from_idata(formula, family, prior, tmp_path):
    import pymc as pm

    ps.fit_reference(formula, DATA, family, prior=prior, **BRIEF).save(tmp_path / "saved.nc")
    ref = ps.load(tmp_path / "saved.nc")
    posterior = group_of(ref.idata, "posterior")
    assert {variable.name for variable in ref.model.free_RVs} <= set(posterior)
    options = {"model": ref.model, "extend_inferencedata": False, "progressbar": False}
    theirs = pm.compute_log_likelihood(ref.idata, **options)
    np.testing.assert_allclose(theirs["response"], ref.idata["log_likelihood"]["response"], 1e-6)

    record = ref._reference
    coefficients, covariance, *_ = solver_draws(record.design, record.prior, posterior)
    conditional = Conditional.of(record.design)
    shift = np.resize(record.prior_centre, (len(coefficients), 1))
    shift = shift + record.design.observations.offset
    found = multiply(conditional.structure, coefficients) + shift
    np.testing.assert_allclose(found, folded(record.linpred), atol=1e-8)
    expected = conditional.covariance_of(record.parameters, record.fixed_prior_sd)
    np.testing.assert_allclose(covariance[expected != 0], expected[expected != 0], 1e-6)


def test_pymc_predicts_from_the_posterior():
    import pymc as pm

    ref = ps.fit_reference("y ~ x + population + (x | g)", DATA, **BRIEF)
    options = {"model": ref.model, "progressbar": False, "random_seed": 1}
    drawn = pm.sample_posterior_predictive(ref.idata, var_names=["response"], **options)
    noise = drawn["posterior_predictive"]["response"] - ref.linpred()
    assert float((noise / ref.idata["posterior"]["sigma"]).std()) == pytest.approx(1, abs=0.15)


def test_a_first_format_reference_says_what_it_lacks():
    record = ps.fit_reference("y ~ x + z", DATA, prior="horseshoe", **BRIEF)._reference
    ref = ps.ReferenceModel(replace(record, horseshoe={}))
    with pytest.warns(ps.ProjselWarning, match="would draw from the prior"):
        assert ref.model is not None
    assert "response" in ref.idata["posterior_predictive"]


def test_a_row_of_weight_zero_is_not_in_the_models_density():
    def density(far):
        data = DATA.assign(x=np.append(DATA.x[:-1], far), w=np.append(DATA.w[:-1], 0))
        design = build_design("size ~ x", data, "gamma", link="inverse", weights="w")
        model = build_pymc_model(design, ChosenPrior("normal"))
        point = model.initial_point() | {"population_z": np.array([0.1, 0.01])}
        return model.compile_logp()(point)

    assert np.isfinite(density(0.0))
    assert density(-1e9) == density(0.0)


def test_a_censored_model_starts_well_and_has_a_gradient_far_in_its_tail():
    model = build_pymc_model(
        build_design("Surv(size, binary) ~ x", DATA, "weibull"), ChosenPrior("horseshoe")
    )
    start, gradient = model.initial_point(), model.compile_dlogp()
    assert 1 < np.exp(start["shape_log__"]) < 4  # the data's is about 2
    assert np.isfinite(gradient(start | {"shape_log__": np.array(3.0)})).all()


def check_with_arviz(idata, name="response"):
    az = arviz()
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()
    if az.__version__.startswith("0."):
        az.plot_ppc(idata, num_pp_samples=3)
        assert az.loo_pit(idata, y=name).shape == (len(DATA),)
    else:
        az.plot_ppc_dist(idata, num_samples=3, backend="matplotlib")
        assert az.loo_pit(idata)[name].shape == (len(DATA),)


def test_arviz_compares_and_checks_references_and_projections():
    ref = ps.fit_reference("y ~ x + z", DATA, **BRIEF | {"draws": 100})
    models = {
        "reference": ref.idata,
        "empty": ps.project(ref, [], seed=1).idata,
        "clusters": ps.project(ref, ["x"], n_clusters=3, seed=1).idata,
    }
    assert arviz().compare(models).index[-1] == "empty"
    check_with_arviz(models["reference"])
    check_with_arviz(models["clusters"])


RESPONSES = make_data(30).assign(
    grade=lambda data: np.digitize(data.y, [0, 0.5, 1]),
    share=lambda data: data.e / 2.1,
    top=lambda data: data["size"] + data.e,
    status=np.resize(["none", "right", "left", "interval"], 30),
)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("grade ~ x", "cumulative"),
        ("binary ~ x", "cumulative"),
        ("grade ~ x + (1 | g)", "categorical"),
        ("share ~ x", "beta"),
        ("count ~ x", "zero_inflated_negative_binomial"),
        ("count ~ x", "hurdle_poisson"),
        *(
            ("size | cens(status, top) ~ x", family)
            for family in ("gaussian", "student_t", "weibull", "lognormal", "gamma")
        ),
    ],
)
def test_every_familys_model_has_our_weighted_likelihood(formula, family):
    design = build_design(formula, RESPONSES, family, weights=RESPONSES.w - 1)
    prior, conditional = ChosenPrior("normal"), Conditional.of(design)
    model, rng = build_pymc_model(design, prior), np.random.default_rng(1)
    shapes = model.eval_rv_shapes()
    point = {each.name: rng.normal(0, 0.2, shapes[each.name]) for each in model.value_vars}
    wanted = [model.datalogp, *model.replace_rvs_by_values(model.free_RVs)]
    found, *values = model.compile_fn(wanted, inputs=model.value_vars)(point)
    drawn = {
        each.name: (
            ("chain", "draw", *(f"{each}{i}" for i in range(value.ndim))),
            value[None, None],
        )
        for each, value in zip(model.free_RVs, values, strict=True)
    }
    coefficients, _, dispersion, _ = solver_draws(design, prior, xr.Dataset(drawn))
    linpred = multiply(conditional.structure, coefficients).T.squeeze()
    linpred += scale_prior(prior, conditional.layout).centre
    own = None if dispersion is None else dispersion[0]
    observed = design.observations
    assert found == pytest.approx(
        observed.total(design.family.log_likelihood(observed, linpred, own))
    )
