"""Notes on clear terms that are left out, on misfit, and on close calls of the size rule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import projsel as ps
from projsel.design import build_design
from projsel.search import omitted
from projsel.search.close_calls import close_calls
from projsel.search.evaluation import Scores, SizeScores
from projsel.search.misfit import predictive_misfit
from projsel.search.residuals import residuals_of
from tests.references import conjugate_reference, simulated

QUICK = {"n_draws": 100, "n_clusters": 5, "seed": 1}


def clear_labels(ref):
    reference = ref._reference
    return [term.label for term in omitted.clear_terms(reference, reference.design.terms)]


def test_a_clear_term_that_is_left_out_is_named_with_the_remedy():
    data = simulated(400).assign(y=lambda d: 3 * d.x + d.v)
    # Only the training rows have an effect of f, so the test data do better without it.
    ref = conjugate_reference("y ~ x + f + u", data[:200].assign(y=lambda d: d.y + (d.f == "b")))
    options = {"cv": "test", "test_data": data[200:], **QUICK}
    sel = ps.select(ref, **options)
    assert sel.suggest_size() == 1
    (note,) = [note for note in sel.notes if "leaves out" in note]
    assert "leaves out 'f', although" in note
    assert "forced=['f'], or take size 2" in note
    for chosen in ({"forced": "f"}, {"candidates": ["x", "u"]}):
        assert "leaves out" not in " ".join(ps.select(ref, **chosen, **options).notes)


@pytest.mark.parametrize("label", ["x", "f", "x:f"])
def test_the_evidence_for_a_term_is_the_same_from_any_baseline(label):
    data, chances = simulated(), []
    linpred = conjugate_reference("y ~ x * f + z", data).linpred()
    for levels in ("abc", "cab"):
        coded = data.assign(f=pd.Categorical(data.f, list(levels)))
        reference = ps.ReferenceModel.from_draws("y ~ x * f + z", coded, "gaussian", linpred, 1.0)
        design, (estimates, _) = (
            reference._reference.design,
            omitted._recovered(reference._reference),
        )
        coefficients = omitted._averaged(design, estimates, design.by_label[label])
        chances.append(omitted._tail_chance(coefficients, 400))
    assert np.log(chances[0]) == pytest.approx(np.log(chances[1]), rel=1e-4)


def test_one_coefficient_is_judged_by_students_distribution():
    draws = np.random.default_rng(0).normal(3, 1, (50, 1))
    ratio = draws.mean() / draws.std(ddof=1)
    assert omitted._tail_chance(draws, 50) == pytest.approx(2 * stats.t.sf(ratio, 49))


@pytest.mark.parametrize("n_noise", [50, 400])
def test_the_luckiest_of_many_noise_terms_is_not_clear(n_noise):
    """The estimates are a normal sample's quantiles, so one in twenty is significant alone."""
    rng = np.random.default_rng(0)
    columns = np.linalg.qr(rng.normal(size=(500, n_noise + 1)))[0]
    estimates = np.append(8.0, special.ndtri((np.arange(n_noise) + 0.5) / n_noise))
    noise = stats.zscore(rng.normal(size=(400, n_noise + 1)))
    data = pd.DataFrame(columns).add_prefix("x").assign(y=columns @ estimates)
    ref = ps.ReferenceModel.from_draws(
        "y ~ .", data, "gaussian", (estimates + noise) @ columns.T, 1
    )
    assert clear_labels(ref) == ["x0"]


def test_a_term_that_others_reproduce_is_not_clear():
    data = simulated().assign(total=lambda d: d.x + d.z, y=lambda d: d.y + 2 * d.u)
    assert clear_labels(conjugate_reference("y ~ x + z + total + u", data)) == ["u"]


def test_a_term_that_the_kept_ones_span_is_not_left_out():
    data = simulated().assign(size=lambda d: d.f.map({"a": 0.0, "b": 1.0, "c": 3.0}))
    design = build_design("y ~ x + f + size", data)
    assert not omitted.adds_columns(design, ["x", "f"], design.by_label["size"])
    assert omitted.adds_columns(design, ["x", "size"], design.by_label["f"])


def test_sampled_smooths_and_categories_are_judged_too():
    data = simulated(300)
    data["y"] += 2 * np.cos(2 * data.u)
    data["kind"] = np.array(list("pqr"))[np.digitize(data.y, [-1, 1])]
    assert {"x", "s(u)"} <= set(clear_labels(ps.fit_reference("y ~ x + s(u)", data, seed=1)))
    assert "x" in clear_labels(ps.fit_reference("kind ~ x", data, "categorical", seed=1))


def test_a_group_level_term_is_named_once():
    data = simulated(300, 30)
    data["level"] = data.groupby("g").ngroup() % 2
    data["y"] += 6 * data.level
    ref = ps.fit_reference("y ~ x + level + (1 | g)", data, seed=1)
    assert "level" in clear_labels(ref)
    sel = ps.select(ref, order=["x", "(1 | g)", "level"], **QUICK)
    assert sum("'level'" in note for note in sel.notes if "stand in" in note or "sure" in note) == 1


def known(left, data, family, linpred, dispersion=None, **options):
    """Return a reference that is certain of its parameters."""
    draws = np.repeat(np.asarray(linpred)[None], 10, axis=0)
    ref = ps.ReferenceModel.from_draws(
        f"{left} ~ x + z", data, family, draws, dispersion, **options
    )
    return ref._reference


def misfit(*arguments, **options):
    return " ".join(predictive_misfit(known(*arguments, **options), ()))


@pytest.fixture
def rows():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(2500, 2)), columns=["x", "z"])


@pytest.mark.parametrize(
    ("family", "dispersion"),
    [
        ("gaussian", 2.0),
        ("student_t", {"sigma": 1.0, "nu": 3.0}),
        ("bernoulli", None),
        ("binomial", None),
        ("cumulative", [-1.0, 0.0, 1.0]),
        ("categorical", None),
        ("beta", 10.0),
        ("poisson", None),
        ("hurdle_negative_binomial", {"alpha": 2.0, "zero_probability": 0.3}),
        ("gamma", 2.0),
        ("weibull", 1.5),
    ],
)
def test_a_right_model_has_normal_residuals_and_no_note(rows, family, dispersion):
    rng, options = np.random.default_rng(1), {"trials": 7} if family == "binomial" else {}
    linpred = 0.5 * (rows[["x", "z"]] if family == "categorical" else rows.x).to_numpy()
    n_levels = {"cumulative": 4, "categorical": 3}.get(family, 2)
    rows["y"] = 0.5 if family in ("beta", "gamma", "weibull") else rows.index % n_levels
    template = known("y", rows, family, linpred, dispersion, **options)
    drawn = ps.ReferenceModel(template).predict(kind="response", seed=2)
    rows["y"], left = drawn.to_numpy()[0, 0], "y"
    if family == "weibull":
        ends, left = rng.exponential(1.5, len(rows)), "Surv(y, event)"
        rows["event"], rows["y"] = rows.y <= ends, np.minimum(rows.y, ends)
    reference = known(left, rows, family, linpred, dispersion, **options)
    for values in next(residuals_of(reference, np.arange(len(rows)), rng)).values:
        assert stats.kstest(values, "norm").pvalue > 1e-6
    assert predictive_misfit(reference, ()) == []


@pytest.mark.parametrize(
    ("noise", "said"),
    [
        (lambda d, rng: np.exp(0.6 * d.z) * rng.normal(size=len(d)), "unequal: depending on 'z'"),
        (lambda d, rng: d.z**2 + rng.normal(size=len(d)), "too low, depending on 'z'"),
        (lambda d, rng: rng.exponential(size=len(d)), "skewed"),
        (lambda d, rng: rng.laplace(size=len(d)) * rng.exponential(size=len(d)), "heavier tails"),
    ],
)
def test_a_gaussian_models_fault_is_named(rows, noise, said):
    rows["y"] = rows.x + stats.zscore(noise(rows, np.random.default_rng(1)))
    note = misfit("y", rows, "gaussian", rows.x, 1.0)
    assert said in note
    assert misfit("y", rows, "gaussian", rows.x, 1.0) == note


def test_faults_of_discrete_and_censored_responses_are_named(rows):
    rng, mean = np.random.default_rng(1), np.exp(1.5 + 0.3 * rows.x)
    rows["wide"] = rng.poisson(mean * rng.gamma(2, 0.5, len(rows)))
    assert 'family="negative_binomial"' in misfit("wide", rows, "poisson", np.log(mean))
    rows["no_zeros"] = np.maximum(rng.poisson(1.5, len(rows)), 1)
    assert "fewer zeros" in misfit("no_zeros", rows, "poisson", np.full(len(rows), 0.5))
    rows["yes"] = rng.random(len(rows)) < special.expit(2 * rows.z**2 - 1.5)
    assert "depending on 'z'" in misfit("yes", rows, "bernoulli", np.zeros(len(rows)))
    times = np.exp(rows.z**2 - 1 + rng.normal(size=len(rows)))
    rows["t"], rows["event"] = np.minimum(times, 3), times < 3
    assert "depending on 'z'" in misfit("Surv(t, event)", rows, "lognormal", 0 * rows.x, 1.5)


def test_a_frequency_table_is_checked_as_its_rows():
    table = pd.DataFrame({"y": np.tile(np.arange(30), 2), "x": np.repeat([0, 1], 30)})
    table["z"], linpred = 1 - 2 * table.x, np.full(60, np.log(4))
    for distribution, is_wrong in ((stats.poisson(4), False), (stats.nbinom(2, 1 / 3), True)):
        table["n"] = np.round(1e6 * distribution.pmf(table.y))
        assert bool(misfit("y", table, "poisson", linpred, weights="n")) == is_wrong


def test_large_weights_are_no_evidence_of_misfit(rows):
    rows["y"] = rows.x + np.random.default_rng(1).normal(size=len(rows))
    rows["n"] = np.where(rows.index < 60, 1000, 0)
    rows.loc[60:, "y"] = 99.0
    assert not misfit("y", rows, "gaussian", rows.x, 1.0, weights="n")


def test_slight_misfit_in_many_rows_is_not_noted():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(200_000, 2)), columns=["x", "z"])
    rows["y"] = rows.x + 0.08 * (rows.z**2 - 1) + np.exp(0.08 * rows.x) * rng.normal(size=len(rows))
    assert not misfit("y", rows, "gaussian", rows.x, 1.0)


def test_a_latent_family_is_checked_if_it_simulates(rows):
    def density(y, linpred):
        return stats.norm.logpdf(y, linpred)

    rows["y"] = rows.z**2
    assert not misfit("y", rows, ps.Latent(density), rows.x)
    assert misfit("y", rows, ps.Latent(density, sample=lambda rng, eta: rng.normal(eta)), rows.x)


@pytest.mark.parametrize(
    ("margin", "is_close"), [(-3, False), (-0.1, True), (0.1, True), (3, False)]
)
def test_only_a_margin_within_monte_carlo_error_is_a_close_call(margin, is_close):
    ref = conjugate_reference("y ~ x + z", simulated())
    sel = ps.select(ref, order=["x", "z"], seed=1)
    result, scores = sel._result, sel._result.held_out.reference
    # Size 1 gets a difference with a standard error of 5, and this margin.
    gaps = np.resize([-1, 1], 120) * 5 * np.sqrt(119) / 120 + (margin - 5) / 120
    middle = SizeScores(Scores(scores.log_density + gaps, scores.mean))
    result = replace(result, sizes=(result.sizes[0], middle, result.sizes[2]))
    sel = replace(sel, _result=result)
    assert sel.suggest_size() == (1 if margin > 0 else 2)
    assert close_calls(result, sel.suggest_size(), 400) == [1] * is_close
    assert any("may change with the seed" in note for note in sel.notes) == is_close
