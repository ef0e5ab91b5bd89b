"""References in each new family, from made-up draws about a known truth."""

import numpy as np
import pandas as pd

import projsel as ps
from projsel.families import get_family
from tests.seed_shift import shifted

WORDS = ("none", "some", "much", "all")
DISPERSIONS = {
    "cumulative": [-1.0, 0.4, 1.7],
    "categorical": None,
    "student_t": [0.7, 4.0],
    "beta": 12.0,
    "lognormal": 0.6,
    "weibull": 1.8,
    "zero_inflated_poisson": 0.25,
    "zero_inflated_negative_binomial": [3.0, 0.25],
    "hurdle_poisson": 0.3,
    "hurdle_negative_binomial": [2.0, 0.3],
}


def simulate(name, n_rows=160, group_sd=0.0, seed=0):
    """Return data in which x and then z matter, and w and v do not."""
    rng = np.random.default_rng(seed)
    family = get_family(name).for_response(WORDS, False, False)
    data = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("wxvz"))
    data["g"] = np.arange(n_rows) % 16
    signs = np.array([1.5, -1.5, 0.7]) if family.predictor_shape else 1 + family.has_levels
    effects = group_sd * rng.normal(size=(16, *family.predictor_shape))
    eta = 0.6 + np.multiply.outer(0.7 * data.x.to_numpy() + 0.45 * data.z.to_numpy(), signs)
    dispersion = np.array(DISPERSIONS.get(name, 1.0), dtype=float)
    y = family.sample(rng, eta + effects[data.g], dispersion, 1.0)
    data["y"] = y
    if family.has_levels:
        data["y"] = pd.Categorical.from_codes(y.astype(int), WORDS, family.has_thresholds)
    return data, eta + effects[data.g]


def reference(name, n_draws=40, group_sd=0.0, left="y", **columns):
    data, eta = simulate(name, group_sd=group_sd)
    rng, family = (
        np.random.default_rng(shifted(1)),
        get_family(name).for_response(WORDS, False, False),
    )
    design = np.column_stack(
        [np.ones(len(data)), data[list("wxvz")], np.eye(16)[data.g] * group_sd]
    )
    errors = 0.05 * rng.normal(size=(n_draws, design.shape[1], *family.predictor_shape))
    linpred, dispersion = eta + np.einsum("np,sp...->sn...", design, errors), DISPERSIONS[name]
    if dispersion is not None:
        steps = 0.08 * rng.normal(size=(n_draws, family.n_free))
        dispersion = family.stepped(np.array(dispersion), steps)
    formula = f"{left} ~ w + x + v + z" + " + (1 | g)" * (group_sd > 0)
    data = data.assign(**columns)
    return ps.ReferenceModel.from_draws(formula, data, name, linpred, dispersion), data
