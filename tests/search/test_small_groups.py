"""Leaving out a row that alone moves its group's effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate as quadrature
from scipy import special, stats

import projsel as ps
from benchmarks.population import as_outside_draws
from projsel.design import Observations
from projsel.families import get_family
from projsel.search.likelihood import Likelihood, averaged_sites, integrate
from projsel.search.psis import relative_efficiency, reliable_k
from tests.references import conjugate_reference, simulated

ORDER = ["(1 | g)", "x", "z"]


@pytest.fixture(scope="module")
def small():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(54), [1] * 24 + [2] * 18 + [3] * 12)
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "z"]).assign(g=g)
    data["y"] = 0.8 * data.x + 2 * rng.normal(size=54)[g] + rng.normal(size=len(g))
    return ps.fit_reference("y ~ x + z + (1 | g)", data, prior="normal", seed=1)


def closed_form_elpd(data, names):
    """Leave each row out of a random-intercept model, summing over a grid of its two variances."""
    y, same = data.y.to_numpy(), np.equal.outer(*[data.g.to_numpy()] * 2)
    columns, unit = np.column_stack([np.ones(len(y)), data[names]]), data.y.std()
    log_posteriors, log_densities = [], []
    for sd in np.linspace(0.5, 4, 30):
        for sigma in np.linspace(0.4, 2.5, 30):
            covariance = 30 * columns @ columns.T + sd**2 * same + sigma**2 * np.eye(len(y))
            precision = np.linalg.inv(covariance)
            prior = stats.t.logpdf([sd, sigma], 3, scale=unit).sum()
            log_posteriors.append(prior + (np.linalg.slogdet(precision)[1] - y @ precision @ y) / 2)
            own = np.diag(precision)
            log_densities.append(stats.norm.logpdf(precision @ y / own, scale=own**-0.5))
    weights = special.log_softmax(log_posteriors)[:, None]
    return -special.logsumexp(weights - np.array(log_densities), axis=0).sum()


@pytest.mark.parametrize("outside", [False, True])
def test_every_size_scores_as_its_own_model_would(small, outside):
    sel = ps.select(as_outside_draws(small) if outside else small, order=ORDER, seed=1)
    expected = [closed_form_elpd(small.data, names) for names in ([], ["x"], ["x", "z"])]
    assert sel.reference_elpd == pytest.approx(expected[-1], abs=0.7)
    # A projection is not the submodel's own posterior, and scores up to 1.7 below it. Five Monte
    # Carlo errors of 0.25 come on top of that.
    np.testing.assert_allclose(sel.summary().elpd[1:], expected, atol=1.7 + 5 * 0.25)
    assert (sel.pareto_k > 0.7).mean() <= 0.02


def test_a_poisson_model_with_an_effect_for_each_row():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"row": np.arange(80), "y": rng.poisson(np.exp(rng.normal(2, 1, 80)))})
    sel = ps.select(ps.fit_reference("y ~ (1 | row)", data, "poisson", draws=500, seed=1), seed=1)
    means, sds = (a.ravel() for a in np.meshgrid(np.linspace(1, 3, 25), np.linspace(0.5, 2, 25)))
    nodes = np.linspace(-6, 6, 601)
    counts, places = np.unique(data.y, return_inverse=True)
    rates = np.exp(means[:, None] + sds[:, None] * nodes)
    by_count = [stats.poisson.pmf(y, rates) @ special.softmax(-(nodes**2) / 2) for y in counts]
    densities = np.log(by_count)[places]
    weights = special.log_softmax(densities.sum(axis=0) + stats.t.logpdf(sds, 3))
    expected = -special.logsumexp(weights - densities, axis=1).sum()
    assert sel.reference_elpd == pytest.approx(expected, abs=0.5)
    assert sel.pareto_k.max() < 0.7


def test_a_row_is_left_out_of_the_projection_too():
    ref = conjugate_reference("y ~ x + z", data := simulated(25), n_draws=4000)
    total = 0.0
    for row in range(25):
        others = np.arange(25) != row
        proj = ps.project(conjugate_reference("y ~ x + z", data[others], n_draws=1000), "z")
        total += float(proj.log_density(data.iloc[[row]])[0])
    assert ps.select(ref, order="z", n_draws=4000).summary().elpd[1] == pytest.approx(
        total, abs=0.7
    )


def test_the_few_rows_that_stay_unreliable_are_refitted():
    data = simulated(30)
    data.loc[3, "y"] += 14
    ref = ps.fit_reference("y ~ x", data, prior="normal", draws=400, seed=1)
    with pytest.warns(ps.ProjselWarning, match="Pareto k is above"):
        plain = ps.select(ref, max_refits=0, seed=1)
    refitted = ps.select(ref, seed=1)
    assert refitted.pareto_k[3] == 0
    assert "sampled again without 1 row" in " ".join(refitted.notes)
    assert refitted.reference_elpd < plain.reference_elpd - 1
    assert refitted.summary().elpd_diff.iloc[-1] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("name", "y"), [("poisson", 0), ("poisson", 400), ("bernoulli", 1)])
@pytest.mark.parametrize(("mean", "variance"), [(0.5, 2.0), (5.0, 0.01), (-3.0, 1.0)])
def test_the_quadrature_follows_a_narrow_or_distant_likelihood(name, y, mean, variance):
    family, one = get_family(name), np.ones(1)
    likelihood = Likelihood(family, Observations(y * one, one, one, 0 * one), None, np.arange(1))
    sites = averaged_sites(likelihood, np.log(y + 0.5) * one, 0.1 * one)
    found = integrate(likelihood, mean * one[None], variance * one[None], sites).log_density
    grid = np.linspace(-12, 12, 48_001)
    values = family.log_density(y, grid, None, 1.0) + stats.norm.logpdf(grid, mean, variance**0.5)
    expected = values.max() + np.log(quadrature.trapezoid(np.exp(values - values.max()), grid))
    assert found.item() == pytest.approx(expected, abs=5e-3)


def test_pareto_k_is_judged_by_the_effective_draws():
    noise = np.random.default_rng(0).normal(size=(4000, 20))
    chain = np.zeros(noise.shape)
    for draw in range(1, len(chain)):
        chain[draw] = 0.6 * chain[draw - 1] + noise[draw]
    assert relative_efficiency(chain, 2) == pytest.approx(0.4 / 1.6, rel=0.1)
    assert [reliable_k(100), reliable_k(10_000)] == [0.5, 0.7]
