"""The validated search in families beyond the exponential ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import projsel as ps
from projsel.projection import Projector, cluster_draws
from projsel.search.clusters import Clusters
from projsel.search.criterion import Criterion
from projsel.search.levels.density import level_log_densities
from projsel.search.levels.factor import Effects
from projsel.search.likelihood import Likelihood
from tests.families.outside_draws import DISPERSIONS, reference, simulate

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")


def select(ref, **options):
    return ps.select(ref, seed=1, n_draws=20, n_clusters=4, progress=False, **options)


@pytest.mark.parametrize("name", DISPERSIONS)
@pytest.mark.parametrize("group", [None, "g"])
def test_the_real_terms_come_first(name, group):
    found = select(reference(name, 100, group_sd=0.6)[0], group=group, max_terms=3)
    elpd = found.summary().elpd
    assert set(found.ranking) == {"x", "z", "(1 | g)"}
    assert elpd.iloc[3] > elpd.iloc[0] + 8


@pytest.mark.parametrize("name", DISPERSIONS)
def test_a_folds_divergence_is_near_its_refits(name):
    ref = reference(name, 60, group_sd=0.6)[0]._reference
    projector, clusters = Projector(ref.design), Clusters.of(ref, cluster_draws(ref.linpred, 2, 0))
    # The error is of second order, so its share grows with how far the weights move the draws.
    # These weights vary by a third, as for an influential row, and the share is about 0.01.
    mixture = clusters.mixture(np.random.default_rng(0).dirichlet(np.full(60, 10.0), 6))
    criterion, moved = Criterion(projector), clusters.moved(mixture)
    exact, linearised = [], []
    for labels in map(frozenset, (["x"], ["z"])):
        fits = projector.fit(labels, clusters.targets)
        noise = clusters.average(mixture, clusters.noises)
        linearised.append(criterion.in_folds(clusters, labels, fits)(mixture, noise))
        exact.append(
            criterion.divergence(labels, projector.fit(labels, moved), moved).reshape(6, 2)
        )
    gap = np.subtract(*exact)
    assert np.abs(np.subtract(*linearised) - gap).max() < 0.1 * gap.std(axis=0).max()


@pytest.mark.parametrize(("sd", "correlation"), [([0.5, 1.0, 0.8], 0.0), ([0.8] * 3, 0.5)])
def test_a_categorical_levels_density_against_monte_carlo(sd, correlation):
    ref = reference("categorical", 2)[0]._reference
    rows, sd = np.arange(12), np.array(sd)
    observed, levels, population = (
        ref.design.observations.take(rows),
        rows // 6,
        ref.linpred[:1, :12],
    )
    likelihood = Likelihood(ref.design.family, observed, None, np.arange(1))
    effects = Effects(
        ["1"],
        levels,
        np.ones((12, 1)),
        np.empty((3, 0, 1)),
        sd[:, None, None] ** 2,
        (3,),
        correlation,
    )
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3))
    drawn = sd * (special.ndtri(stats.qmc.Sobol(3, seed=0).random(2**14)) @ root.T)[:, None]
    logs = special.log_softmax(np.pad(population + drawn, ((0, 0), (0, 0), (1, 0))), axis=2)
    by_level = logs[:, rows, observed.y.astype(int)].reshape(-1, 2, 6).sum(axis=2)
    expected = special.logsumexp(by_level, axis=0, b=2.0**-14)
    np.testing.assert_allclose(
        level_log_densities(likelihood, population, levels, [effects])[0], expected, atol=0.005
    )


def test_statistics_of_an_ordinal_response(tmp_path):
    ref, data = reference("cumulative", y=lambda d: np.array([1, 2, 5, 10])[d.y.cat.codes])
    select(ref, cv="test", test_data=data).save(tmp_path / "s.nc")
    found = ps.load(tmp_path / "s.nc")
    table, projection = found.summary(statistic=["mse", "accuracy"]), found.project(2, n_draws=20)
    chances = projection.predict(kind="probability").mean(["chain", "draw"])
    assert table.accuracy.iloc[2] == pytest.approx(
        (chances.idxmax("category") == data.y.to_numpy()).mean()
    )
    errors = projection.predict().mean(["chain", "draw"]) - data.y.to_numpy()
    assert table.mse.iloc[2] == pytest.approx(float((errors**2).mean()))


def test_statistics_that_do_not_apply():
    with pytest.raises(ps.InputError, match="elpd or accuracy"):
        select(reference("categorical")[0], max_terms=1).summary(statistic="rmse")
    censored = reference("weibull", left="Surv(y, seen)", seen=lambda d: d.v < 1)[0]
    with pytest.raises(ps.InputError, match="censored"):
        select(censored, max_terms=1).summary(statistic="rmse")


def test_many_candidates_are_screened_for_every_category():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 45))).add_prefix("x").assign(y=np.arange(200) % 3)
    slopes = 0.03 * rng.normal(size=(30, 45, 2))
    slopes[:, [30, 7, 19]] += [[1.0, -1.0], [0.8, 0.8], [0.0, 0.5]]
    ref = ps.ReferenceModel.from_draws(
        "y ~ .", data, "categorical", data.to_numpy()[:, :45] @ slopes
    )
    assert select(ref, max_terms=3, validate_search=False).ranking == ["x30", "x7", "x19"]


def test_latent_columns_and_trials_score_as_the_family_itself():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(120, 2)), columns=["x", "z"]).assign(
        n=rng.integers(1, 9, 120), c=0.3
    )
    linpred = ([1, 0] + 0.1 * rng.normal(size=(200, 2))) @ data[["x", "z"]].to_numpy().T
    data["y"] = rng.binomial(data.n, special.expit(data.x + 0.3))
    latent = ps.Latent(
        lambda y, linpred, trials, c: stats.binom.logpmf(y, trials, special.expit(linpred + c)),
        mean=lambda linpred, c: special.expit(linpred + c),
        columns=["c"],
    )
    ours, theirs = (
        select(ps.ReferenceModel.from_draws("y | trials(n) ~ x + z", data, *given))
        for given in ((latent, linpred), ("binomial", linpred + 0.3))
    )
    for statistic in ("elpd", "mse"):
        found, expected = (
            own.summary(statistic=statistic)[statistic].iloc[2] for own in (ours, theirs)
        )
        assert found == pytest.approx(expected)
    np.testing.assert_allclose(
        ours.project(2).predict(data[:3]), theirs.project(2).predict(data[:3])
    )
    with pytest.raises(ps.InputError, match="takes 'c'"):
        ours.project(2).predict(data[["x", "z", "n"]])


@pytest.mark.filterwarnings(
    "ignore:The sampler had trouble", "ignore:.*effective sample", "ignore:.*R-hat"
)
@pytest.mark.parametrize(("name", "left"), [("categorical", "y"), ("weibull", "Surv(y, v < 1)")])
def test_k_fold_from_raw_data(name, left):
    options = {"draws": 100, "tune": 150, "chains": 1, "seed": 1, "progress": False}
    ref = ps.fit_reference(f"{left} ~ w + x + z", simulate(name)[0], name, **options)
    sel = select(ref, cv="kfold", folds=4)
    assert sel.ranking[:2] == ["x", "z"]

    # Each size's score, from the same refits: project a fold's draws, and score its rows.
    data, expected = simulate(name)[0], np.zeros(4)
    for fold, refit in enumerate(sel.folds._references):
        is_held_out = sel.folds.assignment == fold
        linpred = refit.linpred[:, ~is_held_out]
        trained = ps.ReferenceModel.from_draws(
            ref.formula, data[~is_held_out], name, linpred, refit.dispersion
        )
        ranking = select(trained, validate_search=False).ranking
        for size in range(4):
            projection = ps.project(trained, ranking[:size], n_draws=20, seed=1)
            expected[size] += float(projection.log_density(data[is_held_out]).sum())
    np.testing.assert_allclose(sel.summary().elpd, expected, atol=0.01)
