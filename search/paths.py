"""Grow search paths: the full data's, and one for each fold."""

from collections import defaultdict

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.projection import Projector
from projsel.projection.projector import FitCount
from projsel.runtime.threads import map_threads
from projsel.runtime.workers import Workers
from projsel.search.clusters import Clusters
from projsel.search.lasso_order import lasso_order
from projsel.search.moves import allowed_moves
from projsel.search.screening import FixedColumns
from projsel.search.settings import SearchSettings
from projsel.search.steps import Stepper

Path = tuple[str, ...]

_FOLDS_IN_A_TASK = 16


class Paths:
    """Paths grow a size at a time, so that a caller can stop as soon as it knows enough."""

    def __init__(
        self, projector: Projector, clusters: Clusters, settings: SearchSettings, start: Path = ()
    ) -> None:
        self.projector, self.clusters, self.settings = projector, clusters, settings
        self._stepper = Stepper(projector, clusters, settings.candidates, settings.exact)
        self.found: Path = start or settings.opening  # the full data's path, so far
        self._folds: dict[Path, Ints] = {}

    def ranking(self, size: int) -> Path:
        """Return the first terms of the full data's path."""
        design, settings, clusters = self.projector.design, self.settings, self.clusters
        while len(self.found) < size:
            if settings.method == "l1":
                fixed = FixedColumns(design, settings.candidates)
                order = lasso_order(design, settings, fixed, clusters.targets, clusters.shares)
                self.found = tuple(order)
            else:
                chosen = frozenset(self.found)
                moves = allowed_moves(design, settings, chosen)
                self.found += self._stepper.best_in_full_data(chosen, moves)
        return self.found[:size]

    def in_folds(self, size: int, weights: Floats, workers: Workers) -> dict[Path, Ints]:
        """Return the folds that follow each path; ``weights`` is (folds, draws) in every call.

        A path that ends in a step of several terms may be longer than ``size``.
        """
        self._folds = self._folds or {self.settings.opening: np.arange(len(weights))}
        while short := {path: f for path, f in self._folds.items() if len(path) < size}:
            grow = self._lasso if self.settings.method == "l1" else self._step
            self._folds = {path: f for path, f in self._folds.items() if path not in short}
            # A step of two terms and two single steps can arrive at the same path.
            for path, folds in grow(short, weights, workers):
                self._folds[path] = np.union1d(self._folds.get(path, folds), folds)
        return self._folds

    def _step(
        self, short: dict[Path, Ints], weights: Floats, workers: Workers
    ) -> list[tuple[Path, Ints]]:
        by_terms: dict[frozenset[str], list[Ints]] = defaultdict(list)
        for path, folds in short.items():
            by_terms[frozenset(path)].append(folds)
        nodes = [(chosen, np.sort(np.concatenate(parts))) for chosen, parts in by_terms.items()]
        design, settings = self.projector.design, self.settings
        moves = {chosen: allowed_moves(design, settings, chosen) for chosen in by_terms}

        best = np.empty(len(weights), dtype=np.int64)
        if settings.exact:
            nodes = [(chosen, part) for chosen, folds in nodes for part in _in_tasks(folds)]
            found = self._refit([(c, moves[c], weights[folds]) for c, folds in nodes], workers)
        else:

            def choose(node: tuple[frozenset[str], Ints]) -> Ints:
                chosen, folds = node
                own = weights if len(folds) == len(weights) else weights[folds]
                return self._stepper.best_in_folds(chosen, moves[chosen], own)

            # With few nodes the cores are better used inside each.
            found = map_threads(choose, nodes, threaded=len(nodes) >= 8)
        for (_, folds), own in zip(nodes, found, strict=True):
            best[folds] = own
        return [
            (path + moves[frozenset(path)][move], folds[best[folds] == move])
            for path, folds in short.items()
            for move in np.unique(best[folds])
        ]

    def _refit(self, tasks: list, workers: Workers) -> list[Ints]:
        projector, clusters, candidates = self.projector, self.clusters, self.settings.candidates

        def choose(task: tuple) -> tuple[Ints, FitCount]:
            own = projector.fork()
            return Stepper(own, clusters, candidates, exact=True).best_in_folds(*task), own.count

        results = workers.map(choose, tasks)
        for _, count in results:
            projector.tally(count)
        return [best for best, _ in results]

    def _lasso(
        self, short: dict[Path, Ints], weights: Floats, workers: Workers
    ) -> list[tuple[Path, Ints]]:
        design, settings, clusters = self.projector.design, self.settings, self.clusters
        fixed = FixedColumns(design, settings.candidates)

        def order(fold_weights: Floats) -> Path:
            mixture = clusters.mixture(fold_weights[None])
            found = lasso_order(design, settings, fixed, clusters.moved(mixture), mixture.shares[0])
            return tuple(found[: settings.max_terms])

        grown: dict[Path, list[int]] = defaultdict(list)
        for fold, path in enumerate(workers.map(order, list(weights))):
            grown[path].append(fold)
        return [(path, np.array(folds)) for path, folds in grown.items()]


def _in_tasks(folds: Ints) -> list[Ints]:
    return np.split(folds, range(_FOLDS_IN_A_TASK, len(folds), _FOLDS_IN_A_TASK))
