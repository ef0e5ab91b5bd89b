"""Selecting for new levels of a grouping factor."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import projsel as ps
from benchmarks.brute_force import ADDITIVE, GROWTH, new_level_score
from benchmarks.population import as_outside_draws, simulate
from projsel.design import Observations
from projsel.families import get_family
from projsel.search.levels.density import level_log_densities
from projsel.search.levels.factor import Effects
from projsel.search.likelihood import Likelihood
from projsel.search.psis import smooth_log_weights
from tests.references import conjugate_reference, simulated

QUICK = {"n_draws": 100, "n_clusters": 5, "seed": 1}
FORMULA = "y ~ x + z + w + v + (1 | g)"


@pytest.fixture(scope="module")
def ref():
    data = simulate(np.random.default_rng(0), "gaussian", 30, 5)
    return ps.fit_reference(FORMULA, data, prior="normal", draws=400, seed=1)


@pytest.fixture(scope="module")
def by_level(ref):
    return ps.select(ref, group="g", seed=1)


def test_a_real_group_level_predictor_is_kept_and_an_idle_one_is_not(ref, by_level):
    assert set(by_level.ranking[:3]) == {"x", "w", "(1 | g)"}
    # (1 | g) gains about one standard error here, so the draws decide whether it is kept.
    assert set(by_level.project().terms) - {"(1 | g)"} == {"x", "w"}
    outside = ps.select(as_outside_draws(ref), group="g", **QUICK)
    assert set(outside.ranking[:3]) == {"x", "w", "(1 | g)"}
    assert by_level.pareto_k.shape == (30,)
    assert "stand in" not in " ".join(by_level.notes)


def test_row_wise_validation_names_what_it_cannot_judge(ref):
    notes = " ".join(ps.select(ref, max_terms=1, **QUICK).notes)
    assert "can stand in for 'w', 'v'," in notes
    assert "group='g'" in notes


def test_it_also_names_a_nearly_constant_predictor_and_an_outer_factor(ref):
    data = ref.data.assign(block=np.arange(150) // 25)
    data["near"] = data.w + 0.1 * data.z
    formula = "y ~ x + near + (1 | g) + (1 | block)"
    sigma = ref.idata["posterior"]["sigma"]
    outside = ps.ReferenceModel.from_draws(formula, data, "gaussian", ref.linpred(), sigma)
    notes = " ".join(ps.select(outside, max_terms=1, **QUICK).notes)
    assert "'g' can stand in for 'near', '(1 | block)'," in notes


def test_the_references_score_and_its_error_are_taken_over_levels(ref):
    posterior, data = ref.idata["posterior"], ref.data
    sd, sigma = (posterior[name].values.ravel() for name in ("sd(1|g)", "sigma"))
    residuals = (data.y.to_numpy() - np.concatenate(ref.linpred(groups=False))).reshape(-1, 30, 5)
    covariance = sd[:, None, None] ** 2 + sigma[:, None, None] ** 2 * np.eye(5)
    squares = np.einsum("sja,sab,sjb->sj", residuals, np.linalg.inv(covariance), residuals)
    densities = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1][:, None]) / 2
    sel = ps.select(ref, group="g", order=ref.terms, n_draws=len(sd), seed=1)
    # Smoothing moves the score by an amount that depends on the draws, so it is done here too.
    log_weights, _ = smooth_log_weights(-densities.T, sel._result.held_out.efficiency)
    by_hand = special.logsumexp(densities.T + log_weights, axis=1)
    assert sel.reference_elpd == pytest.approx(by_hand.sum())
    assert sel.summary().elpd_se.iloc[-1] == pytest.approx(by_hand.std(ddof=1) * 30**0.5)


@pytest.fixture(scope="module")
def growth():
    """Return data in which diet changes the slope, and draws of their linear predictor.

    The noise is so small that a level's line depends on its rows alone. So the same draws, less one
    level's rows, are the posterior without that level.
    """
    rng, g, t = np.random.default_rng(0), np.arange(120) // 5, np.arange(120) % 5 / 4
    effects = rng.multivariate_normal([0, 0], [[0.25, -0.7], [-0.7, 2.25]], 24)
    lines = effects + np.outer(np.arange(24) % 2, [0, 6]) + 0.005 * rng.normal(size=(200, 24, 2))
    linpred = lines[:, g, 0] + lines[:, g, 1] * t
    y = linpred[0] + 0.02 * rng.normal(size=120)
    return pd.DataFrame({"y": y, "t": t, "diet": np.array(["a", "b"])[g % 2], "g": g}), linpred


def growth_reference(growth, rows, formula=GROWTH):
    data, linpred = growth
    return ps.ReferenceModel.from_draws(formula, data[rows], "gaussian", linpred[:, rows], 0.02)


@pytest.mark.parametrize(
    ("formula", "order"),
    [(GROWTH, ["t", "(1 | g)", "(t | g)", "diet"]), (ADDITIVE, ["t", "(1 | g)", "diet"])],
    ids=["before its interaction", "without the correlated slope"],
)
def test_a_group_level_factor_scores_as_its_projections_without_each_level(growth, formula, order):
    data, expected = growth[0], 0.0
    for level, rows in data.groupby("g"):
        without = growth_reference(growth, data.g != level, formula)
        expected += new_level_score(ps.project(without, order, seed=level), rows)
    sel = ps.select(growth_reference(growth, data.g >= 0, formula), group="g", order=order, seed=1)
    # The brute-force study's tolerance. The Monte Carlo error is about 0.1.
    assert sel.summary().elpd.iloc[-1] == pytest.approx(expected, abs=2)


def test_test_data_are_scored_by_the_projection_itself(growth):
    data, order = growth[0], ["t", "(1 | g)", "(t | g)", "diet"]
    train, test = growth_reference(growth, data.g > 3), data[data.g <= 3]
    sel = ps.select(train, cv="test", test_data=test, group="g", order=order, seed=1)
    model = ps.project(train, order, seed=1)
    expected = sum(new_level_score(model, rows) for _, rows in test.groupby("g"))
    assert sel.summary().elpd[4] == pytest.approx(expected)


def test_a_level_does_not_widen_the_dispersion_that_it_is_scored_with(growth):
    data, line = growth[0], growth[1][0]
    ref = growth_reference((data, np.tile(line, (30, 1))), data.g >= 0)
    columns, expected = np.c_[np.ones(120), data.t], 0.0
    for level in range(24):
        held = (data.g == level).to_numpy()
        coefficients = np.linalg.lstsq(columns[~held], line[~held])[0]
        sd = np.sqrt(0.02**2 + np.mean((line - columns @ coefficients)[~held] ** 2))
        expected += stats.norm.logpdf(data.y[held], columns[held] @ coefficients, sd).sum()
    elpd = ps.select(ref, group="g", order=["t"], seed=1).summary().elpd[1]
    # No draws enter. The gap is the second-order gain of refitting the line to the other levels.
    assert elpd == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("name", "shape"), [("gamma", 30), ("negative_binomial", 30), ("beta", 60)]
)
def test_nor_does_it_widen_a_shape(name, shape):
    rng, g, t = np.random.default_rng(0), np.arange(192) // 8, np.arange(192) % 8 / 7
    linpred = 1.5 + 0.2 * rng.normal(size=24)[g] + (0.5 + 0.7 * rng.normal(size=24)[g]) * t
    y = get_family(name).sample(rng, linpred[None], np.full((1, 1), shape), 1.0)[0]
    data = pd.DataFrame({"y": y, "t": t, "g": g})

    def reference(rows):
        draws = np.tile(linpred[rows], (30, 1))
        return ps.ReferenceModel.from_draws("y ~ t + (t | g)", data[rows], name, draws, shape)

    models = (ps.project(reference(g != j), "t", n_draws=2) for j in range(24))
    expected = sum(model.log_density(data[g == j]).sum() for j, model in enumerate(models))
    elpd = ps.select(reference(g >= 0), group="g", order=["t"], seed=1).summary().elpd[1]
    # No draws enter. With the level left in its shape, each of these scores is over 2 too high.
    assert elpd == pytest.approx(float(expected), abs=1)


def test_refits_in_folds_agree_and_take_errors_over_levels(ref):
    short = ps.fit_reference(FORMULA, ref.data, prior="normal", draws=150, chains=1, seed=1)
    order = ["w", "x", "(1 | g)"]
    options = {"cv": "kfold", "order": order, "n_jobs": 1, **QUICK}
    refitted = ps.select(short, group="g", folds=30, **options)
    table = ps.select(ref, group="g", order=order, seed=1).summary()
    # With a fold for each level both estimate one number, and differ by Monte Carlo error,
    # whose standard deviation is about 0.5.
    np.testing.assert_allclose(refitted.summary().elpd, table.elpd, atol=3)
    rows = ps.select(short, folds=refitted.folds, max_terms=0, cv="kfold", **QUICK)
    scores = rows._result.sizes[0].scores.log_density.reshape(30, 5).sum(axis=1)
    assert rows.summary().elpd_se[0] == pytest.approx(scores.std(ddof=1) * 30**0.5)


def test_fast_exact_and_subsampled_searches_agree(ref):
    fast, exact = (ps.select(ref, group="g", exact=e, max_terms=4, **QUICK) for e in (False, True))
    assert (fast.stability() - exact.stability()).abs().max().max() < 0.1
    sampled = ps.select(ref, group="g", n_loo=15, max_terms=4, **QUICK)
    assert "15 of 30 folds" in sampled.notes[0]
    gaps = (sampled.summary().elpd - fast.summary().elpd).abs()
    assert (gaps <= 2 * sampled.summary().elpd_diff_se + 1e-6).all()


def test_a_saved_selection_keeps_its_levels(by_level, tmp_path):
    by_level.save(tmp_path / "sel.nc")
    loaded = ps.load(tmp_path / "sel.nc")
    pd.testing.assert_frame_equal(
        loaded.summary(statistic="rmse"), by_level.summary(statistic="rmse")
    )
    assert loaded.settings["group"] == "g"


@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "poisson"])
@pytest.mark.parametrize("structure", ["slopes", "nested"])
def test_a_levels_joint_density_is_its_integral(name, structure):
    rng, levels = np.random.default_rng(0), np.repeat([0, 1, 2], [1, 4, 7])
    x, ones, unused = rng.normal(size=12), np.ones((12, 1)), np.empty((1, 0, 0))
    family, sigma = get_family(name), np.ones(1) if name == "gaussian" else None
    y = family.sample(rng, x[None] + 1, sigma, 1.0)[0]
    likelihood = Likelihood(family, Observations(y, *ones.T, *ones.T, 0 * x), sigma, np.arange(1))
    covariance, inner = np.array([[0.8, 0.3], [0.3, 0.5]]), 2 * levels + np.arange(12) % 2
    noise = stats.qmc.MultivariateNormalQMC(np.zeros(3), seed=0).random(2**16)
    if structure == "slopes":
        effects = [Effects(["1", "x"], levels, np.c_[ones, x], unused, covariance[None])]
        added = noise[:, :2] @ np.linalg.cholesky(covariance).T @ np.c_[ones, x].T
    else:
        pairs = ((levels, 0.8), (inner, 0.5))
        effects = [Effects(["1"], codes, ones, unused, np.full((1, 1, 1), v)) for codes, v in pairs]
        added = 0.8**0.5 * noise[:, :1] + 0.5**0.5 * noise[:, 1 + inner % 2]
    by_row = family.log_density(y, 0.5 * x + added, 1.0, 1.0)
    expected = [special.logsumexp(by_row[:, levels == j].sum(1), b=2**-16) for j in range(3)]
    found = level_log_densities(likelihood, 0.5 * x[None], levels, effects)
    np.testing.assert_allclose(found[0], expected, atol=0.01)


@pytest.mark.parametrize("structure", ["(x | g)", "(1 | g/k)", "(1 | g) + (1 | h)"])
def test_other_factors_and_slopes_go_with_it(structure):
    data = simulate(np.random.default_rng(3), "poisson", 25, 6)
    ref = ps.fit_reference(
        f"y ~ x + w + {structure}", data, "poisson", prior="normal", draws=200, seed=1
    )
    sel = ps.select(ref, group="g", **QUICK)
    assert set(sel.ranking[:3]) >= {"x", "w"}
    assert sel.summary().elpd_diff.iloc[-2:].abs().max() < 4


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ("gg", "'gg' is not a grouping factor.*Did you mean 'g'"),
        ("x", r"not a grouping factor.*add \(1 \| x\)"),
        ("f", "'f' has 3 levels.*at least 5.*leave group= out"),
        (["g"], "name of one grouping factor"),
    ],
)
def test_a_bad_group_is_named_with_the_fix(group, message):
    ref = conjugate_reference("y ~ x + (1 | g) + (1 | f)", simulated(), n_draws=20)
    with pytest.raises(ps.InputError, match=message):
        ps.select(ref, group=group)


def test_an_idle_enclosing_factor_gets_no_credit_for_an_omitted_predictor():
    data = simulate(np.random.default_rng(0), "gaussian", 24, 4, effect=2.0)
    data["h"] = data.g // 2
    ref = ps.fit_reference("y ~ x + w + (1 | h) + (1 | g)", data, prior="normal", draws=300, seed=1)
    elpd = ps.select(ref, group="g", order=["x", "(1 | g)", "(1 | h)"], seed=1).summary().elpd
    fits = [ps.fit_mixed(f"y ~ x + (1 | g){more}", data) for more in ("", " + (1 | h)")]
    assert elpd[3] - elpd[2] < 2 * (fits[1].loglik - fits[0].loglik) + 1


@pytest.mark.parametrize("group", [None, "g"])
def test_given_predictions_for_test_data_are_used(ref, group):
    options = {"cv": "test", "test_data": ref.data, "group": group, "max_terms": 2, **QUICK}
    near, far = (ps.select(ref, test_linpred=ref.linpred() + gap, **options) for gap in (0, 3))
    assert far.reference_elpd < near.reference_elpd - 100
    np.testing.assert_allclose(far.summary().elpd, near.summary().elpd)
