"""Time kulprit beside projsel on one Bambi regression: CPU seconds, on one thread.

Usage: python -m benchmarks.kulprit_peer [CASE_FOLDER]. Needs Python 3.12 and kulprit.
"""

import json
import sys

import bambi
import kulprit
import pandas as pd

import projsel as ps
from benchmarks.cases import find_cases
from benchmarks.common import timed

if __name__ == "__main__":
    folder = find_cases(sys.argv[1:])[0]
    formula = json.loads((folder / "case.json").read_text())["formula"]
    model = bambi.Model(formula, pd.read_csv(folder / "data.csv"))
    idata = model.fit(draws=500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    model.compute_log_likelihood(idata)
    ref, theirs = (
        ps.ReferenceModel.from_bambi(model, idata),
        kulprit.ProjectionPredictive(model, idata),
    )
    for call in ("first", "second"):  # the first compiles
        ours = timed(lambda: ps.select(ref, validate_search=False, seed=1, n_jobs=1))[1]
        seconds = timed(lambda: theirs.project(num_samples=400, num_clusters=20))[1]
        print(f"{call} call: projsel {ours:.2f} s, kulprit {kulprit.__version__} {seconds:.1f} s")
