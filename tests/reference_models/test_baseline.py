"""No prior, and no projection, depends on the baseline of a factor or of a categorical response."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import minimize

import projsel as ps
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.mixed.categories import fit_categories
from projsel.reference_models.columns import prior_columns
from projsel.reference_models.compat import arviz
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.prior import ChosenPrior, scale_prior
from projsel.reference_models.sampling import sampler_of
from tests.reference_models.sample import quick_fit
from tests.references import dense_columns, simulated

pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")

RNG = np.random.default_rng(0)
DATA = simulated(240, 12).assign(
    f=RNG.choice(list("abcd"), 240, p=[0.1, 0.2, 0.3, 0.4]),
    h=RNG.choice(list("pqr"), 240),
    x=lambda data: data.x + 3,
    w=RNG.integers(1, 4, 240),
)
UTILITIES = np.outer(DATA.z, [0, 1, -0.5]) + RNG.normal(size=(12, 3))[np.arange(240) % 12]
DATA["kind"] = np.array(list("klm"))[np.argmax(UTILITIES + RNG.gumbel(size=(240, 3)), axis=1)]
CODINGS = ["f", 'C(f, ref="c")', "C(f, Sum)"]


def prior_covariances(formula, data):
    """Return the rows' covariance under each of the horseshoe's local scales."""
    model = Conditional.of(build_design(formula, data, weights="w"))
    columns, back = model.layout.fixed_columns, model.layout.fixed_to_data_scale
    design = model.layout.design
    np.testing.assert_allclose(design.fixed_matrix(design.terms) @ back, columns, atol=1e-8)
    scales = scale_prior(ChosenPrior("horseshoe"), model.layout).local_scales
    assert scales.max() + 1 == len(design.terms)
    return [columns[:, scales == k] @ columns[:, scales == k].T for k in np.unique(scales)]


@pytest.mark.parametrize(
    "terms", ["{}", "x * {} * h", "h / {}", "poly(x, 2) * {}", "0 + h + {}", "0 + x + x:{}"]
)
@pytest.mark.parametrize("has_empty_cell", [False, True])
def test_each_terms_prior_is_the_same_for_any_coding_and_any_names(terms, has_empty_cell):
    data = DATA[(DATA.f != "a") | (DATA.h != "p")] if has_empty_cell else DATA
    renamed = data.assign(f=data.f.replace({"a": "z"}))
    expected = prior_covariances(f"y ~ {terms.format('f')}", renamed)
    for coding in CODINGS:
        found = prior_covariances(f"y ~ {terms.format(coding)}", data)
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("terms", ["{} * b", "b / {}", "{} * dose"])
def test_a_term_that_the_data_cannot_tell_from_its_margins_keeps_its_prior(terms):
    grid = pd.DataFrame({"a": list("uuvv"), "b": list("stst"), "dose": [0.0, 1.0, 1.0, 2.0]})
    data = grid.loc[[0, 2, 3] * 4].assign(y=np.arange(12.0))
    covariances = []
    for coding in ("a", "C(a, ref='v')", "C(a, Sum)"):
        design = build_design(f"y ~ {terms.format(coding)}", data)
        columns = design.fixed_matrix(design.terms, grid) @ prior_columns(design)[1]
        covariances.append(columns @ columns.T)
    np.testing.assert_allclose(covariances[1:], [covariances[0]] * 2, atol=1e-9)
    assert np.linalg.matrix_rank(covariances[0]) == 4  # so the empty cell is not taken as additive


def test_projected_group_covariances_have_the_same_prior_for_any_coding():
    columns = dense_columns(build_design("y ~ f + (f | h)", DATA))
    linpred = np.random.default_rng(0).normal(size=(1, columns.shape[1])) @ columns.T
    linpred = linpred * np.linspace(1, 1.001, 3000)[:, None]
    new, spreads = pd.DataFrame({"f": list("abcd"), "h": "new"}), []
    for coding in CODINGS[:2]:
        ref = ps.ReferenceModel.from_draws(
            f"y ~ {coding} + ({coding} | h)", DATA, "gaussian", linpred, 1
        )
        effects = (ref.linpred(new) - ref.linpred(new, groups=False)).values[0]
        spreads.append(np.log(np.abs(effects)))
    errors = np.hypot(*(stats.sem(each) for each in spreads))
    assert (np.abs(spreads[0].mean(axis=0) - spreads[1].mean(axis=0)) < 5 * errors).all()


@pytest.mark.parametrize("effects", ["{}", "x * {}"])
def test_group_slopes_of_a_factor_have_the_same_columns_for_any_coding(effects):
    models = [
        Conditional.of(build_design(f"y ~ ({effects.format(coding)} | g)", DATA))
        for coding in CODINGS
    ]
    for model in models:
        design, values = model.layout.design, model.structure.values
        raw = np.hstack([design.matrix(term) for term in design.terms])
        back = model.layout.components[0].to_data_scale
        np.testing.assert_allclose(raw @ back, values, atol=1e-9)
        np.testing.assert_allclose(values, models[0].structure.values, atol=1e-9)


def test_the_lasso_order_is_the_same_for_any_coding():
    mean = 0.12 * DATA.v + 0.6 * (DATA.f == "a") + 0.09 * DATA.z
    linpred, rankings = mean.to_numpy() + np.array([[0.0], [0.01]]), []
    for coding in CODINGS:
        formula = f"y ~ z + v + {coding}"
        ref = ps.ReferenceModel.from_draws(formula, DATA, "gaussian", linpred, 1.0)
        ranking = ps.select(ref, method="l1", validate_search=False, seed=1).ranking
        rankings.append([term.replace(coding, "f") for term in ranking])
    assert rankings[0] == rankings[1] == rankings[2]


def by_category(values):
    return values.sortby("category")


@pytest.mark.parametrize("prior", ["horseshoe", "normal"])
def test_a_categorical_posterior_is_the_same_for_any_baseline(prior):
    new, means, errors = DATA[:4].assign(g=["g0", "g1", "new", "new"]), [], []
    for baseline in "km":
        formula = f"relevel(kind, ref='{baseline}') ~ z + f + (1 | g)"
        ref = quick_fit(formula, DATA[:100], "categorical", prior=prior, draws=1500)
        chances = by_category(ref.predict(new, kind="probability")).to_dataset(name="p")
        means.append(chances.p.mean(["chain", "draw"]).values)
        errors.append(arviz().mcse(chances, method="mean").p.values)
    # One of 12 differences passes five standard errors with a chance of 1e-5.
    assert np.abs((means[0] - means[1]) / np.hypot(*errors)).max() < 5


def test_a_priori_every_pair_of_categories_is_alike():
    prior = ps.Prior("normal", intercept_scale=1.0)
    ref = quick_fit("kind ~ z + (1 | g)", DATA, "categorical", prior=prior, draws=2000)
    drawn = sampler_of(ref._reference)(weights=np.full(len(DATA), 1e-12), seed=1).parameters
    effects = drawn.groups["g"].values[:, 0, 0] / np.sqrt(drawn.groups["g"].covariance[:, 0, 0])
    for values in (drawn.fixed[:, 1] * DATA.z.std(ddof=0) / prior.scale, effects):
        first, second = values.reshape(-1, 2).T
        # The variance of 2,000 normal draws, worth at least 600, has a standard error of 0.06.
        np.testing.assert_allclose(np.var([first, second, first - second], axis=1), 1, atol=0.3)


def test_a_categorical_projection_is_the_same_for_any_baseline():
    logits = (
        UTILITIES + 0.2 * np.outer(DATA.u, [1, 0, -1]) + np.linspace(-0.1, 0.1, 18).reshape(6, 1, 3)
    )
    chances = []
    for baseline, order in (("k", [0, 1, 2]), ("m", [2, 0, 1])):
        formula = f"relevel(kind, ref='{baseline}') ~ z + u + s(v) + (z | g)"
        ref = ps.ReferenceModel.from_draws(formula, DATA, "categorical", logits[..., order])
        proj = ps.project(ref, ["(1 | g)", "v", "s(v)"], n_clusters=1, seed=1)
        chances.append(by_category(proj.predict(kind="probability"))[0, 0])
    # A projection stops when its objective is within 1e-3, so about 0.003 in a chance.
    np.testing.assert_allclose(*chances, atol=0.005)


@pytest.mark.parametrize("n_levels", [12, 80])
def test_a_categorical_selection_is_the_same_for_any_baseline(n_levels):
    rng, data = np.random.default_rng(1), DATA.assign(g=np.arange(240) % n_levels)
    columns = np.column_stack([data.z, data.u, np.eye(n_levels)[data.g]])
    effects = 0.7 * rng.normal(size=(columns.shape[1], 3))
    logits, tables = columns @ (effects + 0.1 * rng.normal(size=(30, *effects.shape))), []
    for baseline, order in (("k", [0, 1, 2]), ("m", [2, 0, 1])):
        formula = f"relevel(kind, ref='{baseline}') ~ z + u + (1 | g)"
        ref = ps.ReferenceModel.from_draws(formula, data, "categorical", logits[..., order])
        tables.append(ps.select(ref, order=["(1 | g)", "u"], seed=1).summary().elpd)
    # The draws are the same, so only the projections' tolerance parts the scores.
    np.testing.assert_allclose(*tables, atol=0.05)


def test_a_row_leaves_a_categorical_projection_as_in_a_refit():
    data, logits = DATA[:40], np.tile(UTILITIES[:40], (2, 1, 1)) * [[[1.0]], [[1.0 + 1e-9]]]
    expected = 0.0
    for row in range(40):
        others = np.arange(40) != row
        ref = ps.ReferenceModel.from_draws(
            "kind ~ u", data[others], "categorical", logits[:, others]
        )
        expected += float(ps.project(ref, "u").log_density(data[row : row + 1])[0])
    ref = ps.ReferenceModel.from_draws("kind ~ u", data, "categorical", logits)
    with_the_row = float(ps.project(ref, "u").log_density().sum())
    elpd = ps.select(ref, order="u").summary().elpd[1]
    # One Newton step errs by about the leverage, a twentieth, of what it corrects.
    assert elpd == pytest.approx(expected, abs=0.1 * (with_the_row - expected))


def test_the_shared_covariance_maximises_the_working_models_likelihood():
    fit = fit_categories(lay_out(build_design("kind ~ z + (1 | g)", DATA, "categorical")))
    weight, score = fit.working
    noise = np.linalg.inv(weight)
    response = (fit.linpred + np.einsum("nab,nb->na", noise, score)).ravel()
    fixed = np.kron(np.column_stack([np.ones(len(DATA)), DATA.z]), np.eye(2))
    levels = pd.get_dummies(DATA.g).to_numpy(float)
    shape = np.kron(levels @ levels.T, [[1, 0.5], [0.5, 1]])

    def deviance(log_variance):
        inverse = np.linalg.inv(block_diag(*noise) + np.exp(log_variance[0]) * shape)
        solved = np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse @ response)
        residual = response - fixed @ solved
        return residual @ inverse @ residual - np.linalg.slogdet(inverse)[1]

    best = np.exp(minimize(deviance, [0.0]).x[0])
    np.testing.assert_allclose(fit.covariance[:, 0, 0, 0], best, rtol=5e-3)
