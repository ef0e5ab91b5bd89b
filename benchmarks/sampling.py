"""Time ``fit_reference`` at its defaults, and check R-hat on every row's linear predictor.

Usage: python -m benchmarks.sampling CASE_FOLDER...
"""

import json
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import pandas as pd

import projsel as ps
from benchmarks.common import print_table, timed


def measure(folder):
    case, data = json.loads((folder / "case.json").read_text()), pd.read_csv(folder / "data.csv")
    ref, seconds = timed(
        lambda: ps.fit_reference(case["formula"], data, case["family"], seed=1), time.perf_counter
    )
    linpred = ref.linpred().to_dataset()
    r_hat, ess = az.rhat(linpred)["linpred"].max(), az.ess(linpred)["linpred"].min()
    divergences = int(ref.idata["sample_stats"]["diverging"].sum())
    return folder.name, f"{seconds:.0f}", f"{float(r_hat):.3f}", f"{float(ess):.0f}", divergences


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    rows = (measure(Path(folder)) for folder in sys.argv[1:])
    print_table(["Case", "Seconds", "Largest R-hat", "Least ESS", "Divergences"], rows)
