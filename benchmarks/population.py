"""Do projections carry the uncertainty about the population of groups, and does group= find it?

Usage: python -m benchmarks.population [spread] [coverage] [keeping]
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import projsel as ps
from benchmarks.common import percent, print_table, resumable

FAMILIES = ("gaussian", "bernoulli", "poisson")
STRUCTURES = {
    "intercepts": "(1 | g)",
    "slopes": "(x | g)",
    "nested": "(1 | g/k)",
    "crossed": "(1 | g) + (1 | h)",
}
QUICK = {"draws": 300, "tune": 150, "chains": 1, "n_jobs": 1}
EFFECT = 0.6


def simulate(rng, family, n_levels, size, structure="intercepts", effect=EFFECT):
    """x varies within levels of g; w and the idle v are constant within them."""
    g = np.repeat(np.arange(n_levels), size)
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["x", "z"]).assign(g=g)
    data["w"], data["v"] = rng.normal(size=(2, n_levels))[:, g]
    data["k"], data["h"] = np.arange(len(g)) % 3, rng.integers(20, size=len(g))
    linpred = 0.5 * data.x + effect * data.w + 0.7 * rng.normal(size=n_levels)[g]
    others = {"slopes": g, "nested": 3 * g + data.k, "crossed": data.h}
    if structure in others:
        effects = 0.5 * rng.normal(size=others[structure].max() + 1)[others[structure]]
        linpred += effects * (data.x if structure == "slopes" else 1)
    data["y"] = {
        "gaussian": linpred + rng.normal(size=len(g)),
        "bernoulli": (linpred + rng.logistic(size=len(g)) > 0) * 1,
        "poisson": rng.poisson(np.exp(0.5 + linpred)),
    }[family]
    return data


def as_outside_draws(ref):
    posterior = ref.idata["posterior"]
    sigma = posterior["sigma"].values if "sigma" in posterior else None
    return ps.ReferenceModel.from_draws(ref.formula, ref.data, ref.family, ref.linpred(), sigma)


def spread_ratios(key):
    """Return the range of projected over reference sds: all terms, outside draws, z left out."""
    family, structure = key
    data = simulate(np.random.default_rng(1), family, 20, 15, structure)
    formula = f"y ~ x + z + w + {STRUCTURES[structure]}"
    ref = ps.fit_reference(formula, data, family, prior="normal", seed=1, n_jobs=1)
    posterior, found = ref.idata["posterior"], []
    for model, terms in ((ref, ref.terms), (as_outside_draws(ref), ref.terms), (ref, None)):
        terms = terms or [term for term in ref.terms if term != "z"]
        sds = ps.project(model, terms, n_draws=1000, seed=1, n_jobs=1).summary()["sd"]
        ratios = [sd / float(posterior[name].std()) for name, sd in sds.items()]
        found.append(f"{min(ratios):.2f} to {max(ratios):.2f}")
    return found


def covered(key):
    """Return whether w's interval covers, and the share of 40 new levels' rows that are covered."""
    family, seed = key
    data = simulate(np.random.default_rng(seed), family, 60, 6)
    train, new = data[data.g < 20], data[data.g >= 20].groupby("g").head(1)
    ref = ps.fit_reference(
        "y ~ x + z + w + (1 | g)", train, family, prior="normal", seed=seed, **QUICK
    )
    proj = ps.project(ref, "x + w + (1 | g)", seed=seed, n_jobs=1)
    row, y = proj.summary().loc["w"], new.y.to_numpy()
    drawn = np.concatenate(proj.predict(new, kind="response").values)
    # A discrete response's rank is spread over its ties, so that 95% can be met at all.
    ranks = (drawn < y).mean(0) + np.random.default_rng(0).random(len(y)) * (drawn == y).mean(0)
    return [bool(row.lower < EFFECT < row.upper), float(np.mean(np.abs(ranks - 0.5) < 0.475))]


def kept(key):
    """Return whether the suggested submodel holds w, and v: with group=, then by rows."""
    family, effect, seed = key
    data = simulate(np.random.default_rng(seed), family, 40, 6, effect=effect)
    ref = ps.fit_reference(
        "y ~ x + z + w + v + (1 | g)", data, family, prior="horseshoe", seed=seed, **QUICK
    )
    found = []
    for group in ("g", None):
        options = {"n_draws": 150, "early_stopping": True, "max_refits": 0}
        sel = ps.select(ref, group=group, seed=seed, n_jobs=1, **options)
        found += [name in sel.ranking[: sel.suggest_size()] for name in "wv"]
    return found


def spread_table():
    keys = [[family, structure] for family in FAMILIES for structure in STRUCTURES]
    pairs = zip(keys, resumable("population_spread", keys, spread_ratios), strict=True)
    header = ["Family", "Group terms", "All terms", "As outside draws", "Without an idle term"]
    print_table(header, (key + ratios for key, ratios in pairs))


def coverage_row(family, n_data_sets=200):
    keys = [[family, seed] for seed in range(n_data_sets)]
    effect, new = np.array(list(resumable("population_coverage", keys, covered))).T
    error = 100 * new.std() / np.sqrt(len(new))
    return [
        family,
        len(new),
        percent(effect.sum(), len(effect)),
        f"{100 * new.mean():.1f} ± {error:.1f}",
    ]


def keeping_row(family, effect, n_data_sets=50):
    keys = [[family, effect, seed] for seed in range(n_data_sets)]
    counts = np.sum(list(resumable("population_keeping", keys, kept)), axis=0)
    return [family, effect, *(percent(count, n_data_sets) for count in counts)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.ProjselWarning)
    studies = sys.argv[1:] or ["spread", "coverage", "keeping"]
    if "spread" in studies:
        spread_table()
    if "keeping" in studies:
        header = ["Family", "Effect", "Real", "Idle", "Real, by rows", "Idle, by rows"]
        cells = itertools.product(("gaussian", "poisson"), (EFFECT, 0.9))
        print_table(header, itertools.starmap(keeping_row, cells))
    if "coverage" in studies:
        header = ["Family", "Data sets", "Between-group effect, %", "New level's response, %"]
        print_table(header, map(coverage_row, ("gaussian", "poisson")))
