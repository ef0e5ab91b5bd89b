"""Held-out ELPD of the true submodel, less the reference's, under each kind of shrinkage.

Usage: python -m benchmarks.shrinkage
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import projsel as ps
from benchmarks.common import print_table, resumable

N_ROWS, N_TEST_COPIES, N_DATA_SETS = 240, 10, 5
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
        draws=300,
        tune=150,
        chains=1,
        seed=seed,
        n_jobs=1,
    )
    options = {"cv": "test", "test_data": data[N_ROWS:], "order": ["x", "(1 | g)"], "n_draws": 150}
    found = (ps.select(ref, shrinkage=kind, n_jobs=1, **options).summary() for kind in KINDS)
    return [table.elpd_diff[2] / N_TEST_COPIES for table in found]


def row_of(cell):
    keys = [[*cell, seed] for seed in range(N_DATA_SETS)]
    table = pd.DataFrame(resumable("shrinkage", keys, one_data_set))
    table[2] = table[0] - table[1]
    return [*cell, *(f"{table[c].mean():.1f} ± {table[c].sem():.1f}" for c in table)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    cells = itertools.product(("gaussian", "bernoulli", "poisson"), (2, 4, 20))
    print_table(["Family", "Rows a group", *KINDS, "Difference"], map(row_of, cells))
