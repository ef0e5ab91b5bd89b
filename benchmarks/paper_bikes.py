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


def analyse(data, model, family):
    ref = ps.fit_reference(f"count ~ {FORMULAS[model]}", data, family, draws=500, seed=1, n_jobs=1)
    reliable = family != "poisson"  # where Pareto k is bad, validating the search is no help
    options = {"n_loo": 50} if reliable else {"validate_search": False}
    sel = ps.select(ref, max_terms=12, n_draws=200, seed=1, n_jobs=1, **options)
    size = sel.suggest_size() or "over 12"
    return [model, family, int((sel.pareto_k > 0.7).sum()), size, ", ".join(sel.ranking[:10])]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    days = pd.read_csv(sys.argv[1]).rename(columns=UCI_NAMES)
    keys = [[model, family] for family in ("poisson", "negative_binomial") for model in FORMULAS]
    rows = resumable("paper_bikes", keys, lambda key: analyse(days, *key))
    print_table(["Model", "Family", "Rows with k > 0.7", "Size", "First terms"], rows)
