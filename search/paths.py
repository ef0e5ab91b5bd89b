"""Grow search paths: the full data's, and one for each fold."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.projection import Projector, cluster_draws
from projsel.projection.projector import FitCount
from projsel.reference_models import Reference
from projsel.runtime.threads import map_threads
from projsel.runtime.workers import Workers
from projsel.search.clusters import Clusters
from projsel.search.criterion import Criterion
from projsel.search.lasso_order import lasso_columns, lasso_order
from projsel.search.levels.factor import Separated
from projsel.search.levels.marginal import MarginalCriterion, with_new_effects
from projsel.search.moves import Move, allowed_moves
from projsel.search.settings import SearchSettings
from projsel.search.steps import Stepper

Path = tuple[str, ...]
_Task = tuple[frozenset[str], list[Move], Floats]  # the terms so far, the moves, the folds' weights

_FOLDS_IN_A_TASK = 16


class Paths:
    """Paths grow a size at a time, so that a caller can stop as soon as it knows enough.

    ``weights`` weigh the reference's draws, and ``start`` is a path to go on from. Under
    ``settings.group``, ``clusters`` are of the draws with new effects for that factor's levels.
    """

    def __init__(
        self,
        reference: Reference,
        settings: SearchSettings,
        *,
        projector: Projector | None = None,
        weights: Floats | None = None,
        start: Path = (),
    ) -> None:
        design, seed = reference.design, settings.seed
        self.reference, self.settings = reference, settings
        self.projector = projector or Projector(design, settings.shrinkage)
        self.separated: Separated | None = None
        if settings.group is None:
            self.labels = cluster_draws(reference.linpred, settings.n_clusters, seed, weights)
            self.criterion = Criterion(self.projector)
        else:
            self.separated = separated = Separated.of(reference, self.projector, settings.group)
            self.labels = cluster_draws(separated.population, settings.n_clusters, seed, weights)
            reference = with_new_effects(reference, separated, self.labels, seed)
            self.criterion = MarginalCriterion(self.projector, list(separated.effects))
        self.clusters = Clusters.of(reference, self.labels, weights)
        self._stepper = Stepper(self.criterion, self.clusters, settings.candidates, settings.exact)
        self.found: Path = start or settings.opening  # the full data's path, so far
        self._folds: dict[Path, Ints] = {}

    def gains(self, chosen: frozenset[str]) -> dict[Move, float]:
        """Return each move's fall in divergence per term on the full data, from a set of terms."""
        moves = allowed_moves(self.projector.design, self.settings, chosen)
        return dict(zip(moves, self._stepper.gains(chosen, moves).tolist(), strict=True))

    def ranking(self, size: int) -> Path:
        """Return the first terms of the full data's path."""
        design, settings, clusters = self.projector.design, self.settings, self.clusters
        while len(self.found) < size:
            if settings.method == "l1":
                fixed = lasso_columns(design, settings)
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
            nodes = [(chosen, part) for chosen, folds in nodes for part in _batches(folds)]
        if settings.exact or workers.executor is not None:
            found = self._in_tasks([(c, moves[c], weights[folds]) for c, folds in nodes], workers)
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

    def _in_tasks(self, tasks: list[_Task], workers: Workers) -> list[Ints]:
        """Take each step in a task that stands alone, and so can run anywhere."""
        projector, criterion = self.projector, self.criterion
        clusters, settings = self.clusters, self.settings

        def choose(task: _Task) -> tuple[Ints, FitCount]:
            own = replace(criterion, projector=criterion.projector.fork())
            best = Stepper(own, clusters, settings.candidates, settings.exact).best_in_folds(*task)
            return best, own.projector.count

        results = workers.map(choose, tasks)
        for _, count in results:
            projector.tally(count)
        return [best for best, _ in results]

    def _lasso(
        self, short: dict[Path, Ints], weights: Floats, workers: Workers
    ) -> list[tuple[Path, Ints]]:
        design, settings, clusters = self.projector.design, self.settings, self.clusters
        fixed = lasso_columns(design, settings)

        def order(fold_weights: Floats) -> Path:
            mixture = clusters.mixture(fold_weights[None])
            found = lasso_order(design, settings, fixed, clusters.moved(mixture), mixture.shares[0])
            return tuple(found[: settings.max_terms])

        grown: dict[Path, list[int]] = defaultdict(list)
        for fold, path in enumerate(workers.map(order, list(weights))):
            grown[path].append(fold)
        return [(path, np.array(folds)) for path, folds in grown.items()]


def _batches(folds: Ints) -> list[Ints]:
    return np.split(folds, range(_FOLDS_IN_A_TASK, len(folds), _FOLDS_IN_A_TASK))
