"""Do ``Selection.infer``'s tests and intervals hold their level?

Each data set gets its own ``fit_reference``, by default with the horseshoe. At a fixed size, only
selections that hold all true terms count, so that the other terms are null. The size rule seldom
admits noise, so it is studied by the coverage of each coefficient's target, with weak true effects.

Usage: python -m benchmarks.after_select [SETTING...]
"""

import itertools
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import projsel as ps
from benchmarks.common import percent, print_table, resumable

FEW_DRAWS, DEFAULT_DRAWS = 400, 2_000
# The noise terms that a fixed size admits, out of how many; the draws; the terms to test.
DESIGNS = [(3, 6, FEW_DRAWS, 300), (2, 12, FEW_DRAWS, 600)]
DESIGNS_OF = {
    "additive": [*DESIGNS, (2, 12, DEFAULT_DRAWS, 600)],
    "additive_normal_prior": DESIGNS[1:],
    "size_rule": [(0, 6, DEFAULT_DRAWS, 300)],
}
TRUE_TERMS = {
    "gaussian_glm": ["x1", "x2"],
    "lmm": ["x1", "(1 | g)"],
    "additive": ["x1", "s(x1)"],
    "bernoulli_glmm": ["x1", "(1 | g)"],
    "size_rule": ["x1", "x2", "x3", "x4"],
    "additive_normal_prior": ["x1", "s(x1)"],
}


def simulate(setting, noise, rng):
    n_rows = 240 if setting == "bernoulli_glmm" else 100
    names = ["x1", "x2", "x3", "x4", *noise]
    draws = rng.normal(size=(n_rows, len(names))) + 0.5 * rng.normal(size=(n_rows, 1))
    data = pd.DataFrame(draws, columns=names).assign(g=np.arange(n_rows) % 12)
    groups = rng.normal(size=12)[data.g]
    mean = {
        "gaussian_glm": data.x1 - 0.7 * data.x2,
        "lmm": data.x1 + groups,
        "additive": 1.5 * np.sin(1.5 * data.x1),
        "bernoulli_glmm": data.x1 + groups,
        "size_rule": 0.45 * data.x1 + 0.3 * data.x2 + 0.2 * data.x3 + 0.1 * data.x4,
    }[setting.removesuffix("_normal_prior")]
    data["y"] = mean + rng.normal(size=n_rows)
    if setting == "bernoulli_glmm":
        data["y"] = (mean + rng.logistic(size=n_rows) > 0).astype(int)
    return data, mean


def one_data_set(setting, n_admitted, n_noise, draws, seed):
    """Return, for each tested coefficient: p, naive p, covered, naively covered, warned."""
    noise = [f"z{j}" for j in range(n_noise)]
    rng = np.random.default_rng([seed, list(TRUE_TERMS).index(setting)])
    data, mean = simulate(setting, noise, rng)
    true, family = TRUE_TERMS[setting], "bernoulli" if "bernoulli" in setting else "gaussian"
    formula = "y ~ " + " + ".join([*true, *noise])
    short = {} if draws == DEFAULT_DRAWS else {"draws": draws, "tune": 150, "chains": 1}
    prior = "normal" if setting.endswith("normal_prior") else "horseshoe"
    ref = ps.fit_reference(formula, data, family, prior=prior, seed=seed, n_jobs=1, **short)
    options = {"n_clusters": 5, "seed": seed, "n_jobs": 1}
    if setting == "size_rule":
        sel = ps.select(ref, n_draws=200, early_stopping=True, **options)
        size, tested = None, sel.ranking
        columns = np.column_stack([np.ones(len(data)), data[tested]])
        targets = np.linalg.lstsq(columns, mean)[0][1:]
    else:
        size = len(true) + n_admitted
        sel = ps.select(ref, validate_search=False, n_draws=10, max_terms=size, **options)
        tested = [term for term in sel.ranking if term in noise] * set(sel.ranking).issuperset(true)
        targets = 0.0
    if not tested:
        return []
    result = sel.infer(size, targets=tested, n_jobs=1)
    table, warned = result.summary(), any("degenerates" in note for note in result.notes)
    covers = (table.lower <= targets) & (targets <= table.upper)
    naive = (table.naive_lower <= targets) & (targets <= table.naive_upper)
    rows = zip(table.p_value, table.naive_p_value, covers, naive, strict=True)
    return [[*map(float, row), warned] for row in rows]


def study(setting, n_admitted, n_noise, draws, wanted):
    name, rows = f"after_{setting}_{n_admitted}_of_{n_noise}_{draws}", []
    results = resumable(
        name, itertools.count(), partial(one_data_set, setting, n_admitted, n_noise, draws)
    )
    for count, found in enumerate(results, 1):
        if len(rows := rows + found) < wanted:
            continue
        p, naive_p, covers, naive_covers, warned = np.array(rows).T
        tests = [percent(np.sum(each < 0.05), len(p)) for each in (p, naive_p)]
        tests.append(f"{stats.kstest(p, 'uniform').pvalue:.2f}")
        coverage = [percent(each.sum(), len(p)) for each in (covers, naive_covers)]
        tests = ["-"] * 3 if setting == "size_rule" else tests
        admitted = f"{n_admitted} of {n_noise}" if n_admitted else "-"
        return [setting, admitted, draws, count, len(p), *tests, *coverage, int(warned.sum())]
    raise AssertionError


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    cells = [
        (setting, *design)
        for setting in sys.argv[1:] or TRUE_TERMS
        for design in DESIGNS_OF.get(setting, DESIGNS)
    ]
    header = ["Setting", "Noise admitted", "Draws", "Data sets", "Terms", "Rejected, %"]
    header += ["Naive, %", "KS p", "Covered, %", "Naive, %", "Warned"]
    print_table(header, itertools.starmap(study, cells))
