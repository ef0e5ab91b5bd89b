import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics

import projsel as ps
from projsel.reference_models.compat import arviz
from projsel.search.psis import smooth_log_weights
from tests.references import (
    conjugate_draws,
    conjugate_reference,
    dense_columns,
    laplace_reference,
    simulated,
)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: conjugate_reference("y ~ x + z + u + v + (u | g)", data),
        lambda data: laplace_reference("yes ~ x + z + u + v + (1 | g)", data, "bernoulli"),
        lambda data: laplace_reference("count ~ x + u + s(v, k=5) + (1 | g)", data, "poisson"),
    ],
)
def test_fast_and_exact_validation_agree(make):
    ref = make(simulated(70, 7, seed=5))
    fast, exact = (ps.select(ref, exact=e, n_clusters=5, n_draws=60, seed=1) for e in (False, True))
    assert (
        (fast.summary().elpd - exact.summary().elpd).abs().le(0.1 * exact.summary().elpd_se).all()
    )
    assert fast.suggest_size() == exact.suggest_size()
    assert (fast.stability() - exact.stability()).abs().max().max() < 0.03


def test_psis_loo_agrees_with_refitting_a_conjugate_model():
    ref = conjugate_reference("y ~ x + z + u", data := simulated(60), n_draws=4000)
    columns, y, total = dense_columns(ref._reference.design), data.y.to_numpy(), 0.0
    for row, own in enumerate(columns):
        others = np.delete(columns, row, 0)
        covariance = np.linalg.inv(others.T @ others + np.eye(4))
        mean = own @ covariance @ others.T @ np.delete(y, row)
        total += stats.norm.logpdf(y[row], mean, np.sqrt(1 + own @ covariance @ own))
    assert ps.select(ref, max_terms=0).reference_elpd == pytest.approx(total, abs=0.3)


def test_psis_recovers_a_known_tail_and_survives_flat_ones():
    ratios = stats.genpareto(0.6).rvs((40, 4000), random_state=0)
    assert smooth_log_weights(np.log(ratios))[1].mean() == pytest.approx(0.6, abs=0.06)
    weights, k = smooth_log_weights(np.vstack([np.zeros(100), np.repeat([0.0, 1.0], 50)]))
    np.testing.assert_allclose(np.exp(weights).sum(axis=1), 1)
    assert (k < 0.7).all()


def test_with_nothing_to_integrate_the_reference_elpd_is_arvizs():
    ref = conjugate_reference("y ~ x + z + u + f", simulated())
    loo = arviz().loo(ref.idata, reff=1.0)
    theirs = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert ps.select(ref, max_terms=0).reference_elpd == pytest.approx(theirs, abs=0.05)


def test_on_noise_only_the_plain_search_shows_a_gain():
    gains = []
    for seed in range(8):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(50, 31))).add_prefix("x")
        ref = conjugate_reference("x0 ~ .", data, n_draws=1000, prior_sd=0.2)
        options = {"max_terms": 4, "n_draws": 200, "n_clusters": 5, "seed": 1}
        curves = [
            ps.select(ref, validate_search=v, **options).summary().elpd for v in (False, True)
        ]
        gains.append([curve[4] - curve[0] for curve in curves])
    plain, validated = np.mean(gains, axis=0)
    assert validated < 0.5 < 2 < plain


@pytest.mark.parametrize("sampling", ["random", "pareto"])
def test_a_subsample_of_folds_is_unbiased_and_counts_its_own_error(sampling):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 16))).add_prefix("x")
    ref = conjugate_reference("x0 ~ .", data, n_draws=300, prior_sd=0.3)
    options = {"max_terms": 2, "n_clusters": 1, "n_draws": 50}
    whole = ps.select(ref, **options).summary().loc[2]
    runs = pd.DataFrame(
        [
            ps.select(ref, n_loo=20, loo_sampling=sampling, seed=s, **options).summary().loc[2]
            for s in range(100)
        ]
    )
    assert runs.elpd.std() > 0
    # Student's t on 99 degrees of freedom passes 4.7 with a chance of 1e-5.
    assert runs.elpd.mean() == pytest.approx(whole.elpd, abs=4.7 * runs.elpd.sem())
    assert runs.elpd_diff_se.mean() > whole.elpd_diff_se


def test_held_out_statistics_are_scikit_learns():
    data = simulated(300)
    ref, test = laplace_reference("yes ~ x + z + (1 | g)", data[:200], "bernoulli"), data[200:]
    sel = ps.select(ref, cv="test", test_data=test, n_draws=50, seed=1)
    names = ["elpd", "mlpd", "gmpd", "mse", "rmse", "r2", "accuracy", "auc"]
    row, p = (
        sel.summary(statistic=names).loc[2],
        sel.project(2).predict(test).mean(["chain", "draw"]),
    )
    loss, mse = metrics.log_loss(test.yes, p), metrics.mean_squared_error(test.yes, p)
    expected = [-100 * loss, -loss, np.exp(-loss), mse, mse**0.5, metrics.r2_score(test.yes, p)]
    expected += [metrics.accuracy_score(test.yes, p > 0.5), metrics.roc_auc_score(test.yes, p)]
    np.testing.assert_allclose(row[names].astype(float), expected, rtol=1e-6)

    picks, y, p = (
        np.random.default_rng(0).integers(100, size=(300, 100)),
        test.yes.to_numpy(),
        p.to_numpy(),
    )
    for name, metric in (("auc", metrics.roc_auc_score), ("r2", metrics.r2_score)):
        assert row[f"{name}_se"] == pytest.approx(
            np.std([metric(y[i], p[i]) for i in picks]), rel=0.15
        )


def test_kfold_scores_each_row_by_the_fit_without_it(mixed):
    columns, y = dense_columns(mixed._reference.design), mixed.data.y.to_numpy()
    noise = np.random.default_rng(0).normal(size=(200, columns.shape[1]))

    def refit(train):
        own = conjugate_draws(columns * train[:, None], y, noise)
        weights = np.linalg.lstsq(columns * train[:, None], own.T)[0]
        return weights.T @ columns.T, 1.0

    folds = ps.fit_folds(mixed, n_folds=3, stratify="g", refit_fold=refit, seed=1)
    assert (pd.crosstab(folds.assignment, mixed.data.g) == 4).all().all()
    sel, total = ps.select(mixed, cv="kfold", folds=folds, n_draws=30, n_clusters=3, seed=1), 0.0
    for fold in range(3):
        densities = stats.norm.logpdf(y, refit(folds.assignment != fold)[0])
        total += special.logsumexp(densities, 0, 1 / 200)[folds.assignment == fold].sum()
    assert sel.reference_elpd == pytest.approx(total)
    assert sel.stability().iloc[:, -1].eq(1).all()


def test_grouped_folds_integrate_over_the_levels_left_out():
    data = simulated(90, 15)
    ref = ps.fit_reference("y ~ x + z + (1 | g)", data, draws=200, tune=100, seed=1)
    folds = ps.fit_folds(ref, n_folds=3, group="g", seed=1)
    assert (data.groupby("g").apply(lambda rows: np.ptp(folds.assignment[rows.index])) == 0).all()
    grouped = ps.select(ref, cv="kfold", folds=folds, n_draws=100, seed=1)
    assert grouped.summary().elpd_diff.abs().iloc[-1] < 3
    total = 0.0
    for fold, refit in enumerate(folds._references):
        rows, drawn = data[folds.assignment == fold], refit.parameters
        means = drawn.fixed @ np.array([np.ones(len(rows)), rows.x, rows.z])
        spreads = np.sqrt(refit.dispersion[:, None] ** 2 + drawn.groups["g"].covariance[:, 0])
        total += special.logsumexp(stats.norm.logpdf(rows.y, means, spreads), 0, 1 / 400).sum()
    assert grouped.reference_elpd == pytest.approx(total, abs=1)


def test_a_bad_pareto_k_names_the_remedy():
    data = simulated(40).assign(y=lambda d: 8 * d.y)
    with pytest.warns(ps.ProjselWarning, match='Pareto k .* unreliable. Use cv="kfold"'):
        ps.select(conjugate_reference("y ~ u + (1 | g)", data), max_terms=0)


@pytest.mark.parametrize("seed", range(6))
def test_every_fold_is_scored_at_every_size_when_steps_differ_in_length(seed):
    ref = conjugate_reference(
        "y ~ s(u, k=5) + s(v, k=5) + s(z, k=5)", simulated(40, seed=seed), n_draws=200
    )
    sel = ps.select(ref, n_clusters=2, n_draws=30, seed=1)
    assert sel.summary().elpd.notna().all()
    np.testing.assert_allclose(sel.stability().sum(), np.arange(1, 7))
