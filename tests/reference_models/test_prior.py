"""The automatic prior, forced terms, and the notes on shrinkage."""

import itertools

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.design import build_design
from projsel.reference_models.automatic_prior import choose_prior
from projsel.reference_models.compat import arviz
from tests.reference_models.sample import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")
QUICK = {"validate_search": False, "n_clusters": 2, "n_draws": 10, "seed": 1}


def regression(n_terms, n_rows):
    values = np.random.default_rng(0).normal(size=(n_rows, n_terms + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{i}" for i in range(n_terms))])


def factorial(levels, n_replicates):
    cells = [*itertools.product(*map(range, levels))] * n_replicates
    data = pd.DataFrame(cells).add_prefix("f")
    return "y ~ " + " * ".join(f"C({f})" for f in data), data.assign(y=np.arange(len(data)))


def chosen(formula, data, family="gaussian", prior=None, forced=(), **options):
    design = build_design(formula, data, family, **options)
    return choose_prior(prior or ps.Prior(), design, forced)


@pytest.mark.parametrize(
    ("model", "expected", "why"),
    [
        (("y ~ .", regression(10, 100)), "normal", "10 population terms, and 100 observations"),
        (("y ~ .", regression(10, 99)), "horseshoe", "99 observations for 10 coefficients"),
        (("y ~ .", regression(11, 5000)), "horseshoe", "11 population terms"),
        (("y ~ .", regression(3, 12)), "normal", "only 3 coefficients"),
        (factorial((3, 4), 2), "normal", "factorial"),
        (factorial((2, 2, 2, 2), 2), "normal", "factorial"),
        (factorial((2, 2, 2, 2), 1), "horseshoe", "15 population terms"),
        (("y ~ x0 * x1 * x2", regression(3, 30)), "horseshoe", "few"),
    ],
)
def test_auto_takes_the_normal_prior_for_a_small_design(model, expected, why):
    prior = chosen(*model)
    assert prior.coefficients == expected
    assert why in prior.reason


def test_auto_counts_weights_rare_outcomes_and_only_terms_that_it_would_shrink():
    assert chosen("y ~ .", regression(10, 50), weights=np.full(50, 2)).coefficients == "normal"
    for n_events, expected in ((100, "normal"), (20, "horseshoe")):
        data = regression(8, 400).assign(y=np.arange(400) < n_events)
        assert chosen("y ~ .", data, "bernoulli").coefficients == expected
    assert chosen("y ~ .", regression(12, 500), forced=["x0", "x1"]).coefficients == "normal"


@pytest.mark.parametrize("option", ["n_relevant", "global_scale"])
def test_an_option_of_the_horseshoe_implies_it(option):
    assert (
        chosen("y ~ .", regression(3, 500), prior=ps.Prior(**{option: 1})).coefficients
        == "horseshoe"
    )
    assert chosen("y ~ .", regression(3, 500), prior=ps.Prior(lkj=4)).coefficients == "normal"


def trial():
    """Return data in which least squares gives the treatment exactly 1, at t = 4.5."""
    data = regression(4, 80).assign(arm=np.resize(["a", "b"], 80))
    columns = np.column_stack([np.ones(80), data.arm == "b", data.filter(like="x")])
    noise = data.y - columns @ np.linalg.lstsq(columns, data.y)[0]
    return data.assign(y=(data.arm == "b") + noise / noise.std())


SEVERE = ps.Prior(global_scale=1e-9)


def test_the_default_keeps_a_clear_effect_and_says_which_prior_it_took(tmp_path):
    ref = quick_fit("y ~ .", trial(), draws=500)
    effect = ref.summary().loc["arm[b]"]
    # The draws of a coefficient are nearly independent, and the prior takes off 0.2%.
    assert effect["mean"] == pytest.approx(1, abs=5 * effect.sd / 500**0.5)
    sel = ps.select(ref, **QUICK)
    sel.report(tmp_path / "report.html")
    shown = [ref, sel, sel.project(1), (tmp_path / "report.html").read_text()]
    for text in (" ".join(str(each).split()) for each in shown):
        assert "a normal prior, because the design is small: 5 population terms" in text
        assert "shrunk" not in text


def test_the_horseshoes_names_stay_in_the_defaults_idata():
    ref = quick_fit("y ~ .", trial())
    posterior = ref.idata["posterior"]
    spike = posterior["global_scale"] * posterior["local_scale"]
    sd = spike / np.sqrt(1 + spike**2 / posterior["slab_variance"])
    np.testing.assert_allclose(sd, 2.5 * trial().y.std(ddof=0))
    assert sd.shape == (1, 100, 5)
    assert np.isfinite(arviz().summary(ref.idata)["mean"].astype(float)).all()
    assert "global_scale" in ref.model.named_vars
    assert "global_scale" not in quick_fit("y ~ .", trial(), prior="normal").idata["posterior"]


def test_a_forced_term_is_outside_the_horseshoe_and_first_in_the_selection(tmp_path):
    quick_fit("y ~ .", trial(), prior=SEVERE, forced="arm", draws=500).save(tmp_path / "ref.nc")
    ref = ps.load(tmp_path / "ref.nc")
    effect, data = ref.summary().loc["arm[b]"], trial()
    expected = data.y[data.arm == "b"].mean() - data.y[data.arm == "a"].mean()
    assert effect["mean"] == pytest.approx(expected, abs=5 * effect.sd / 500**0.5)
    assert "Those of 'arm' have a normal prior" in " ".join(repr(ref).split())

    sel = ps.select(ref, **QUICK)
    assert sel.settings["forced"] == ("arm",)
    assert not any("forces" in note for note in sel.notes)
    assert ps.select(ref, forced=(), **QUICK).settings["forced"] == ()
    assert ps.select(ref, order=["x1"], **QUICK).ranking == ["x1"]
    other = ps.select(ref, forced="x0", **QUICK)
    assert any("forces 'x0'" in note and "forced=['x0']" in note for note in other.notes)


def test_a_forced_interaction_takes_its_margins_and_an_unknown_term_is_refused():
    prior = chosen("y ~ x0 * arm + x1", trial(), prior=SEVERE, forced=["arm:x0"])
    assert prior.forced == ("x0", "arm", "x0:arm")
    with pytest.raises(ps.InputError, match="no term 'arn'"):
        ps.fit_reference("y ~ .", trial(), forced=["arn"])


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ .", "gaussian"), ("y > 0.5 ~ arm + x0", "bernoulli"), ("y ~ arm + x0", "categorical")],
)
def test_a_clear_effect_that_lost_half_its_size_is_named(formula, family):
    data = trial().loc[np.tile(np.arange(80), 3)]
    if family == "categorical":
        data = data.assign(y=np.digitize(data.y, [0, 1]))
    ref = quick_fit(formula, data, family, prior=ps.Prior("normal", scale=0.01))
    (note,) = (note for note in ps.select(ref, **QUICK).notes if "shrunk" in note)
    assert "for 'arm'." in note
    assert "wider prior" in note
    assert note in " ".join(repr(ref).split())


def test_the_shrinkage_note_gives_the_share_kept_and_is_skipped_without_a_fit():
    data = trial()
    ref = quick_fit("y ~ arm", data, prior=ps.Prior("horseshoe", scale=0.003))
    kept = ref.summary()["mean"]["arm[b]"] / ps.fit_mixed("y ~ arm", data).coef["arm[b]"]
    text = " ".join(repr(ref).split())
    assert (f"{max(kept, 0):.0%} for 'arm'" in text) == (kept < 0.5)
    assert ("forced=['arm']" in text) == (kept < 0.5)
    tight = ps.Prior("normal", scale=0.01)
    separated = quick_fit("arm ~ I(arm == 'b') + x0", data, "bernoulli", prior=tight)
    assert "shrunk" not in repr(separated) + repr(quick_fit("y ~ .", data[:8], prior=tight))
