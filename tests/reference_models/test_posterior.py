"""The whitened density is the posterior of the plainly written PyMC model."""

import json

import numpy as np
import pytest
from scipy import stats

import projsel as ps
from projsel.design import build_design
from projsel.reference_models.compat import group_of
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.prior import ChosenPrior, scale_prior
from projsel.reference_models.sampling import sampler_of
from projsel.reference_models.whitened import Density, WhitenedPosterior
from tests.reference_models.sample import FORMULAS, PATH, make_data, moments, quick_fit

# Of a Kolmogorov-Smirnov test of a correct sampler, which must pass with any draws.
FALSE_ALARM = 1e-6

pytestmark = pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")


@pytest.mark.parametrize(
    ("formula", "family", "link", "n_rows"),
    [
        ("y ~ x + s(z) + (x + z | g) + (x || h)", "gaussian", None, 60),
        ("y ~ x * z * f + (x | g)", "gaussian", None, 11),
        ("y ~ 0 + (1 | g)", "gaussian", None, 60),
        ("binary ~ x + f + (x + z | g) + (x | h)", "bernoulli", "logit", 60),
        ("binary ~ x * z * f + (x | g)", "bernoulli", "probit", 11),
        ("hits | trials(n) ~ x + (1 | g)", "binomial", "cloglog", 60),
        ("count ~ s(x) + offset(log(e))", "poisson", None, 60),
        ("f ~ x + C(h) + (x | g)", "categorical", None, 60),
        ("count ~ 1", "poisson", None, 60),
        ("count ~ x + (1 | g)", "negative_binomial", None, 60),
        ("size ~ x + (1 | g)", "gamma", "log", 60),
        ("size ~ x", "gamma", "inverse", 60),
        ("size ~ x", "exponential", "log", 60),
        ("size ~ x + (1 | g)", "inverse_gaussian", "log", 60),
    ],
)
def test_gradient_matches_finite_differences(formula, family, link, n_rows):
    design = build_design(formula, make_data(n_rows), family, link=link, weights="w")
    model = Conditional.of(design)
    posterior = WhitenedPosterior.of(
        model, scale_prior(ChosenPrior("horseshoe"), model.layout), design.observations
    )
    log_density, point = Density(posterior), posterior.initial_point
    point += np.random.default_rng(0).normal(0, 0.3, len(point))
    density, gradient = log_density(point)
    differences = [
        (log_density(point + step)[0] - log_density(point - step)[0]) / 2e-4
        for step in 1e-4 * np.eye(len(point))
    ]
    assert np.isfinite(density)
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "scales"),
    [("gaussian", ["sigma", "sd(x|g)"]), ("negative_binomial", ["alpha", "sd(1|g)"])],
)
def test_same_posterior_as_the_plain_pymc_model(family, scales):
    options = {"prior": "horseshoe", "weights": "w", "seed": 1}
    ref = ps.fit_reference(FORMULAS[family], make_data(), family, **options)
    posterior = group_of(ref.idata, "posterior")
    ours, our_error = moments(ref.linpred(), *(posterior[name] for name in scales))
    plain, plain_error = np.array(json.loads(PATH.read_text())[family])
    # One of 28 differences passes five standard errors with a chance of 2e-5.
    assert np.abs((ours - plain) / np.hypot(our_error, plain_error)).max() < 5


def test_without_data_the_scales_follow_their_priors():
    data = make_data()
    data[["x", "z"]] = stats.zscore(data[["x", "z"]])
    ref = quick_fit("count ~ (x + z | g)", data, "poisson", prior=ps.Prior(lkj=3), draws=4000)
    prior = sampler_of(ref._reference)(weights=np.full(len(data), 1e-12), seed=1)
    covariance = prior.parameters.groups["g"].covariance[::5]
    sd = np.sqrt(np.einsum("saa->as", covariance))
    for a, b in [(0, 1), (0, 2), (1, 2)]:
        correlation = covariance[:, a, b] / sd[a] / sd[b]
        assert stats.kstest(correlation, stats.beta(3.5, 3.5, -1, 2).cdf).pvalue > FALSE_ALARM
    assert stats.kstest(sd[2], lambda value: 2 * stats.t.cdf(value, 3) - 1).pvalue > FALSE_ALARM


def test_coefficients_are_normal_given_the_recorded_scales():
    data = make_data().assign(x=lambda d: 100 * d.x + 30, y=lambda d: d.y + 50)
    reference = quick_fit("y ~ x + z", data, prior="horseshoe", draws=1500)._reference
    means = np.array([0, data.x.mean(), data.z.mean()])
    columns = np.column_stack([np.ones(len(data)), data.x, data.z]) - means
    centred = reference.parameters.fixed.copy()
    centred[:, 0] += centred @ means - reference.prior_centre
    noise = []
    for draw, sd, sigma in zip(
        centred, reference.fixed_prior_sd, reference.dispersion, strict=True
    ):
        precision = columns.T @ columns / sigma**2 + np.diag(sd**-2.0)
        mean = np.linalg.solve(precision, columns.T @ (data.y - reference.prior_centre) / sigma**2)
        noise.append(np.linalg.cholesky(precision).T @ (draw - mean))
    assert stats.kstest(np.ravel(noise), "norm").pvalue > FALSE_ALARM
