"""The simulation of Catalina, Bürkner and Vehtari (2020), on five settings of its Table 1.

Usage: python -m benchmarks.paper_simulation
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import projsel as ps
from benchmarks.common import percent, print_table, resumable

N_ROWS, N_LEVELS, N_DATA_SETS, PRESENT = 300, 5, 10, 0.6
# Variables D, the share V of them that vary, grouping factors K, and the correlation ρ.
SETTINGS = [(5, 0.67, 1, 0.33), (5, 0.67, 2, 0.33), (5, 0.33, 3, 0.0), (7, 1.0, 2, 0.67)]
SETTINGS += [(10, 0.33, 1, 0.9)]
# The intercept's variance, the coefficients' mean and variance, and the group effects' variance.
SCALES = {"gaussian": (20, 5, 10, 5), "bernoulli": (4, 0, 2, 3)}


def simulate(family, names, varying, factors, correlation, rng):
    """Return data and the labels of the true group terms."""
    intercept, mean, variance, group_variance = SCALES[family]
    width = len(names)
    x = np.column_stack([np.ones(N_ROWS), rng.normal(size=(N_ROWS, width))])
    present = np.append(True, rng.random(width) < PRESENT)
    varies = present & np.append(True, rng.random(width) < varying)
    beta = np.append(rng.normal(0, intercept**0.5), rng.normal(mean, variance**0.5, width))
    data, linpred = pd.DataFrame(x[:, 1:], columns=names), x @ (beta * present)
    covariance = group_variance * (correlation + (1 - correlation) * np.eye(width + 1))
    for factor in factors:
        data[factor] = rng.integers(N_LEVELS, size=N_ROWS)
        centre = rng.normal(0, group_variance**0.5, width + 1)
        effects = rng.multivariate_normal(centre, covariance, N_LEVELS, method="cholesky")
        linpred = linpred + (effects[data[factor]] * x) @ varies
    noisy = linpred + (rng.normal if family == "gaussian" else rng.logistic)(size=N_ROWS)
    data["y"] = noisy if family == "gaussian" else noisy > 0
    effects = list(itertools.compress(["1", *names], varies))
    return data, {f"({effect} | {factor})" for effect in effects for factor in factors}


def one_data_set(key):
    family, width, varying, n_factors, correlation, seed = key
    names, factors = [f"x{j + 1}" for j in range(width)], "ghk"[:n_factors]
    rng, terms = np.random.default_rng([seed, width, n_factors]), " + ".join(names)
    data, true = simulate(family, names, varying, factors, correlation, rng)
    formula = f"y ~ {terms}" + "".join(f" + ({terms} | {factor})" for factor in factors)
    ref = ps.fit_reference(formula, data, family, prior="horseshoe", draws=500, seed=seed, n_jobs=1)
    sel = ps.select(ref, n_loo=50, early_stopping=True, seed=seed, n_jobs=1)
    kept, false = set(sel.ranking), {term for term in ref.terms if "|" in term} - true
    return [len(kept) / len(ref.terms), len(kept & true), len(true), len(kept & false), len(false)]


def row_of(family, settings):
    keys = [[family, *setting, seed] for setting in settings for seed in range(N_DATA_SETS)]
    kept, *counts = np.array(list(resumable("paper_simulation", keys, one_data_set))).T
    found, true, admitted, false = (int(each.sum()) for each in counts)
    share = f"{100 * kept.mean():.0f} ± {100 * kept.std(ddof=1) / len(kept) ** 0.5:.0f}"
    name = ", ".join(map(str, settings[0])) if len(settings) == 1 else "all five"
    return [family, name, share, percent(found, true), percent(admitted, false)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    header = ["Family", "D, V, K, ρ", "Terms kept, %", "True positives, %", "False positives, %"]
    groups = [*([setting] for setting in SETTINGS), SETTINGS]
    print_table(header, itertools.starmap(row_of, itertools.product(SCALES, groups)))
