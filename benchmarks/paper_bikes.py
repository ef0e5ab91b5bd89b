"""The paper's two BikeSharing models, as Poisson and as negative binomial ones.

Usage: python -m benchmarks.paper_bikes DAILY.csv, the UCI file day.csv or one with our names.
"""

import sys
import warnings

import pandas as pd

import projsel as ps
from benchmarks.common import print_table, resumable

UCI_NAMES = {"cnt": "count", "hum": "humidity", "mnth": "month", "weathersit": "weather"}
WEATHER, FACTORS = (
    ["windspeed", "temp", "humidity"],
    ["month", "weekday", "weather", "holiday", "season"],
)
LINES = " + ".join(WEATHER)
FORMULAS = {
    "GLMM": " + ".join([LINES, *(f"({LINES} | {factor})" for factor in FACTORS)]),
    "GAMM": " + ".join([*(f"s({x})" for x in WEATHER), *(f"(1 | {factor})" for factor in FACTORS)]),
}
PRIORS = {"GLMM": ps.Prior("horseshoe", global_scale=0.01), "GAMM": ps.Prior("normal")}
# Pareto k is bad for the Poisson models, so they are scored by K-fold as well.
RUNS = [("poisson", "loo"), ("poisson", "kfold"), ("negative_binomial", "loo")]
MAX_TERMS = 14


def analyse(data, model, family, cv):
    formula, options = f"count ~ {FORMULAS[model]}", {"seed": 1, "n_jobs": 1}
    ref = ps.fit_reference(formula, data, family, prior=PRIORS[model], draws=500, **options)
    options |= {"n_loo": 100} if cv == "loo" else {}
    sel = ps.select(ref, cv=cv, max_terms=MAX_TERMS, **options)
    bad = "-" if sel.pareto_k is None else int((sel.pareto_k > 0.7).sum())
    size = sel.suggest_size() or f"over {MAX_TERMS}"
    elpd = format(sel.reference_elpd, ",.0f" if sel.reference_elpd > -1e9 else ".1e")
    return [model, family, cv, bad, elpd, size, ", ".join(sel.ranking[:10])]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    days = pd.read_csv(sys.argv[1]).rename(columns=UCI_NAMES)
    keys = [[model, *run] for model in FORMULAS for run in RUNS]
    rows = resumable("paper_bikes", keys, lambda key: analyse(days, *key))
    header = ["Model", "Family", "cv", "k > 0.7", "Reference ELPD", "Size", "First ten terms"]
    print_table(header, rows)
