"""Validation by leaving out one row, or one level, with the search repeated in every fold.

The expected log predictive density of the submodels of size k is estimated by

    ELPD(k) = Σᵢ log Σₛ wᵢₛ p(yᵢ | draw s projected onto the first k terms of fold i's path),

where the Pareto-smoothed weights wᵢₛ turn the reference's posterior into the one without fold i
(Piironen, Paasiniemi and Vehtari 2020). A fold only reweights the draws, so each distinct set of
terms is projected once, however many folds reach it. Unlike in that paper, the fold is also taken
out of the projection, and the coefficients that it moves most are integrated out: see ``rows`` and
``levels``.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Observations
from projsel.runtime.workers import Workers
from projsel.search.evaluation import HeldOut, Scores, SizeScores, Subsample
from projsel.search.levels.folds import LevelFolds
from projsel.search.paths import Paths
from projsel.search.result import SearchResult
from projsel.search.rows.folds import RowFolds
from projsel.search.rows.refits import refit_rows
from projsel.search.split import Split
from projsel.search.subsample import pick_folds


class LooValidation:
    """Scores each size in leave-one-out folds.

    To replay a selection on other draws, ``observed`` replaces the responses, and ``original`` is
    the first run's result. Its subsample and its choice of integrated rows are kept, and so are
    the scores of any rows that it refitted.
    """

    def __init__(
        self,
        paths: Paths,
        workers: Workers,
        observed: Observations | None = None,
        original: SearchResult | None = None,
    ) -> None:
        self.paths, self.workers, self.settings = paths, workers, paths.settings
        self._original = original
        kind = RowFolds if self.settings.group is None else LevelFolds
        self._folds = kind(paths, observed, None if original is None else original.held_out)
        self._n_rows = len(paths.reference.design.data)

    def _rows_of(self, folds: Ints) -> Ints:
        codes = self._folds.fold_of_row
        return np.sort(folds) if codes is None else np.flatnonzero(np.isin(codes, folds))

    def _folds_of(self, rows: Ints) -> Ints:
        codes = self._folds.fold_of_row
        return rows if codes is None else np.unique(codes[rows])

    @cached_property
    def _subsample(self) -> Subsample | None:
        settings, codes = self.settings, self._folds.fold_of_row
        if self._original is not None:
            return self._original.held_out.subsample if settings.searches_folds else None
        pareto_k = self._folds.on_all_draws.pareto_k
        weights = (
            self._folds.likelihood.observed.weights if codes is None else np.ones_like(pareto_k)
        )
        n_loo = settings.n_loo
        if not settings.searches_folds or n_loo is None or n_loo >= np.count_nonzero(weights):
            return None
        picked = pick_folds(n_loo, settings.loo_sampling, pareto_k, weights, settings.seed)
        if codes is None:
            return picked
        rows = self._rows_of(picked.rows)
        return Subsample(rows, picked.chances[np.searchsorted(picked.rows, codes[rows])])

    @cached_property
    def _refits(self) -> dict[int, Split]:
        if self._original is not None or self.settings.group is not None:
            return {}
        is_bad = self._folds.on_all_draws.pareto_k > self._folds.k_threshold
        return refit_rows(self.paths.reference, np.flatnonzero(is_bad), self.settings, self.workers)

    def _with_refits(self, scores: Scores, refitted: dict[int, Scores]) -> Scores:
        parts = [(np.array([row]), own) for row, own in refitted.items()]
        return Scores.gathered(self._n_rows, [(slice(None), scores), *parts])

    def _as_originally(self, scores: Scores, original: Scores) -> Scores:
        rows = self._original.held_out.refitted if self._original else None
        if rows is None:
            return scores
        return Scores.gathered(self._n_rows, [(slice(None), scores), (rows, original.take(rows))])

    @cached_property
    def held_out(self) -> HeldOut:
        folds, (y, trials, weights, _) = self._folds, self._folds.likelihood.observed
        thinned = folds.on_thinned_draws.scores
        if self._original is not None:
            first = self._original.held_out
            scores = self._as_originally(thinned, first.reference)
            return replace(first, y=y, reference=scores, subsample=self._subsample)
        refitted = {
            row: split.reference_scores(self.settings.n_draws)
            for row, split in self._refits.items()
        }
        pareto_k = folds.on_all_draws.pareto_k.copy()
        pareto_k[list(refitted)] = 0.0
        whole = folds.on_all_draws.scores.log_density.copy()
        whole[list(refitted)] = [own.log_density[0] for own in refitted.values()]
        thinned = self._with_refits(thinned, refitted)
        held = HeldOut(
            y,
            trials,
            weights,
            thinned,
            Scores(whole, thinned.mean),  # only the ELPD is given on all draws
            self._subsample,
            pareto_k,
            units=folds.fold_of_row,
            efficiency=folds.efficiency,
            k_threshold=folds.k_threshold,
            refitted=np.array(list(refitted), dtype=np.int64),
        )
        return folds.described(held)

    @cached_property
    def _searched(self) -> Ints:
        """The folds in which the search is repeated."""
        return self._folds_of(self._subsample.rows if self._subsample else np.arange(self._n_rows))

    @cached_property
    def _fold_weights(self) -> Floats:
        log_weights = self._folds.on_all_draws.log_weights
        if self._subsample:
            return np.exp(log_weights[self._searched])
        return np.exp(log_weights, out=log_weights)

    def _rows_by_terms(self, size: int) -> dict[frozenset[str], Ints]:
        found = defaultdict(list)
        for path, folds in self.paths.in_folds(size, self._fold_weights, self.workers).items():
            found[frozenset(path[:size])].append(self._searched[folds])
        return {labels: self._rows_of(np.concatenate(folds)) for labels, folds in found.items()}

    def _scored(self, tasks: dict[frozenset[str], Ints]) -> dict[frozenset[str], Scores]:
        results = self.workers.map(self._folds.scorer, list(tasks.items()))
        found = {}
        for (labels, rows), (scores, count) in zip(tasks.items(), results, strict=True):
            self.paths.projector.tally(count)
            refitted = {}
            for row in np.intersect1d(rows, list(self._refits)).astype(int).tolist():
                refitted[row], count = self._refits[row].submodel_scores(labels)
                self.paths.projector.tally(count)
            parts = [(np.searchsorted(rows, [row]), own) for row, own in refitted.items()]
            found[labels] = Scores.gathered(len(rows), [(slice(None), scores), *parts])
        return found

    def score(self, size: int) -> SizeScores:
        n_rows, subsample = self._n_rows, self._subsample
        own, every_row = frozenset(self.paths.ranking(size)), np.arange(n_rows)
        in_folds = self._rows_by_terms(size) if self.settings.searches_folds else {own: every_row}
        tasks = in_folds | {own: every_row} if subsample else in_folds
        results = self._scored(tasks)
        parts = [(tasks[t], results[t]) for t in ([own] if subsample else tasks)]
        scores = Scores.gathered(n_rows, parts)
        if self._original is not None:
            scores = self._as_originally(scores, self._original.sizes[size].scores)
        if not subsample:
            return SizeScores(scores)
        others = [(rows, results[t]) for t, rows in in_folds.items() if t != own]
        sampled = Scores.gathered(n_rows, [(every_row, scores), *others])
        return SizeScores(scores, sampled.take(subsample.rows))

    def fold_paths(self, size: int) -> dict[tuple[str, ...], float]:
        if not self.settings.searches_folds:
            return {}
        held, subsample = self.held_out, self._subsample
        weights = held.weights if held.units is None else 1 / np.bincount(held.units)[held.units]
        rows = subsample.rows if subsample else np.arange(self._n_rows)
        weights = weights[rows] / (subsample.chances if subsample else 1.0)
        if held.units is not None:
            weights = as_floats(np.bincount(held.units[rows], weights)[self._searched])
        shares: dict[tuple[str, ...], float] = defaultdict(float)
        for path, folds in self.paths.in_folds(size, self._fold_weights, self.workers).items():
            shares[path[:size]] += weights[folds].sum() / (weights.sum() or 1.0)
        return dict(shares)
