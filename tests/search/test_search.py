from functools import partial

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.search.psis import smooth_log_weights
from tests.references import conjugate_reference, laplace_reference, simulated

QUICK = {"n_draws": 40, "n_clusters": 4, "seed": 1}


def test_the_true_terms_come_first(selection):
    assert set(selection.ranking[:3]) == {"x", "z", "(1 | g)"}
    table = selection.summary()
    assert list(table.columns) == ["term", "elpd", "elpd_se", "elpd_diff", "elpd_diff_se"]
    assert table.elpd_diff.iloc[-1] == pytest.approx(0, abs=1e-3)
    assert selection.suggest_size() == np.argmax(table.elpd_diff + table.elpd_diff_se >= -1e-3)
    assert selection.project().terms == selection.ranking[: selection.suggest_size()]


def test_each_step_is_the_brute_force_best():
    ref = conjugate_reference("y ~ x + z + u + v + f", simulated(seed=4))
    mean, chosen = ref.linpred().mean(["chain", "draw"]).to_numpy(), []
    for term in ps.select(ref, validate_search=False, n_clusters=1).ranking:
        fits = {
            t: ps.fit_mixed(
                "y ~ " + "+".join([*chosen, t]), ref.data.assign(y=mean + 1e-6 * ref.data.y)
            )
            for t in ref.terms
            if t not in chosen
        }
        assert term == min(fits, key=lambda t: np.sum((fits[t].fitted - mean) ** 2))
        chosen.append(term)


def test_the_hierarchy_holds_and_a_u_shape_is_found():
    data = simulated(200).assign(y=lambda d: d.y - 1.2 * d.x + 2 * (d.u - d.u.mean()) ** 2)
    ref = conjugate_reference("y ~ x * z + s(u) + (z | g)", data, prior_sd=3)
    ranking = ps.select(ref, validate_search=False, **QUICK).ranking
    assert ranking[:2] == ["u", "s(u)"]
    for term in ref._reference.design.terms:
        assert all(ranking.index(need) < ranking.index(term.label) for need in term.needs)


def test_search_controls(mixed):
    def ranking(**options):
        return ps.select(mixed, **QUICK, **options).ranking

    assert ranking(forced=["u"], max_terms=2) == ["u", "x"]
    assert ranking(order=["f", "(x | g)"]) == ["f", "x", "(1 | g)", "(x | g)"]
    assert set(ranking(candidates=["u", "z"])) == {"u", "z"}
    assert ranking(groups_last=True)[-2:] == ["(1 | g)", "(x | g)"]
    assert len(ranking(early_stopping=True)) == ps.select(mixed, **QUICK).suggest_size()
    assert ps.select(mixed, forced="u + f + x + z + (1|g)", **QUICK).suggest_size() >= 5


def test_no_size_says_why(mixed):
    sel = ps.select(mixed, max_terms=1, **QUICK)
    with pytest.warns(ps.ProjselWarning, match="No size qualifies.*raise max_terms"):
        assert sel.suggest_size() is None
    assert sel.suggest_size(baseline="best") == 1
    assert sel.suggest_size(tolerance=1e4) == 0


def test_l1_follows_the_lasso_path():
    from sklearn.linear_model import lars_path

    ref = conjugate_reference("y ~ x + z + u + v", data := simulated(seed=2))
    columns, mean = data[ref.terms], ref.linpred().mean(["chain", "draw"]).to_numpy()
    _, order, _ = lars_path(
        ((columns - columns.mean()) / columns.std()).to_numpy(), mean - mean.mean()
    )
    assert ps.select(ref, method="l1", **QUICK).ranking == [ref.terms[i] for i in order]


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_wide_search_agrees_with_refitting_every_candidate(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(50, 60))).add_prefix("x")
    data["y"] = 2 * data.x7 - 2 * data.x30 + rng.normal(size=50)
    if family == "gaussian":
        ref = conjugate_reference("y ~ .", data, prior_sd=0.3)
    else:
        ref = laplace_reference("y ~ .", data.assign(y=data.y > 0), family)
    fast, exact = (ps.select(ref, max_terms=4, n_loo=4, exact=e, **QUICK) for e in (False, True))
    assert fast.ranking == exact.ranking
    pd.testing.assert_frame_equal(fast.stability(), exact.stability())


def test_weights_are_repeated_rows():
    data = simulated(60).assign(w=lambda d: 1 + d.index % 3)
    repeats = np.repeat(data.index, data.w)
    long = conjugate_reference("y ~ x + z + (1 | g)", data.loc[repeats])
    linpred = long.linpred().to_numpy()[0][:, np.searchsorted(repeats, data.index)]
    short = ps.ReferenceModel.from_draws(long.formula, data, "gaussian", linpred, 1.0, weights="w")
    tables = [ps.select(ref, n_clusters=1, n_draws=100).summary() for ref in (long, short)]
    pd.testing.assert_frame_equal(*tables, atol=0.02)


def test_a_latent_student_t_model_is_scored_by_its_own_likelihood(mixed):
    from scipy import special, stats

    linpred, scale = mixed.linpred().to_numpy()[0], np.linspace(0.9, 1.1, 600)
    family = ps.Latent(
        lambda y, eta, s: stats.t.logpdf(y, 5, eta, s[:, None]), parameters={"s": scale}
    )
    grouped, plain = (
        ps.select(ps.ReferenceModel.from_draws(formula, mixed.data, family, linpred), **QUICK)
        for formula in (mixed.formula, "y ~ x")
    )
    assert set(grouped.ranking[:3]) == {"x", "z", "(1 | g)"}
    # Without group terms no effects are integrated out, so this is PSIS on the same draws.
    densities = stats.t.logpdf(mixed.data.y.to_numpy(), 5, linpred, scale[:, None])
    log_weights, _ = smooth_log_weights(-densities.T, plain._result.held_out.efficiency)
    assert plain.reference_elpd == pytest.approx(
        special.logsumexp(densities + log_weights.T, 0).sum()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": "lou"}, "cv='lou' is not known"),
        ({"n_draws": 0}, "n_draws must be"),
        ({"forced": ["xx"]}, "no term 'xx'"),
        ({"forced": ["(x | g)"], "max_terms": 1}, "no room"),
        ({"method": "l1"}, "is for GLMs"),
        ({"cv": "test"}, "test_data"),
        ({"cv": "kfold"}, "refit_fold"),
        ({"executor": 3}, "executor must be"),
    ],
)
def test_bad_options_are_named(mixed, options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.select(mixed, **options)


@pytest.mark.parametrize("strong", ["x:z", "(x | g)"])
def test_a_strong_term_whose_lower_terms_are_null_comes_before_noise(strong):
    rng, data = np.random.default_rng(0), simulated(200)
    data[noise := [f"n{j}" for j in range(8)]] = rng.normal(size=(200, 8))
    slopes = data.z if strong == "x:z" else np.tile([-1.5, 1.5], 100)
    data["y"] = slopes * data.x + rng.normal(size=200)
    ref = conjugate_reference(f"y ~ {' + '.join(noise)} + x + z + {strong}", data)
    assert ps.select(ref, max_terms=3, **QUICK).ranking[2] == strong


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_redundant_column_costs_no_refit_in_any_fold(family):
    data = simulated(300).assign(total=lambda d: d.x + d.z)
    data["y"] = data.y if family == "gaussian" else data.yes
    make = (
        conjugate_reference if family == "gaussian" else partial(laplace_reference, family=family)
    )
    sel = ps.select(make("y ~ x + z + total + (1 | g)", data), **QUICK)
    assert sel._result.n_fits < 600


def test_folds_that_disagree_are_named_with_the_sizes_that_tie():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.linalg.qr(rng.normal(size=(60, 5)))[0] * 60**0.5, columns=list("abcde"))
    data["y"] = 0.3 * (data.a + data.b + data.c) + data.e
    sel = ps.select(conjugate_reference("y ~ a + b + c + d", data), seed=1)
    (note,) = [note for note in sel.notes if "disagree" in note]
    assert all(f"'{name}'" in note for name in "abc")
    assert "cannot be told apart" in note


def test_a_clear_selection_has_nothing_to_remark(selection):
    assert len(selection.notes) == 1


def test_more_clusters_than_draws_is_said():
    ref = conjugate_reference("y ~ x", simulated(), n_draws=30)
    with pytest.warns(ps.ProjselWarning, match="more than the 30 draws"):
        ps.select(ref, n_clusters=50)
