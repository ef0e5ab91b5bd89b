from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.inference.after_search.moving import movers_by_scales
from projsel.reference_models.sampling import sampler_of
from tests.references import conjugate_draws, conjugate_reference, dense_columns, simulated

QUICK = {"n_clusters": 3, "n_draws": 60, "max_refits": 0, "seed": 1}


@pytest.fixture(scope="module")
def horseshoe():
    data = simulated(60, seed=1).assign(y=lambda d: d.y - 0.9 * d.x + 0.4 * d.z)
    return ps.fit_reference(
        "y ~ x + z + u + v", data, prior="horseshoe", draws=1500, tune=200, seed=1
    )


def test_moved_and_reweighted_draws_are_the_posterior_at_the_new_response(horseshoe):
    # With 20,000 draws a side, the norm of the Monte Carlo error is a fifth of the bound below.
    options = {"prior": "horseshoe", "draws": 10_000, "tune": 200, "seed": 1}
    reference = ps.fit_reference(horseshoe.formula, horseshoe.data, **options)._reference
    step = 0.3 * horseshoe.data.u.to_numpy()
    moved = movers_by_scales(reference, step[None])[0](1.0)
    refit = sampler_of(reference)(y=reference.design.observations.y + step, seed=2).linpred
    found = np.average(moved.reference.linpred, axis=0, weights=moved.weights)
    shift = np.linalg.norm(refit.mean(0) - reference.linpred.mean(0))
    assert np.linalg.norm(found - refit.mean(0)) < 0.2 * shift


def test_the_replayed_event_matches_mcmc_refits(horseshoe):
    sel = ps.select(horseshoe, validate_search=False, n_clusters=1, n_draws=10)
    target, sampler = sel.ranking[1], sampler_of(horseshoe._reference)
    result = sel.infer(2, targets=target)
    row, intervals = result.summary().loc[target], result.truncation[target]
    se, columns = result.diagnostics().sd[target], dense_columns(horseshoe._reference.design)
    chosen = columns[:, [0, *(1 + horseshoe.terms.index(t) for t in sel.ranking[:2])]]
    vector, agreed = np.linalg.pinv(chosen)[2], []
    for value in np.arange(-4, 5, 2) * se:
        if np.abs(intervals - value).min() < 0.4 * se:
            continue  # Monte Carlo error decides this close to an edge
        y = horseshoe.data.y.to_numpy() + (value - row.estimate) * vector / (vector @ vector)
        refit = ps.ReferenceModel(sampler(y=y, seed=3))
        same = set(ps.select(refit, validate_search=False, n_clusters=1, n_draws=10).ranking[:2])
        inside = ((intervals[:, 0] < value) & (value < intervals[:, 1])).any()
        assert inside == (same == set(sel.ranking[:2]))
        agreed.append(inside)
    assert set(agreed) == {True, False}


def test_outside_draws_move_as_a_refit_does_and_say_so():
    ref = conjugate_reference("y ~ u + v + f", simulated(seed=2), n_draws=4000)
    columns = dense_columns(ref._reference.design)
    noise = np.random.default_rng(0).normal(size=(4000, columns.shape[1]))
    sel = ps.select(ref, candidates=["u", "v"], validate_search=False, n_clusters=1, n_draws=10)
    linear = sel.infer(1)
    exact = sel.infer(1, refit=lambda y: (conjugate_draws(columns, y, noise), 1.0))
    assert "approximate" in " ".join(linear.notes)
    assert "approximate" not in " ".join(exact.notes)
    assert linear.summary().p_value.item() == pytest.approx(
        exact.summary().p_value.item(), abs=0.05
    )
    assert linear.summary().p_value.item() > linear.summary().naive_p_value.item()


def test_the_coefficients_move_with_the_linear_predictor():
    ref = ps.fit_reference("y ~ s(z) + (x | g)", simulated(), draws=30, tune=50, chains=1, seed=1)
    moved = movers_by_scales(ref._reference, ref.data.x.to_numpy()[None] ** 2)[0](0.7).reference
    assert np.abs(moved.linpred - ref._reference.linpred).max() > 0.3
    np.testing.assert_allclose(moved.parameters.linpred(moved.design), moved.linpred, atol=1e-8)


def test_the_size_rule_narrows_the_event():
    ref = conjugate_reference("y ~ x + z + u + (1 | g)", simulated(80))
    sel = ps.select(ref, **QUICK | {"n_draws": 300})
    size = sel.suggest_size()
    target = "z"
    ruled, fixed = sel.infer(targets=target), sel.infer(size, targets=target)
    assert "size rule" in ruled.notes[0]

    def length(result):
        return np.ptp(np.clip(result.truncation[target], -3, 3), axis=1).sum()

    assert length(ruled) < length(fixed)


def test_a_glmm_is_labelled_asymptotic_and_tests_every_term():
    ref = ps.fit_reference(
        "count ~ x + u + (1 | g)", simulated(), "poisson", draws=200, tune=100, seed=1
    )
    result = ps.select(ref, validate_search=False, **QUICK).infer(2)
    assert "asymptotic" in " ".join(result.notes)
    assert list(result.summary().index) == ["x", "(1 | g)"]
    assert (result.summary().p_value < 1e-3).all()


def test_few_effective_draws_are_warned_of(horseshoe):
    options = {"prior": "horseshoe", "draws": 20, "tune": 50, "seed": 1}
    few = ps.fit_reference(horseshoe.formula, horseshoe.data, **options)
    with pytest.warns(ps.ProjselWarning, match="reweighting degenerates"):
        ps.select(few, validate_search=False, **QUICK).infer(1)


def test_a_given_size_is_replayed_under_the_lasso_order():
    # With orthonormal predictors and no residual along them, the lasso ranks by |coefficient|.
    values = np.random.default_rng(0).normal(size=(60, 4))
    columns = np.linalg.qr(values - values.mean(axis=0))[0] * 60**0.5
    data = pd.DataFrame(columns[:, :3], columns=list("xzu")).assign(y=columns @ [1, 0.5, 0.3, 1])
    draws = conjugate_draws(columns[:, :3], data.y, np.vstack([np.eye(3), -np.eye(3)]) * 3**0.5)
    ref = ps.ReferenceModel.from_draws("y ~ x + z + u", data, "gaussian", draws, 1.0)
    result = ps.select(ref, method="l1", validate_search=False, **QUICK).infer(2, targets="z")
    expected = [[-np.inf, -0.3], [0.3, np.inf]]  # z stays in while it is ahead of u
    sd = result.diagnostics().sd.item()
    np.testing.assert_allclose(result.truncation["z"], expected, atol=0.05 * sd)


def test_a_ranking_that_the_search_does_not_reproduce_is_warned_of():
    ref = conjugate_reference("y ~ x + z + u", simulated(), 100)
    sel = ps.select(ref, validate_search=False, **QUICK)
    stale = replace(sel, _result=replace(sel._result, ranking=sel._result.ranking[::-1]))
    with pytest.warns(ps.ProjselWarning, match="Run select again"):
        assert stale.infer(1).summary().p_value.notna().all()


def test_the_line_beside_a_smooth_is_the_curves_average_slope():
    data = simulated(150).assign(y=lambda d: d.x**3 / 2 + d.u)
    ref = ps.fit_reference("y ~ s(x) + z", data, draws=100, tune=100, chains=1, seed=1)
    result = ps.select(ref, validate_search=False, **QUICK).infer(2, targets="x")
    assert result.summary().estimate.item() == pytest.approx(np.polyfit(data.x, data.y, 1)[0])
