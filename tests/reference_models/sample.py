"""Data with a response for every family, and a short sampler run."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import projsel as ps
from projsel.reference_models.compat import arviz

PATH = Path(__file__).with_name("plain.json")
FORMULAS = {
    "negative_binomial": "count ~ x + z + (1 | g) + offset(log(e))",
    "gaussian": "y ~ x + z + (x | g)",
}


def make_data(n_rows=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["x", "z"])
    rows = np.arange(n_rows)
    data = data.assign(g=rows % 6, h=rows % 5, f=rng.choice(["a", "b", "c"], n_rows))
    data = data.assign(w=rng.integers(1, 4, n_rows), n=5, e=rng.uniform(0.5, 2, n_rows))
    eta = 0.5 + 0.6 * data.x.to_numpy() + 0.5 * rng.normal(size=6)[data.g]
    return data.assign(
        y=eta + 0.5 * rng.normal(size=n_rows),
        binary=rng.binomial(1, expit(eta)),
        hits=rng.binomial(5, expit(eta)),
        count=rng.poisson(np.exp(eta) * data.e),
        size=rng.gamma(4, np.exp(0.3 * eta) / 4),
    )


def quick_fit(*arguments, **options):
    """Fit with chains too short to pass the diagnostics."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ProjselWarning)
        short = {"draws": 100, "tune": 100, "chains": 1, "seed": 1}
        return ps.fit_reference(*arguments, **short | options)


def moments(linpred, *scales):
    """Return means and sds of 12 rows' predictions and the log scales, then their errors."""
    draws = np.dstack([linpred[..., :12], *map(np.log, scales)])
    mean, sd, dims = draws.mean((0, 1)), draws.std((0, 1)), ("chain", "draw", "quantity")
    # By the delta method, since ArviZ 0.23's own error of an sd fails with recent NumPy.
    parts = xr.Dataset({"level": (dims, draws), "spread": (dims, (draws - mean) ** 2 / (2 * sd))})
    errors = arviz().mcse(parts, method="mean")
    return np.array([[mean, sd], [errors["level"].values, errors["spread"].values]])
