"""References from Bambi have Bambi's own log-likelihood, draw by draw."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import projsel as ps
from projsel.reference_models import bambi_graph, from_bambi
from projsel.reference_models.bambi_graph import graph_for_rows
from projsel.reference_models.compat import group_of, make_idata
from tests.reference_models.sample import make_data

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("interpreted")]

DATA = make_data(30)
DATA["answer"] = np.where(DATA.binary, "agree", "disagree")
DATA["vote"] = np.where(DATA.binary, "Yes", "no")
DATA["share"] = DATA.e / 2.1
DATA["status"] = np.resize(["none", "right", "left", "none"], 30)
DATA["grade"] = pd.qcut(DATA.y, 3, ["low", "mid", "high"])
DATA["words"] = DATA.grade.astype(str)
DATA["gap"] = DATA.grade.cat.set_categories(["low", "lowish", "mid", "high"])


@pytest.fixture(scope="module")
def bmb():
    return pytest.importorskip("bambi")


def fit(model):
    """Take a few short steps: the draws need not have converged to be compared."""
    short = {"draws": 4, "tune": 8, "chains": 1, "cores": 1, "nuts": {"max_treedepth": 1}}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return model.fit(inference_method="pymc", random_seed=1, **short, **quiet)


def scattered(model):
    """Return draws about the starting point, which is far quicker than any fit."""
    from pymc.initial_point import make_initial_point_fn

    model.build()
    graph = model.backend.model
    draw = make_initial_point_fn(
        model=graph, jitter_rvs=set(graph.free_RVs), return_transformed=False
    )
    points = [draw(seed) for seed in range(4)]
    variables = {
        name: (
            ("chain", "draw", *graph.named_vars_to_dims.get(name, ())),
            [[each[name] for each in points]],
        )
        for name in points[0]
    }
    return make_idata({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(4)})})


def assert_same_likelihood(ref):
    """The judge is Bambi's PyMC graph, since its ``predict`` can be wrong."""
    import pymc as pm

    options = {"model": ref.model, "extend_inferencedata": False, "progressbar": False}
    (theirs,) = pm.compute_log_likelihood(ref.idata, **options).values()
    ours = ref.idata["log_likelihood"]["response"] * ref._reference.design.observations.weights
    if ref.family == "cumulative":  # Bambi subtracts chances, so it knows them only to 1e-16
        np.testing.assert_allclose(np.exp(ours), np.exp(theirs), rtol=1e-6, atol=1e-15)
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("y ~ f + (0 + f | h) + (x | g)", "gaussian", None),
        ("vote ~ x", "bernoulli", "probit"),
        ("answer['agree'] ~ x", "bernoulli", None),
        ("p(hits, n) ~ x", "binomial", None),
        ("count ~ x + offset(log(e))", "poisson", None),
        ("count ~ x", "negativebinomial", None),
        ("size ~ x", "gamma", "log"),
        ("size ~ x", "exponential", "log"),
        ("size ~ x", "wald", "log"),
        ("weighted(y, w) ~ x", "gaussian", None),
        ("y ~ x", "t", None),
        ("grade ~ x", "cumulative", None),
        ("words ~ x", "cumulative", "cloglog"),
        ("words ~ f + (1 | g)", "categorical", None),
        ("share ~ x", "beta", None),
        ("censored(size, status) ~ x", "weibull", None),
        ("count ~ x", "zero_inflated_negativebinomial", None),
        ("count ~ x", "hurdle_poisson", None),
    ],
)
def test_same_likelihood(bmb, formula, family, link):
    model = bmb.Model(formula, DATA, family=family, link=link)
    idata = fit(model) if "|" in formula else scattered(model)
    ref = ps.ReferenceModel.from_bambi(model, idata)
    assert_same_likelihood(ref)
    assert group_of(ref.idata, "log_likelihood")["response"].shape == (1, 4, 30)
    assert ref.formula.endswith("(x || g)") == formula.endswith("(x | g)")
    projected = ps.project(ref, ref.terms, seed=1).linpred()
    np.testing.assert_allclose(np.sort(projected, 1), np.sort(ref.linpred(), 1), atol=0.02)


def test_aliases_and_other_candidates(bmb):
    model = bmb.Model("y ~ x", DATA)
    model.set_alias({"sigma": "noise", "mu": "centre"})
    idata = scattered(model)
    ref = ps.ReferenceModel.from_bambi(model, idata, formula="y ~ z + (1 | g)")
    assert ref.terms == ["z", "(1 | g)"]
    np.testing.assert_array_equal(ref._reference.dispersion, idata["posterior"]["noise"][0])


def test_what_is_not_supported_is_named(bmb):
    data = DATA.assign(top=DATA.y + 1)
    for model, name in [
        (bmb.Model(bmb.Formula("y ~ x", "sigma ~ z"), data), "sigma ~ z"),
        (bmb.Model("share ~ x", data, family="laplace"), "laplace"),
        (bmb.Model("censored(y, top, status) ~ x", data), "intervals"),
        (bmb.Model("truncated(y, -9, 9) ~ x", data), "truncated"),
        ("y ~ x", "bambi.Model"),
    ]:
        with pytest.raises(ps.InputError, match=name):
            ps.ReferenceModel.from_bambi(model, None)


def test_other_candidates_keep_the_models_rows_offset_and_response(bmb):
    data = DATA.assign(z=DATA.x.shift(1) ** 2, w=DATA.x.shift(-1))
    model = bmb.Model("count ~ x + z + offset(log(e))", data, family="poisson", dropna=True)
    idata = scattered(model)
    whole = ps.ReferenceModel.from_bambi(model, idata)
    other = ps.ReferenceModel.from_bambi(model, idata, formula="count ~ x + w")
    assert other.formula.endswith("offset(log(e))")
    np.testing.assert_array_equal(other.data.x, DATA.x[1:-1])
    np.testing.assert_array_equal(other.linpred(), whole.linpred()[..., :-1])
    with pytest.raises(ps.InputError, match="not fitted to 'hits'"):
        ps.ReferenceModel.from_bambi(model, idata, formula="hits ~ x")


def test_offsets_beside_a_process(bmb):
    terms = "offset(e) + hsgp(x, m=5, c=2) + z + offset(w)"
    model = bmb.Model(f"y ~ {terms}", DATA, priors={"sigma": 0.5})
    model.set_alias({"hsgp(x, m=5, c=2)": "curve"})
    idata = fit(model)
    with pytest.raises(ps.InputError, match=r"hsgp.*formula="):
        ps.ReferenceModel.from_bambi(model, idata)
    ref = ps.ReferenceModel.from_bambi(model, idata, formula="y ~ x + z")
    assert_same_likelihood(ref)
    np.testing.assert_allclose(ref._reference.design.observations.offset, DATA.e + DATA.w)
    assert set(ref.idata["observed_data"]) == set(ref.idata["posterior_predictive"])
    np.testing.assert_array_equal(ref.idata["observed_data"]["y"], DATA.y)


def test_the_graph_is_bambis_own_with_the_intercept_moved(bmb):
    model = bmb.Model("y ~ e", DATA)
    ref = ps.ReferenceModel.from_bambi(model, scattered(model))
    point = model.backend.model.initial_point() | {"e": np.array(0.7)}
    moved = point | {"Intercept": point["Intercept"] - 0.7 * DATA.e.mean()}
    theirs = model.backend.model.compile_logp()(point)
    assert ref.model.compile_logp()(moved) == pytest.approx(theirs)


def test_the_success_level_is_bambis_even_without_observed_data(bmb):
    model = bmb.Model("answer ~ x", DATA, family="bernoulli")
    bare = make_idata({"posterior": group_of(scattered(model), "posterior")})
    ref = ps.ReferenceModel.from_bambi(model, bare)
    np.testing.assert_array_equal(ref.idata["observed_data"]["response"], DATA.answer == "agree")


def test_an_ordinal_model_refuses_another_response(bmb):
    model = bmb.Model("grade ~ x", DATA.assign(other=DATA.grade[::-1].values), family="cumulative")
    with pytest.raises(ps.InputError, match="not fitted to 'other'"):
        ps.ReferenceModel.from_bambi(model, scattered(model), formula="other ~ x")


def test_a_refit_has_only_its_own_rows_in_the_likelihood(bmb):
    data = DATA.assign(x=np.append(DATA.x[:-1], -1e3))  # the last mean is negative at this point
    point = {"Intercept": np.array(1.0), "x": np.array(0.01), "alpha_log__": np.array(1.0)}
    model = bmb.Model("size ~ x", data, family="gamma", center_predictors=False)
    graph, train = graph_for_rows(model, 1.0 * (data.index < 20)), data[:20]
    found = graph.compile_fn(graph.datalogp, inputs=graph.value_vars)(point)
    scale = 1 / (1 + 0.01 * train.x) / np.e
    assert found == pytest.approx(stats.gamma.logpdf(train["size"], np.e, scale=scale).sum())


def test_a_refit_counts_the_copies_of_a_row_that_stay(bmb, monkeypatch):
    data = DATA.assign(n=np.arange(30) % 5)
    model = bmb.Model("weighted(y, n) ~ x", data, center_predictors=False)
    idata, graphs = scattered(model), []
    ref = ps.ReferenceModel.from_bambi(model, idata)
    monkeypatch.setattr(
        from_bambi, "sample_quietly", lambda model, **_: graphs.append(model) or idata
    )
    folds = ps.fit_folds(ref, n_folds=2, seed=1, n_jobs=1)
    assert folds.held_out_weights.all(axis=0).any()
    point = {"Intercept": np.array(1.0), "x": np.array(0.5), "sigma_log__": np.array(0.0)}
    densities = stats.norm.logpdf(data.y, 1 + 0.5 * data.x)
    for graph, held in zip(graphs, folds.held_out_weights, strict=True):
        total = graph.compile_fn(graph.datalogp, inputs=graph.value_vars)(point)
        assert total == pytest.approx((data.n - held) @ densities)


def test_kfold_refits_the_model_by_itself(bmb, monkeypatch):
    model = bmb.Model("y ~ e", DATA.assign(y=5 + 3 * DATA.e + 0.1 * DATA.z))
    ref = ps.ReferenceModel.from_bambi(model, scattered(model))
    options = bambi_graph.sampling_options
    monkeypatch.setattr(bambi_graph, "sampling_options", lambda *a: options(*a) | {"tune": 150})
    folds = ps.fit_folds(ref, n_folds=2, seed=1, n_jobs=1)
    for refit in folds._references:
        np.testing.assert_allclose(refit.linpred.mean(axis=0), 5 + 3 * DATA.e, atol=0.25)
    assert ps.select(ref, cv="kfold", folds=folds, seed=1).suggest_size() == 1


def test_an_ordinal_model_with_an_empty_category_is_latent(bmb):
    from pymc.distributions.transforms import ordered

    prior = bmb.Prior("Normal", mu=np.array([-1.0, 0, 1]), sigma=1, transform=ordered)
    model = bmb.Model("gap ~ x", DATA, family="cumulative", priors={"threshold": prior})
    ref = ps.ReferenceModel.from_bambi(model, scattered(model))
    assert ref.family == "latent"
    assert_same_likelihood(ref)
