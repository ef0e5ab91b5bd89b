"""The simulation of Catalina, Bürkner and Vehtari (2020), on part of its Table 1.

300 rows, 5 variables, 5 levels a factor, V = 0.67, ρ = 0.33, and 1 or 2 grouping factors.
Usage: python -m benchmarks.paper_simulation
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import projsel as ps
from benchmarks.common import print_table, resumable

N_ROWS, N_LEVELS, N_DATA_SETS, VARYING, CORRELATION = 300, 5, 10, 0.67, 0.33
NAMES = [f"x{j}" for j in range(1, 6)]
# The intercept's variance, the coefficients' mean and variance, and the group effects' variance.
SCALES = {"gaussian": (20, 5, 10, 5), "bernoulli": (4, 0, 2, 3)}


def simulate(family, factors, rng):
    """Return data and the labels of the true group terms."""
    intercept, mean, variance, group_variance = SCALES[family]
    x = np.column_stack([np.ones(N_ROWS), rng.normal(size=(N_ROWS, 5))])
    present = np.append(True, rng.random(5) < 0.6)
    varies = present & np.append(True, rng.random(5) < VARYING)
    beta = np.append(rng.normal(0, intercept**0.5), rng.normal(mean, variance**0.5, 5))
    data, linpred = pd.DataFrame(x[:, 1:], columns=NAMES), x @ (beta * present)
    for factor in factors:
        data[factor] = rng.integers(N_LEVELS, size=N_ROWS)
        covariance = group_variance * (CORRELATION + (1 - CORRELATION) * np.eye(6))
        effects = rng.multivariate_normal(
            rng.normal(0, group_variance**0.5, 6), covariance, N_LEVELS
        )
        linpred = linpred + (effects[data[factor]] * x) @ varies
    noisy = linpred + (rng.normal if family == "gaussian" else rng.logistic)(size=N_ROWS)
    data["y"] = noisy if family == "gaussian" else noisy > 0
    effects = list(itertools.compress(["1", *NAMES], varies))
    return data, {f"({effect} | {factor})" for effect in effects for factor in factors}


def one_data_set(key):
    family, n_factors, seed = key
    factors, terms = ["g", "h"][:n_factors], " + ".join(NAMES)
    data, true = simulate(family, factors, np.random.default_rng([seed, n_factors]))
    formula = f"y ~ {terms}" + "".join(f" + ({terms} | {factor})" for factor in factors)
    ref = ps.fit_reference(formula, data, family, draws=200, tune=150, seed=seed, n_jobs=1)
    sel = ps.select(
        ref, n_loo=30, n_clusters=5, n_draws=100, early_stopping=True, seed=seed, n_jobs=1
    )
    kept, false = set(sel.ranking), {term for term in ref.terms if "|" in term} - true
    return [len(kept) / len(ref.terms), len(kept & true), len(true), len(kept & false), len(false)]


def row_of(cell):
    keys = [[*cell, seed] for seed in range(N_DATA_SETS)]
    kept, *counts = np.array(list(resumable("paper_simulation", keys, one_data_set))).T
    found, true, admitted, false = (int(each.sum()) for each in counts)
    share = f"{100 * kept.mean():.0f} ± {100 * kept.std(ddof=1) / len(kept) ** 0.5:.0f}"
    return [*cell, share, f"{found} of {true}", f"{admitted} of {false}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    header = ["Family", "Factors", "Terms kept, %", "True group terms kept", "False ones kept"]
    print_table(header, map(row_of, itertools.product(SCALES, (1, 2))))
