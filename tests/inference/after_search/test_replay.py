"""The guided replay against the whole selection, run on a response that was really moved."""

import numpy as np
import pytest

import projsel as ps
from projsel.inference.after_search.moving import movers_by_scales
from projsel.inference.after_search.replaying import SEARCH, Forecast, SearchReplay, Shortcut
from projsel.inference.after_search.selected_model import selected_tests
from projsel.inference.after_search.tracing import trace_line
from projsel.inference.selective.laws import StatisticLaw
from projsel.projection import cluster_draws
from projsel.search.paths import Paths
from tests.references import conjugate_draws, conjugate_reference, dense_columns, simulated

QUICK = {"n_clusters": 3, "n_draws": 60, "max_refits": 0, "seed": 1}
NO_SHORTCUT = {SEARCH: Shortcut(frozenset(), frozenset())}


def contains(intervals, value):
    return bool(((intervals[:, 0] <= value) & (value <= intervals[:, 1])).any())


def test_a_few_replays_correct_a_biased_forecast():
    def forecast(positions):
        return [Forecast({SEARCH: 0.8 * abs(x + 3) - 1.2}, {}, NO_SHORTCUT) for x in positions]

    def replay(position, names, shortcut):
        return {SEARCH: abs(position + 3) - 2}

    found = trace_line(forecast, replay, StatisticLaw(observed=3.0), {SEARCH: 1.0}, 14)
    np.testing.assert_allclose(found.intervals, [[-np.inf, -2], [2, np.inf]], atol=0.03)
    assert found.n_evaluations <= 6


def test_the_moved_draws_are_clustered_again():
    data = simulated(60)
    options = {"prior": "horseshoe", "draws": 200, "tune": 100, "seed": 1}
    reference = ps.fit_reference("y ~ x + u + v", data, **options)._reference
    result = ps.select(ps.ReferenceModel(reference), validate_search=False, **QUICK)._result
    replay = SearchReplay(result, Paths(reference, result.settings).projector, 2, False)
    (move,) = movers_by_scales(reference, data.u.to_numpy()[None])
    same, moved = (replay.paths(move(t), result.settings).labels for t in (0.0, 3.0))
    np.testing.assert_array_equal(same, result.cluster_labels)
    # So far out, the draws in which the horseshoe had freed u carry nearly all the weight.
    far = move(3.0)
    expected = cluster_draws(far.reference.linpred, QUICK["n_clusters"], QUICK["seed"], far.weights)
    np.testing.assert_array_equal(moved, expected)
    assert (moved != same).any()


@pytest.mark.parametrize("group", [None, "g"])
def test_the_edges_are_where_select_changes_its_suggestion(group):
    data, formula = simulated(80), "y ~ x + z + u + (1 | g)"
    columns = dense_columns(conjugate_reference(formula, data)._reference.design)
    noise = np.random.default_rng(0).normal(size=(300, columns.shape[1]))
    # With exactly the posterior's moments, moving the draws is the same as fitting again.
    noise = np.sqrt(len(noise)) * np.linalg.qr(noise - noise.mean(axis=0))[0]

    def selection(y):
        draws = conjugate_draws(columns, y, noise)
        ref = ps.ReferenceModel.from_draws(formula, data.assign(y=y), "gaussian", draws, 1.0)
        return ps.select(ref, group=group, early_stopping=True, **QUICK)

    sel = selection(data.y.to_numpy())
    line = selected_tests(sel._reference, sel.ranking, "z").lines["z"]
    intervals = sel.infer(targets="z").truncation["z"]
    edges = intervals[np.abs(intervals) < abs(line.law.observed)]
    assert len(edges) >= 2
    for value in np.add.outer(edges, np.array([-0.05, 0.05]) * line.law.sd).ravel():
        again = selection(data.y.to_numpy() + line.shift(value))
        assert (set(again.ranking) == set(sel.ranking)) == contains(intervals, value)


def test_the_exact_mode_finds_the_same_edges():
    data = simulated(60).assign(y=lambda d: d.x + 0.6 * d.z + d.v)
    sel = ps.select(conjugate_reference("y ~ x + z + u", data, 600), **QUICK)
    fast, exact = (sel.infer(targets="x", exact=exact) for exact in (False, True))
    sd = fast.diagnostics().sd.item()
    assert np.isfinite(exact.truncation["x"]).any()
    np.testing.assert_allclose(fast.truncation["x"], exact.truncation["x"], atol=0.05 * sd)
    assert 4 * fast.diagnostics().n_evaluations.item() < exact.diagnostics().n_evaluations.item()
