"""Validation by PSIS-LOO.

A fold only reweights the reference's draws, so each distinct set of terms is projected once,
however many folds reach it.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.projection import Projector, Targets, draw_targets, thin_draws
from projsel.projection.predictive import Predictive
from projsel.projection.projected import batches
from projsel.projection.projector import FitCount
from projsel.reference_models import Reference
from projsel.runtime.threads import map_threads
from projsel.runtime.workers import Workers
from projsel.search.clusters import storage_type
from projsel.search.evaluation import HeldOut, Scores, SizeScores, Subsample
from projsel.search.paths import Paths
from projsel.search.psis import smooth_log_weights
from projsel.search.subsample import pick_folds

_CELLS_AT_ONCE = 250_000
_CACHED_CELLS = 10_000_000


class _Reweighted(NamedTuple):
    log_weights: Floats  # (rows, draws)
    pareto_k: Floats
    scores: Scores


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Projects the thinned draws and scores rows. It is all that a remote task needs."""

    projector: Projector
    targets: list[Targets] | None
    reference: Reference | None  # to make targets from, when they are too large to keep
    draws: Ints
    log_weights: Floats
    y: Floats

    def __call__(self, task: tuple[frozenset[str], Ints]) -> tuple[Scores, FitCount]:
        labels, rows = task
        projector, parts = self.projector.fork(), []
        family, observed = projector.design.family, projector.design.observations
        responses = observed.y[rows], self.y[rows], observed.trials[rows]
        for number, batch in enumerate(batches(len(self.draws), len(self.y))):
            draws = self.draws[batch]
            if self.targets is not None:
                targets = self.targets[number]
            elif self.reference is not None:
                targets = draw_targets(self.reference, draws)
            fits = projector.fit(labels, targets)
            dispersion = projector.dispersion(fits, targets)
            predictive = Predictive(family, fits.linpred[:, rows], dispersion, draws)
            log_density = predictive.moved_log_density(*responses)
            parts.append(Scores.of(predictive, log_density, self.log_weights[rows, batch].T))
        return Scores.added(parts), projector.count


class LooValidation:
    """Scores each size in LOO folds. ``y`` replaces the observed responses, to replay a search."""

    def __init__(
        self,
        paths: Paths,
        workers: Workers,
        y: Floats | None = None,
        subsample: Subsample | None = None,
    ) -> None:
        self.paths, self.workers, self.settings = paths, workers, paths.settings
        self.reference = paths.clusters.reference
        self._y = self.reference.design.observations.y if y is None else y
        self._given_subsample = subsample
        self._draws = thin_draws(self.reference.n_draws, self.settings.n_draws)

    def _reweigh(self, draws: Ints, keep_weights: bool) -> _Reweighted:
        reference, n_rows = self.reference, len(self._y)
        design, dispersion = reference.design, reference.dispersion_of(draws)
        log_prior = np.log(self.paths.clusters.weights[draws])
        kept = np.empty((n_rows * keep_weights, len(draws)), storage_type(n_rows * len(draws)))
        observed, pareto_k = design.observations, np.empty(n_rows)

        def reweigh(rows: slice) -> tuple[slice, Scores]:
            linpred = reference.linpred[:, rows][draws]
            predictive = Predictive(design.family, linpred, dispersion, draws)
            responses = observed.y[rows], self._y[rows], observed.trials[rows]
            log_density = predictive.moved_log_density(*responses)
            # A row of weight 3 is three observations, and a fold leaves one of them out.
            left_out = np.minimum(observed.weights[rows], 1.0)
            log_ratios = log_prior - (np.maximum(log_density, -1e300) * left_out).T
            log_weights, pareto_k[rows] = smooth_log_weights(log_ratios)
            if keep_weights:
                kept[rows] = np.maximum(log_weights, -1e30)
            return rows, Scores.of(predictive, log_density, log_weights.T)

        step = max(_CELLS_AT_ONCE // len(draws), 1)
        parts = map_threads(reweigh, [slice(row, row + step) for row in range(0, n_rows, step)])
        return _Reweighted(kept, pareto_k, Scores.gathered(n_rows, parts))

    @cached_property
    def _all_draws(self) -> _Reweighted:
        return self._reweigh(np.arange(self.reference.n_draws), self.settings.searches_folds)

    @cached_property
    def _thinned(self) -> _Reweighted:
        return self._reweigh(self._draws, keep_weights=True)

    @cached_property
    def held_out(self) -> HeldOut:
        settings, observations = self.settings, self.reference.design.observations
        pareto_k, subsample = self._all_draws.pareto_k, self._given_subsample
        if (
            subsample is None
            and settings.searches_folds
            and (settings.n_loo or np.inf) < len(self._y)
        ):
            assert settings.n_loo is not None
            subsample = pick_folds(settings.n_loo, settings.loo_sampling, pareto_k, settings.seed)
        return HeldOut(
            self._y,
            observations.trials,
            observations.weights,
            self._thinned.scores,
            self._all_draws.scores,
            subsample,
            pareto_k,
        )

    @cached_property
    def _fold_weights(self) -> Floats:
        subsample, log_weights = self.held_out.subsample, self._all_draws.log_weights
        return (
            np.exp(log_weights[subsample.rows]) if subsample else np.exp(log_weights, log_weights)
        )

    @cached_property
    def _scorer(self) -> _Scorer:
        draws, n_rows, targets = self._draws, len(self._y), None
        if len(draws) * n_rows <= _CACHED_CELLS:
            targets = [draw_targets(self.reference, draws[b]) for b in batches(len(draws), n_rows)]
        reference = None if targets else self.reference
        log_weights = self._thinned.log_weights
        return _Scorer(self.paths.projector, targets, reference, draws, log_weights, self._y)

    def _rows_by_terms(self, size: int) -> dict[frozenset[str], Ints]:
        subsample, found = self.held_out.subsample, defaultdict(list)
        for path, folds in self.paths.in_folds(size, self._fold_weights, self.workers).items():
            found[frozenset(path[:size])].append(subsample.rows[folds] if subsample else folds)
        return {labels: np.sort(np.concatenate(rows)) for labels, rows in found.items()}

    def score(self, size: int) -> SizeScores:
        n_rows, subsample = len(self._y), self.held_out.subsample
        own, every_row = frozenset(self.paths.ranking(size)), np.arange(n_rows)
        in_folds = self._rows_by_terms(size) if self.settings.searches_folds else {own: every_row}
        tasks = in_folds | {own: every_row} if subsample else in_folds
        results = dict(zip(tasks, self.workers.map(self._scorer, list(tasks.items())), strict=True))
        for _, count in results.values():
            self.paths.projector.tally(count)
        if not subsample:
            return SizeScores(Scores.gathered(n_rows, [(tasks[t], results[t][0]) for t in tasks]))
        plain = results[own][0]
        others = [(rows, results[t][0]) for t, rows in in_folds.items() if t != own]
        sampled = Scores.gathered(n_rows, [(every_row, plain), *others]).take(subsample.rows)
        return SizeScores(plain, sampled)

    def fold_paths(self, size: int) -> dict[tuple[str, ...], float]:
        if not self.settings.searches_folds:
            return {}
        subsample, weights = self.held_out.subsample, self.held_out.weights
        weights = weights[subsample.rows] / subsample.chances if subsample else weights
        shares: dict[tuple[str, ...], float] = defaultdict(float)
        for path, folds in self.paths.in_folds(size, self._fold_weights, self.workers).items():
            shares[path[:size]] += weights[folds].sum() / (weights.sum() or 1.0)
        return dict(shares)
