"""Pick the LOO folds to search, and estimate totals from them (Magnusson et al. 2020)."""

import numpy as np

from projsel.arrays import Floats
from projsel.search.evaluation import Subsample

_K_RANGE = (0.05, 1.0)  # every row keeps some chance, so that the estimate stays unbiased


def pick_folds(
    n_loo: int, sampling: str, pareto_k: Floats, weights: Floats, seed: int
) -> Subsample:
    """Sample rows without replacement, in proportion to their weights, or to those times k."""
    sizes = weights * (np.clip(pareto_k, *_K_RANGE) if sampling == "pareto" else 1.0)
    chances = sizes * n_loo / sizes.sum()
    while chances.max() > 1:
        certain = chances >= 1
        scale = (n_loo - certain.sum()) / sizes[~certain].sum()
        chances = np.where(certain, 1.0, sizes * scale)

    # Systematic sampling of shuffled rows gives each exactly its chance.
    rng = np.random.default_rng([seed, 1])
    shuffled = rng.permutation(len(chances))
    places = np.searchsorted(np.cumsum(chances[shuffled]), rng.random() + np.arange(n_loo))
    rows = np.unique(shuffled[np.minimum(places, len(chances) - 1)])
    return Subsample(rows, chances[rows])


def sampled_total(subsample: Subsample, values: Floats) -> tuple[float, float]:
    """Estimate the total over all rows from the sampled ones, with its variance (Hájek's)."""
    expanded, freedom = values / subsample.chances, 1 - subsample.chances
    uncertain = np.count_nonzero(freedom > 0)
    if uncertain < 2:
        return float(expanded.sum()), 0.0
    centred = expanded - np.average(expanded, weights=freedom)
    return float(expanded.sum()), float(freedom @ centred**2 * uncertain / (uncertain - 1))
