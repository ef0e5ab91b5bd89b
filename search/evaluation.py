"""How well each size predicts each held-out row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.families import Family, Observations
from projsel.projection.predictive import log_sum_exp
from projsel.storage.records import Record


@dataclass(frozen=True, eq=False)
class Scores(Record):
    """One model's held-out predictions, row by row. ``mean`` is NaN where it is not known."""

    log_density: Floats
    mean: Floats  # per trial; for a response in categories, (rows, categories) of their chances

    @staticmethod
    def averaged(mean: Floats | None, log_weights: Floats) -> Floats:
        """Average the draws' means, if there are any."""
        if mean is None:
            return np.full(log_weights.shape[1], np.nan)
        return np.einsum("sn,sn...->n...", np.exp(log_weights), mean)

    @staticmethod
    def of(log_density: Floats, mean: Floats | None, log_weights: Floats) -> "Scores":
        """Average over draws; the parts of a split set of draws are combined by ``added``."""
        return Scores(log_sum_exp(log_density + log_weights), Scores.averaged(mean, log_weights))

    @staticmethod
    def added(parts: Sequence["Scores"]) -> "Scores":
        """Combine the scores of disjoint sets of draws, weighted as parts of one."""
        log_density = log_sum_exp(np.array([part.log_density for part in parts]))
        return Scores(log_density, np.sum([part.mean for part in parts], axis=0))

    @staticmethod
    def gathered(n_rows: int, parts: Sequence[tuple[Ints | slice, "Scores"]]) -> "Scores":
        """Combine the scores of disjoint sets of rows."""
        shape = (n_rows, *parts[0][1].mean.shape[1:]) if parts else (n_rows,)
        whole = Scores(np.full(n_rows, np.nan), np.full(shape, np.nan))
        for rows, part in parts:
            whole.log_density[rows], whole.mean[rows] = part.log_density, part.mean
        return whole

    def take(self, rows: Ints) -> "Scores":
        return Scores(self.log_density[rows], self.mean[rows])


@dataclass(frozen=True, eq=False)
class Subsample(Record):
    """The rows whose folds were searched, and each one's chance of being picked."""

    rows: Ints
    chances: Floats


@dataclass(frozen=True, eq=False)
class SizeScores(Record):
    """One size's scores. With a subsample, ``scores`` follows the full data's path on every row,
    and ``sampled`` follows each sampled fold's own."""

    scores: Scores
    sampled: Scores | None = None


@dataclass(frozen=True, eq=False)
class HeldOut(Record):
    """The rows that are scored, and the reference's predictions of them."""

    y: Floats
    trials: Floats
    weights: Floats
    reference: Scores  # on the draws that submodels are scored on, so that differences are paired
    reference_all_draws: Scores
    subsample: Subsample | None = None
    pareto_k: Floats | None = None  # of each fold
    n_unsupported: int = 0  # rows with a level of a population factor that their training lacks
    units: Ints | None = None  # each row's level, from 0, where whole levels were held out
    efficiency: float = 1.0  # the chains' effective draws, as a share of their number
    k_threshold: float = 0.7
    integrated: Ints | None = None  # the rows whose folds integrate the coefficients out
    refitted: Ints | None = None  # the rows without which the reference was sampled again
    level_values: Floats | None = None  # the numbers that an ordinal response's codes stand for
    is_censored: bool = False  # some of ``y`` are only bounds
    rows: Ints | None = None  # under K-fold, the data's row that each of these is, or is a part of
    divides_rows: bool = False  # those folds dealt out a weighted row's copies one by one

    def of_response(self, family: Family, observed: Observations) -> "HeldOut":
        """Add what statistics need to know of the response."""
        values = family.level_values if family.has_thresholds else None
        return replace(self, level_values=values, is_censored=bool(observed.is_censored.any()))

    @property
    def n_unreliable(self) -> int:
        """The number of folds whose Pareto k is too large."""
        return 0 if self.pareto_k is None else int(np.sum(self.pareto_k > self.k_threshold))


class Validation(Protocol):
    """A way to score a search path on held-out rows."""

    @property
    def held_out(self) -> HeldOut: ...

    def score(self, size: int) -> SizeScores:
        """Score the submodels of one size."""

    def fold_paths(self, size: int) -> dict[tuple[str, ...], float]:
        """Return the share of folds that took each path; empty if the search was not repeated."""
