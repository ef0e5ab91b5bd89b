"""Time ``fit_reference`` at its defaults, and check R-hat on every row's linear predictor.

Usage: python -m benchmarks.sampling [CASE_FOLDER...]
"""

import json
import sys
import time
import warnings

import arviz as az
import pandas as pd

import projsel as ps
from benchmarks.cases import find_cases
from benchmarks.common import print_table, timed


def measure(folder):
    case, data = json.loads((folder / "case.json").read_text()), pd.read_csv(folder / "data.csv")
    start = time.process_time()
    ref, seconds = timed(
        lambda: ps.fit_reference(case["formula"], data, case["family"], seed=1), time.perf_counter
    )
    cpu = time.process_time() - start
    linpred = ref.linpred().to_dataset()
    r_hat, ess = az.rhat(linpred)["linpred"].max(), az.ess(linpred)["linpred"].min()
    divergences = int(ref.idata["sample_stats"]["diverging"].sum())
    times = f"{seconds:.0f}", f"{cpu:.0f}"
    return folder.name, *times, f"{float(r_hat):.3f}", f"{float(ess):.0f}", divergences


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    rows = map(measure, find_cases(sys.argv[1:]))
    print_table(
        ["Case", "Wall seconds", "CPU seconds", "Largest R-hat", "Least ESS", "Divergences"], rows
    )
