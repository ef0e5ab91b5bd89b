"""Reference draws to benchmark on: simulated here, or read from a folder of cases.

A case is a folder with ``case.json`` (formula, family), ``data.csv``, ``linpred.npy`` (draws by
rows, float32) and, if it is Gaussian, ``sigma.npy``.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import projsel as ps


def read_case(folder):
    """Return a case's reference model."""
    folder = Path(folder)
    case = json.loads((folder / "case.json").read_text())
    sigma = np.load(folder / "sigma.npy") if (folder / "sigma.npy").exists() else None
    data, linpred = pd.read_csv(folder / "data.csv"), np.load(folder / "linpred.npy")
    return ps.ReferenceModel.from_draws(case["formula"], data, case["family"], linpred, sigma)
