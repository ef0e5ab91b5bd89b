"""Held-out rows that hold something which the training rows lack."""

from dataclasses import replace

import numpy as np
import pandas as pd

from projsel.arrays import Bools
from projsel.design import Design
from projsel.mixed import Estimates

_WIDEST = 25.0  # a factor of the variance; a t law's far tail would overflow a log link


def outside_the_span(design: Design, frame: pd.DataFrame) -> Bools:
    """Say which rows need a population coefficient that the design's own rows leave open."""
    known = design.fixed_matrix(design.terms)[design.observations.prior_weights > 0]
    new = design.fixed_matrix(design.terms, frame)
    if not known.size:
        return np.zeros(len(frame), dtype=bool)
    centre = known.mean(axis=0) * design.intercept
    centre[:1] = 0.0
    scale = np.maximum(np.abs(np.vstack([known, new]) - centre).max(axis=0), 1e-12 * np.abs(centre))
    known, new = ((each - centre) / np.where(scale > 0, scale, 1.0) for each in (known, new))
    _, values, directions = np.linalg.svd(known, full_matrices=False)
    directions = directions[values > 1e-8 * values[0]]
    return np.abs(new - new @ directions.T @ directions).max(axis=1) > 1e-3


def widened_for_new_levels(estimates: Estimates, rng: np.random.Generator) -> Estimates:
    """Scale each draw's group covariances at random, so that a new level's effect is a Student t.

    A projection knows the mean and spread of a factor's effects only from its J levels. The
    next level then has J - 1 degrees of freedom, and (J + 1) / (J - 1) times their spread.
    """
    groups = {}
    for label, group in estimates.groups.items():
        n_levels = len(group.levels)
        squares = rng.chisquare(max(n_levels - 1, 1), (len(group.covariance), 1, 1))
        factor = np.minimum((n_levels + 1) / squares, _WIDEST)
        groups[label] = replace(group, covariance=factor * group.covariance)
    return replace(estimates, groups=groups)
