"""Do ``Selection.infer``'s tests and intervals hold their level?

Each data set gets its own ``fit_reference`` with the horseshoe, and a search with the default
clusters. At a fixed size, only selections that hold all true terms count, so that the other terms
are null. Outside the three plain Gaussian settings, to save time, only those with a naive p-value
under 0.1 are replayed, and the rest count as not rejected. The size rule seldom admits noise, so it
is studied by the coverage of every selected coefficient's target, with weak true effects.

Usage: python -m benchmarks.after_select [SETTING...]
"""

import itertools
import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

import projsel as ps
from benchmarks.common import percent, print_table, resumable
from projsel.inference.after_search.selected_model import selected_tests

SHORT_RUN = {"draws": 400, "tune": 150, "chains": 1}
REPLAYED_BELOW = 0.1
ALL_REPLAYED = ("gaussian_glm", "lmm", "additive")
N_LEVELS = 12
ALPHA = 3.0  # of the negative binomial


class Setting(NamedTuple):
    family: str
    true: list[str]
    noise: list[str]
    n_admitted: int  # noise terms; 0 leaves the size to the rule
    n_terms: int
    n_rows: int = 100


def lines(count):
    return [f"z{j}" for j in range(count)]


TWO, THREE, FOUR = (["x1", "x2", "x3", "x4"][:count] for count in (2, 3, 4))
SETTINGS = {
    "gaussian_glm": Setting("gaussian", TWO, lines(12), 3, 1000),
    "lmm": Setting("gaussian", ["x1", "(1 | g)"], lines(12), 3, 1000),
    "additive": Setting("gaussian", ["x1", "s(x1)"], lines(12), 3, 1000),
    "bernoulli_glmm": Setting("bernoulli", ["x1", "(1 | g)"], lines(12), 3, 1000, 240),
    "negative_binomial": Setting("negative_binomial", TWO, lines(12), 3, 1000),
    "group_slopes": Setting("gaussian", [*FOUR, "(1 | g)"], [f"({x} | g)" for x in FOUR], 2, 500),
    "bends": Setting("gaussian", FOUR, [f"s({x})" for x in FOUR], 2, 500),
    "cumulative": Setting("cumulative", TWO, lines(12), 3, 500, 150),
    "weibull": Setting("weibull", TWO, lines(12), 3, 500),
    "size_rule_gaussian": Setting("gaussian", FOUR, lines(4), 0, 400),
    "size_rule_counts": Setting("negative_binomial", FOUR, lines(4), 0, 250),
}


def simulate(setting, rng):
    """Return the data and their linear predictor."""
    names = [*FOUR, *lines(12)]
    shared = 0.5 * rng.normal(size=(setting.n_rows, 1))
    data = pd.DataFrame(rng.normal(size=(setting.n_rows, len(names))) + shared, columns=names)
    data["g"] = np.arange(len(data)) % N_LEVELS
    slopes = [1.0, -0.7, 0.8, -0.9] if setting.n_admitted else [0.45, 0.3, 0.2, 0.1]
    eta = sum(b * data[x] for b, x in zip(slopes, FOUR, strict=True) if x in setting.true)
    if "s(x1)" in setting.true:
        eta = 1.5 * np.sin(1.5 * data.x1)
    if "(1 | g)" in setting.true:
        eta += rng.normal(size=N_LEVELS)[data.g]

    if setting.family == "gaussian":
        data["y"] = eta + rng.normal(size=len(data))
    elif setting.family == "bernoulli":
        data["y"] = (eta + rng.logistic(size=len(data)) > 0).astype(int)
    elif setting.family == "cumulative":
        data["y"] = np.digitize(eta + rng.logistic(size=len(data)), [-1.2, 0.0, 1.2])
    elif setting.family == "weibull":  # about a third are censored
        times, limits = np.exp(eta) * rng.weibull(1.5, len(data)), rng.exponential(3, len(data))
        data["y"], data["event"] = np.minimum(times, limits), (times <= limits).astype(int)
    else:
        eta = 1.2 + 0.7 * eta
        data["y"] = rng.poisson(rng.gamma(ALPHA, np.exp(eta) / ALPHA))
    return data, eta


def reference_of(name, seed):
    setting = SETTINGS[name]
    data, eta = simulate(setting, np.random.default_rng([seed, list(SETTINGS).index(name)]))
    response = "Surv(y, event)" if setting.family == "weibull" else "y"
    formula = f"{response} ~ {' + '.join([*setting.true, *setting.noise])}"
    return (
        ps.fit_reference(
            formula, data, setting.family, prior="horseshoe", seed=seed, n_jobs=1, **SHORT_RUN
        ),
        data,
        eta,
    )


def null_terms(name, seed):
    """Return each admitted noise term's naive and conditional p-value."""
    setting, (ref, _, _) = SETTINGS[name], reference_of(name, seed)
    size = len(setting.true) + setting.n_admitted
    hardly_scored = {"validate_search": False, "n_draws": 10, "max_refits": 0}
    sel = ps.select(ref, max_terms=size, seed=seed, n_jobs=1, **hardly_scored)
    if not set(sel.ranking).issuperset(setting.true):
        return []
    admitted = [term for term in sel.ranking if term in setting.noise]
    tests = selected_tests(ref._reference, sel.ranking, admitted)
    rows = {term: [line.law.p_value(), 1.0] for term, line in tests.testable.items()}
    limit = np.inf if name in ALL_REPLAYED else REPLAYED_BELOW
    if replayed := [term for term, row in rows.items() if row[0] < limit]:
        result = sel.infer(size, targets=replayed, n_jobs=1)
        for term in replayed:
            rows[term][1] = result.summary().p_value[term]
    return list(rows.values())


def chosen_terms(name, seed):
    """Return, for each coefficient and kind of interval, whether it covers and its width."""
    ref, data, eta = reference_of(name, seed)
    sel = ps.select(ref, n_draws=100, early_stopping=True, seed=seed, n_jobs=1)
    if not sel.suggest_size():
        return []
    columns = sm.add_constant(data[sel.ranking])
    if SETTINGS[name].family == "gaussian":
        targets = sm.OLS(eta, columns).fit().params[sel.ranking]
    else:
        family = sm.families.NegativeBinomial(alpha=1 / ALPHA)
        targets = sm.GLM(np.exp(eta), columns, family).fit().params[sel.ranking]
    result = sel.infer(n_jobs=1)
    kinds = {}, {"bounded": True}, {"simultaneous": True}
    tables = [result.summary(**kind).loc[sel.ranking] for kind in kinds]
    ends = [(tables[0].naive_lower, tables[0].naive_upper), *((t.lower, t.upper) for t in tables)]
    covers = [(lower <= targets) & (targets <= upper) for lower, upper in ends]
    widths = [(upper - lower) / (ends[0][1] - ends[0][0]) for lower, upper in ends]
    return np.stack([covers, np.minimum(widths, 1e9)], axis=-1).swapaxes(0, 1).tolist()


def collect(name):
    """Simulate until there are enough terms; return the number of data sets and the terms."""
    setting, rows = SETTINGS[name], []
    one = partial(null_terms if setting.n_admitted else chosen_terms, name)
    for count, found in enumerate(resumable(f"infer_{name}", itertools.count(), one), 1):
        rows += found
        if len(rows) >= setting.n_terms:
            return count, np.array(rows)
    raise AssertionError


def level_row(name):
    setting, (count, rows) = SETTINGS[name], collect(name)
    naive, conditional = rows.T
    cells = []
    for counted in (naive < REPLAYED_BELOW, naive <= 1):
        rates = [percent((counted & (conditional < a)).sum(), len(rows)) for a in (0.05, 0.01)]
        cells += rates if not cells or name in ALL_REPLAYED else ["-", "-"]
    admitted = f"{setting.n_admitted} of {len(setting.noise)}"
    return [name, admitted, count, len(rows), *cells, percent((naive < 0.05).sum(), len(rows))]


def coverage_rows(name):
    count, rows = collect(name)
    for place, kind in enumerate(["naive", "conditional", "bounded", "simultaneous"]):
        covers, widths = rows[:, place].T
        spread = [f"{w:.3g}" if w < 1e9 else "∞" for w in np.quantile(widths, [0.5, 0.9, 1])]
        yield [name, count, len(rows), kind, percent(covers.sum(), len(rows)), *spread]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    warnings.filterwarnings("ignore", "Perfect separation")  # fits to noise-free means
    names = sys.argv[1:] or list(SETTINGS)
    header = ["Setting", "Noise admitted", "Data sets", "Terms", "At 5%", "At 1%"]
    fixed = [name for name in names if SETTINGS[name].n_admitted]
    print_table([*header, "All replayed, at 5%", "At 1%", "Naive, at 5%"], map(level_row, fixed))
    header = ["Setting", "Data sets", "Terms", "Interval", "Covered, %", "Median width"]
    ruled = [row for name in names if name not in fixed for row in coverage_rows(name)]
    print_table([*header, "90th percentile", "Widest"], ruled)
