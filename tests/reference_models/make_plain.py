"""Sample the plainly written PyMC models, which are too slow to compile in every test run.

Usage: python tests/reference_models/make_plain.py
"""

import json

import numpy as np
from sample import FORMULAS, PATH, make_data, moments

from projsel.design import build_design
from projsel.reference_models.compat import group_of
from projsel.reference_models.prior import ChosenPrior
from projsel.reference_models.pymc_model import build_pymc_model


def sample_plainly(family):
    import nutpie

    data = make_data()
    design = build_design(FORMULAS[family], data, family, weights="w")
    model = build_pymc_model(design, ChosenPrior("horseshoe"))
    options = {"draws": 3000, "tune": 1000, "chains": 2, "target_accept": 0.97, "seed": 1}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), progress_bar=False, **options)
    plain = group_of(trace, "posterior")
    if family == "gaussian":
        slope_sd = plain["g_root_stds"][..., 1] / data.x.pipe(_weighted_sd, data.w)
        return moments(plain["linpred"], plain["sigma"], slope_sd)
    return moments(plain["linpred"], plain["alpha"], plain["g_sd"])


def _weighted_sd(values, weights):
    return np.sqrt(np.cov(values, aweights=weights, ddof=0))


if __name__ == "__main__":
    found = {}
    for family in FORMULAS:
        found[family] = sample_plainly(family).round(6).tolist()
        PATH.write_text(json.dumps(found) + "\n")
