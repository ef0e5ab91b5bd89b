"""Held-out ELPD of a submodel, less the reference's, under each kind of shrinkage.

The submodels are the true one, x + (1 | g), and (1 | g) alone.

Usage: python -m benchmarks.shrinkage
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import projsel as ps
from benchmarks.common import print_table, resumable

N_ROWS, N_TEST_COPIES, N_DATA_SETS = 240, 10, 20
KINDS = ("estimated", "nominal")


def one_data_set(key):
    family, group_size, seed = key
    rng, n_rows = np.random.default_rng([seed, group_size]), N_ROWS * (1 + N_TEST_COPIES)
    data = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["x", "z", "w"])
    data["g"] = np.arange(n_rows) % (N_ROWS // group_size)
    linpred = 0.7 * data.x + rng.normal(size=N_ROWS // group_size)[data.g]
    data["y"] = {
        "gaussian": linpred + rng.normal(size=n_rows),
        "bernoulli": 1.5 * linpred + rng.logistic(size=n_rows) > 0,
        "poisson": rng.poisson(np.exp(0.6 * linpred)),
    }[family]
    ref = ps.fit_reference(
        "y ~ x + z + w + (1 | g)",
        data[:N_ROWS],
        family,
        prior="horseshoe",
        draws=300,
        tune=150,
        chains=1,
        seed=seed,
        n_jobs=1,
    )
    options = {"cv": "test", "test_data": data[N_ROWS:], "order": ["(1 | g)", "x"], "n_draws": 150}
    found = (ps.select(ref, shrinkage=kind, n_jobs=1, **options).summary() for kind in KINDS)
    return [list(table.elpd_diff[[2, 1]] / N_TEST_COPIES) for table in found]


def row_of(cell):
    keys = [[*cell, seed] for seed in range(N_DATA_SETS)]
    found = np.array(list(resumable("shrinkage", keys, one_data_set)))  # (data sets, kinds, models)
    columns = [*found[:, :, 0].T, *(found[:, 0] - found[:, 1]).T]
    return [*cell, *(f"{each.mean():.1f} ± {stats.sem(each):.1f}" for each in columns)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    cells = itertools.product(("gaussian", "bernoulli", "poisson"), (2, 4, 20))
    header = ["Family", "Rows a group", *KINDS, "Default's gain", "Gain without x"]
    print_table(header, map(row_of, cells))
