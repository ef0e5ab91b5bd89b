"""A frequency table selects as its rows do when they are written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import projsel as ps
from projsel.design import build_design
from projsel.runtime.workers import Workers
from projsel.search.fold_fits import assign_folds
from projsel.search.rows.refits import refit_rows
from projsel.search.subsample import pick_folds
from tests.references import dense_columns

N_DRAWS = 30
# With a cluster for each draw, nothing depends on how k-means sees repeated rows.
EXACT = {"n_draws": N_DRAWS, "n_clusters": N_DRAWS, "seed": 1}
STATISTICS = {
    "gaussian": ["elpd", "mlpd", "gmpd", "mse", "rmse", "r2"],
    "bernoulli": ["elpd", "accuracy", "auc"],
}


def frequency_table():
    """Return the cells, some of them empty, and their rows written out."""
    rng = np.random.default_rng(0)
    levels = [[-1.0, 1.0], [0.0, 1.0], list("abcdef"), [0, 1]]
    table = pd.MultiIndex.from_product(levels, names=list("xzgy")).to_frame(index=False)
    table["n"] = rng.poisson(12 * special.expit((2 * table.y - 1) * 1.5 * table.x))
    table.loc[[0, 17], "n"] = 0
    return table, table.loc[table.index.repeat(table.n)].reset_index(drop=True)


def draws(design, weights):
    """Return draws of a weighted ridge regression, which depend on the rows only through sums."""
    columns = dense_columns(design)
    precision = columns.T * weights @ columns + np.eye(columns.shape[1])
    mean = np.linalg.solve(precision, columns.T @ (weights * design.observations.y))
    noise = np.random.default_rng(1).normal(size=(N_DRAWS, len(mean)))
    linpred = (mean + noise @ np.linalg.inv(np.linalg.cholesky(precision))) @ columns.T
    return linpred, 1.0 if design.family.name == "gaussian" else None


def reference(data, formula="y ~ x + z", family="gaussian", weights=None):
    design = build_design(formula, data, family, weights=weights)
    given = draws(design, design.observations.weights)
    return ps.ReferenceModel.from_draws(formula, data, family, *given, weights=weights)


def folds_of(ref, **options):
    def refit(train, train_weights):
        assert train[train_weights > 0].all()
        return draws(ref._reference.design, train_weights)

    return ps.fit_folds(ref, n_folds=3, refit_fold=refit, seed=1, **options)


def assert_same(one, other, statistics):
    tables = (each.summary(statistic=statistics) for each in (one, other))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-5)
    assert one.reference_elpd == pytest.approx(other.reference_elpd)


@pytest.mark.parametrize("family", STATISTICS)
@pytest.mark.parametrize("option", [None, "stratify", "group"])
def test_kfold_of_a_table_is_that_of_its_rows(family, option):
    selections = []
    for data, weights in zip(frequency_table(), ("n", None), strict=True):
        ref = reference(data, family=family, weights=weights)
        folds = folds_of(ref, **({option: data.g} if option else {}))
        selections.append(ps.select(ref, cv="kfold", folds=folds, **EXACT))
    assert_same(*selections, STATISTICS[family])
    pd.testing.assert_frame_equal(*(each.stability() for each in selections))


def test_whole_levels_of_a_table_are_held_out_as_those_of_its_rows():
    selections = []
    for data, weights in zip(frequency_table(), ("n", None), strict=True):
        ref = reference(data, "y ~ x + (1 | g)", weights=weights)
        options = {"cv": "kfold", "group": "g", "order": "x", **EXACT}
        selections.append(ps.select(ref, folds=folds_of(ref, group="g"), **options))
        with pytest.raises(ps.InputError, match="split levels"):
            ps.select(ref, folds=folds_of(ref), **options)
    assert_same(*selections, ["elpd", "mse"])


@pytest.mark.parametrize("cv", ["loo", "test"])
def test_loo_and_test_data_count_every_copy(cv):
    selections = []
    for data, weights in zip(frequency_table(), ("n", None), strict=True):
        ref, test = reference(data, family="bernoulli", weights=weights), data[data.g < "d"]
        selections.append(ps.select(ref, cv=cv, test_data=test if cv == "test" else None, **EXACT))
    assert_same(*selections, ["elpd", "mse"])


def test_fractional_weights_are_held_out_once_and_scored_by_the_fit_without_them():
    table = frequency_table()[0].assign(n=lambda d: 0.7 * d.n)
    ref = reference(table, "y ~ x + n", weights="n")
    folds, total = folds_of(ref), 0.0
    held = folds.held_out_weights
    np.testing.assert_allclose(held.sum(axis=0), table.n)
    assert ((held == 0) | (held >= np.minimum(table.n.to_numpy(), 1))).all()
    assert (held[folds.assignment, table.index] > 0)[table.n > 0].all()
    for weights in held:
        linpred, _ = draws(ref._reference.design, table.n.to_numpy() - weights)
        total += weights @ special.logsumexp(stats.norm.logpdf(table.y, linpred), 0, 1 / N_DRAWS)
    sel = ps.select(ref, cv="kfold", folds=folds, **EXACT)
    assert sel.reference_elpd == pytest.approx(total)
    assert sel.summary().elpd_diff.iloc[-1] == pytest.approx(0, abs=1e-6)


def test_billions_of_copies_are_dealt_at_random():
    table = frequency_table()[0].assign(n=4e9)
    _, held = assign_folds(build_design("y ~ x", table, weights="n"), 4, None, None, 1)
    assert (held.sum(axis=0) == 4e9).all()
    squares = np.sum((held - 1e9) ** 2 / 1e9)
    assert 1e-6 < stats.chi2.cdf(squares, 3 * len(table)) < 1 - 1e-6


def test_folds_are_counted_against_observations():
    design = build_design("y ~ x", frequency_table()[0][:3].assign(n=[0, 2, 2]), weights="n")
    assert (assign_folds(design, 4, None, None, 1)[1].sum(axis=1) == 1).all()
    with pytest.raises(ps.InputError, match="more than the 4 rows"):
        assign_folds(design, 5, None, None, 1)
    with pytest.raises(ps.InputError, match="more than the 2 groups"):
        assign_folds(design, 3, [0, 1, 2], None, 1)


def test_a_refit_that_takes_only_a_mask_keeps_rows_whole_and_says_so():
    table = frequency_table()[0]
    ref = reference(table, weights="n")

    def refit(train):
        return draws(ref._reference.design, table.n.to_numpy() * train)

    with pytest.warns(ps.ProjselWarning, match=r"refit_fold\(train, train_weights\)"):
        folds = ps.fit_folds(ref, refit_fold=refit, seed=1)
    assert (np.count_nonzero(folds.held_out_weights, axis=0) == (table.n > 0)).all()
    with pytest.warns(ps.ProjselWarning, match="all copies of a weighted row"):
        ps.select(ref, cv="kfold", folds=folds, **EXACT)
    ps.fit_folds(ref, refit_fold=refit, group=table.g, seed=1)


def test_saved_folds_keep_their_shares_of_each_row(tmp_path):
    ref = reference(frequency_table()[0], weights="n")
    sel = ps.select(ref, cv="kfold", folds=folds_of(ref), **EXACT)
    sel.save(tmp_path / "selection.nc")
    loaded = ps.load(tmp_path / "selection.nc")
    assert loaded.notes == sel.notes
    assert_same(ps.select(ref, cv="kfold", folds=loaded.folds, **EXACT), sel, ["elpd"])


def test_a_sampled_table_is_scored_near_its_loo():
    ref = ps.fit_reference("y ~ x + z", frequency_table()[0], "bernoulli", weights="n", seed=1)
    by_folds, by_rows = (ps.select(ref, cv=cv, seed=1) for cv in ("kfold", "loo"))
    # They differ by a few units for three coefficients, where x is worth about 60.
    assert by_folds.reference_elpd == pytest.approx(by_rows.reference_elpd, abs=10)
    assert by_folds.summary().elpd_diff[0] < -30


def test_a_subsample_picks_rows_by_their_copies():
    weights = np.array([0.0, 1, 1, 2, 4, 0, 100])
    for seed in range(10):
        picked = pick_folds(3, "random", np.zeros(7), weights, seed)
        expected = np.array([0, 0.25, 0.25, 0.5, 1, 0, 1])[picked.rows]
        assert len(picked.rows) == 3
        np.testing.assert_allclose(picked.chances, expected)


def test_a_refit_leaves_out_one_copy_of_an_unreliable_row():
    table = frequency_table()[0]
    ref = ps.fit_reference("y ~ x", table, weights="n", seed=1)
    settings, row = ps.select(ref, max_refits=1, seed=1)._result.settings, int(table.n.argmax())
    (split,) = refit_rows(ref._reference, np.array([row]), settings, Workers(1)).values()
    assert split.observations.weights.tolist() == [1]
    left = table.n - (table.index == row)
    np.testing.assert_array_equal(split.train.design.observations.weights, left[left > 0])
