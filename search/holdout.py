"""Validation on rows that the reference has not seen: K folds, or test data."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from projsel.arrays import Ints
from projsel.design import Design, Observations
from projsel.errors import InputError
from projsel.projection.recovered import recovered_parameters
from projsel.runtime.workers import Workers
from projsel.search.evaluation import HeldOut, Scores, SizeScores
from projsel.search.fold_fits import Folds
from projsel.search.levels.factor import factors_of
from projsel.search.paths import Path, Paths
from projsel.search.split import Split


class HoldoutValidation:
    """Scores each size on the held-out rows of one or more splits.

    ``places`` says where each split's rows stand in ``observations``. ``rows`` and
    ``divides_rows`` are those of ``HeldOut``.
    """

    def __init__(
        self,
        paths: Paths,
        workers: Workers,
        splits: list[Split],
        places: list[Ints],
        observations: Observations,
        units: Ints | None,
        rows: Ints | None = None,
        divides_rows: bool = False,
    ) -> None:
        self.paths, self.workers, self.settings = paths, workers, paths.settings
        self._splits, self._places, self._observations = splits, places, observations
        self._units, self._rows, self._divides_rows = units, rows, divides_rows
        self._searches = self.settings.searches_folds and self.settings.cv == "kfold"
        self._fold_paths: list[Path] = [self.settings.opening] * len(splits)

    def _gathered(self, parts: list[Scores]) -> Scores:
        placed = list(zip(self._places, parts, strict=True))
        return Scores.gathered(len(self._observations.y), placed)

    @cached_property
    def held_out(self) -> HeldOut:
        thinned = [split.reference_scores(self.settings.n_draws) for split in self._splits]
        whole = [split.reference_scores(split.train.n_draws) for split in self._splits]
        y, trials, weights, _ = self._observations
        held = HeldOut(
            y,
            trials,
            weights,
            self._gathered(thinned),
            self._gathered(whole),
            n_unsupported=sum(split.n_unsupported() for split in self._splits),
            units=self._units,
            rows=self._rows,
            divides_rows=self._divides_rows,
        )
        return held.of_response(self.paths.reference.design.family, self._observations)

    def _counted(self, function: Callable[[tuple], tuple], tasks: list) -> list:
        results = self.workers.map(function, tasks)
        for _, count in results:
            self.paths.projector.tally(count)
        return [result for result, _ in results]

    def score(self, size: int) -> SizeScores:
        if not self._searches:
            self._fold_paths = [self.paths.ranking(size)] * len(self._splits)
        elif min(map(len, self._fold_paths)) < size:
            goal = size if self.settings.early_stopping else self.settings.max_terms
            tasks = list(zip(self._splits, self._fold_paths, strict=True))
            self._fold_paths = self._counted(lambda task: task[0].search(task[1], goal), tasks)
        tasks = [(split, p[:size]) for split, p in zip(self._splits, self._fold_paths, strict=True)]
        parts = self._counted(lambda task: task[0].submodel_scores(task[1]), tasks)
        return SizeScores(self._gathered(parts))

    def fold_paths(self, size: int) -> dict[Path, float]:
        counts = Counter(path[:size] for path in self._fold_paths if self._searches)
        return {path: count / len(self._splits) for path, count in counts.items()}


def _same_model(ours: Design, theirs: Design) -> bool:
    def outline(design: Design) -> tuple:
        return design.labels, design.intercept, design.family.name, design.family.link

    return (
        outline(ours) == outline(theirs)
        and ours.data.equals(theirs.data)
        and all(map(np.array_equal, ours.observations, theirs.observations))
    )


def kfold_validation(paths: Paths, workers: Workers, folds: Folds) -> HoldoutValidation:
    """Score each fold's rows by the reference that was fitted without them.

    A weighted row is scored once in each fold that holds some of its copies, with their weight.
    """
    design, settings = paths.projector.design, paths.settings
    if not _same_model(design, folds._references[0].design):
        raise InputError("These folds were fitted to another model or other data. Refit them.")
    held_weights = folds.held_out_weights
    rows, fold_of = np.nonzero(held_weights.T)
    units = None if folds._units is None else folds._units[rows]
    if settings.group is not None:
        units = design.codes(factors_of(design)[settings.group])[rows]
        if len(np.unique(units * len(held_weights) + fold_of)) > len(np.unique(units)):
            raise InputError(
                f"These folds split levels of {settings.group!r}. Make them with "
                f"fit_folds(ref, group={settings.group!r}), or give folds= a number."
            )
    pairs = zip(folds._references, held_weights, strict=True)
    return HoldoutValidation(
        paths,
        workers,
        [Split.of_refit(design, refit, weights, settings) for refit, weights in pairs],
        [np.flatnonzero(fold_of == fold) for fold in range(len(held_weights))],
        replace(design.observations.take(rows), weights=held_weights[fold_of, rows]),
        units,
        rows,
        divides_rows=folds._held_weights is not None,
    )


def validation_on_test_data(
    paths: Paths, workers: Workers, test_data: Any, test_linpred: ArrayLike | None
) -> HoldoutValidation:
    """Score test data by the reference and its projections."""
    reference, settings = paths.reference, paths.settings
    design, response = reference.design, reference.design.response
    terms = design.in_order(settings.candidates) if test_linpred is not None else design.terms
    nodes = [node for term in terms for node in term.nodes()]
    nodes += factors_of(design)[settings.group].grouping.nodes if settings.group else ()
    frame, observations = design.new_observations(test_data, nodes)
    known, parameters = None, reference.parameters
    if test_linpred is None:
        remedy = "Pass them as test_linpred, of shape (draws, test rows)."
        parameters = recovered_parameters(reference, frame, remedy=remedy)
    else:
        known = np.asarray(test_linpred, dtype=float)
        wanted = (reference.n_draws, len(frame), *design.family.predictor_shape)
        known = known.reshape(-1, *known.shape[2:]) if known.ndim == len(wanted) + 1 else known
        if known.shape != wanted or not np.isfinite(known).all():
            raise InputError(
                f"test_linpred has shape {known.shape}, but must hold finite numbers for "
                f"{reference.n_draws} draws of the {len(frame)} test rows of {response.label}."
            )
    train = replace(reference, parameters=parameters)
    split = Split(train, frame, observations, known, settings, is_given=known is not None)
    return HoldoutValidation(
        paths, workers, [split], [np.arange(len(frame))], observations, split.levels
    )
