"""Projecting onto all terms returns the reference's linear predictor."""

import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.design import build_design
from tests.references import dense_columns

FAMILIES = [
    ("gaussian", None),
    ("bernoulli", "logit"),
    ("bernoulli", "probit"),
    ("binomial", "cloglog"),
    ("poisson", None),
    ("negative_binomial", None),
    ("gamma", None),
]
STRUCTURES = {
    "two rows a group": "x + (x | pair)",
    "three crossed factors": "x + (x | a) + (x | b) + (1 | c)",
    "smooths and offset": "s(x) + te(x, z) + (1 | a) + offset(z)",
    "collinear and badly scaled": "x + I(2 * x) + I(1e9 * z) + I(1e-6 * x * z)",
}


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_full_model_is_the_reference(family, link, structure, seed):
    rng, n_rows = np.random.default_rng(seed), 80
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "z": rng.random(n_rows), "y": 1})
    data["pair"] = np.arange(n_rows) // 2
    data[["a", "b", "c"]] = rng.integers(0, [4, 3, 2], (n_rows, 3))
    formula = f"y ~ {STRUCTURES[structure]}"
    columns = dense_columns(design := build_design(formula, data, family, link=link))
    scales = rng.uniform(0.05, 1, columns.shape[1]) / np.abs(columns).max(axis=0)
    linpred = design.observations.offset + (rng.normal(size=(12, len(scales))) * scales) @ columns.T
    dispersion = rng.uniform(1, 3, 12) if design.family.dispersion_name else None
    ref = ps.ReferenceModel.from_draws(formula, data, family, linpred, dispersion, link=link)

    proj = ps.project(ref, ref.terms)
    assert proj.n_unconverged == 0
    error = proj.linpred(data).to_numpy()[0] - linpred[proj.draw_indices]
    assert np.sqrt(np.mean(error**2)) < 0.005 * linpred.std()
    if dispersion is not None:
        found = proj.idata["posterior"][design.family.dispersion_name].to_numpy().ravel()
        np.testing.assert_allclose(found, dispersion, rtol=1e-3)
