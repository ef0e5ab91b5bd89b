"""Validation on rows that the reference has not seen: K folds, or test data."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, FixedTerm, GroupTerm, Observations
from projsel.errors import InputError
from projsel.mixed import Estimates
from projsel.projection import Projector, cluster_draws, thin_draws
from projsel.projection.predictive import Predictive
from projsel.projection.projected import project_draws
from projsel.projection.projector import FitCount
from projsel.reference_models import Reference
from projsel.runtime.workers import Workers
from projsel.search.clusters import Clusters
from projsel.search.evaluation import HeldOut, Scores, SizeScores
from projsel.search.fold_fits import Folds
from projsel.search.paths import Path, Paths
from projsel.search.settings import SearchSettings
from projsel.search.unseen import outside_the_span, widened_for_new_levels

_DRAWS_FOR_NEW_LEVELS = 4_000
_FULL_MODEL_ERROR = 0.05  # of the posterior's standard deviation


@dataclass(frozen=True, eq=False)
class _Split:
    """A reference fitted to some rows, and other rows to score."""

    train: Reference
    frame: pd.DataFrame
    observations: Observations
    known_linpred: Floats | None  # the reference's for those rows, if it has no parameters
    settings: SearchSettings
    is_projected: bool = False  # the reference's parameters came from its own projection

    def _average(self, linpreds: Any, count: int, dispersion: Floats | None, draws: Ints) -> Scores:
        y, trials, parts = self.observations.y, self.observations.trials, []
        for linpred in linpreds:
            predictive = Predictive(self.train.design.family, linpred, dispersion, draws)
            log_weights = np.full(linpred.shape, -np.log(count * len(draws)))
            parts.append(Scores.of(predictive, predictive.log_density(y, trials), log_weights))
        return Scores.added(parts)

    def _score(
        self, estimates: Estimates, dispersion: Floats | None, draws: Ints, is_projected: bool
    ) -> Scores:
        """Score the rows, integrating over unseen levels with the same numbers for every model."""
        design, rng = self.train.design, np.random.default_rng([self.settings.seed, 3])
        groups = [t for t in design.in_order(estimates.terms) if isinstance(t, GroupTerm)]
        unseen = any(design.codes(t, self.frame).max() >= len(t.grouping.keys) for t in groups)
        count = max(_DRAWS_FOR_NEW_LEVELS // len(draws), 1) if unseen else 1
        if unseen and is_projected:
            own = np.random.default_rng([self.settings.seed, 4])
            versions = (widened_for_new_levels(estimates, own) for _ in range(count))
        else:
            versions = (estimates for _ in range(count))
        linpreds = (each.linpred(design, self.frame, rng) for each in versions)
        return self._average(linpreds, count, dispersion, draws)

    def reference_scores(self, n_draws: int) -> Scores:
        draws = thin_draws(self.train.n_draws, n_draws)
        dispersion = self.train.dispersion_of(draws)
        if self.train.parameters is not None:
            return self._score(
                self.train.parameters.take(draws), dispersion, draws, self.is_projected
            )
        assert self.known_linpred is not None
        return self._average([self.known_linpred[draws]], 1, dispersion, draws)

    def submodel_scores(self, labels: Path) -> tuple[Scores, FitCount]:
        projector = Projector(self.train.design, self.settings.shrinkage)
        found = project_draws(self.train, projector, labels, n_draws=self.settings.n_draws)
        return self._score(found.estimates, found.dispersion, found.draws, True), projector.count

    def n_unsupported(self) -> int:
        """Count the rows with a level of a population factor that no training row has."""
        design = self.train.design
        fixed = design.in_order(self.settings.candidates)
        factors = [term for term in fixed if isinstance(term, FixedTerm) and term.has_factor]
        alone = (replace(design, terms=(term,)) for term in factors)
        return int(np.any([outside_the_span(each, self.frame) for each in alone], axis=0).sum())

    def search(self, start: Path, size: int) -> tuple[Path, FitCount]:
        """Continue this split's own search."""
        settings, projector = self.settings, Projector(self.train.design, self.settings.shrinkage)
        labels = cluster_draws(self.train.linpred, settings.n_clusters, settings.seed)
        paths = Paths(projector, Clusters.of(self.train, labels), settings, start)
        paths.ranking(size)
        return paths.found, projector.count


class HoldoutValidation:
    """Scores each size on the held-out rows of one or more splits."""

    def __init__(
        self,
        paths: Paths,
        workers: Workers,
        splits: list[_Split],
        rows: list[Ints],
        observations: Observations,
    ) -> None:
        self.paths, self.workers, self.settings = paths, workers, paths.settings
        self._splits, self._rows, self._observations = splits, rows, observations
        self._searches = self.settings.searches_folds and self.settings.cv == "kfold"
        self._fold_paths: list[Path] = [self.settings.opening] * len(splits)

    def _gathered(self, parts: list[Scores]) -> Scores:
        return Scores.gathered(len(self._observations.y), list(zip(self._rows, parts, strict=True)))

    @cached_property
    def held_out(self) -> HeldOut:
        thinned = [split.reference_scores(self.settings.n_draws) for split in self._splits]
        whole = [split.reference_scores(split.train.n_draws) for split in self._splits]
        y, trials, weights, _ = self._observations
        scores = self._gathered(thinned), self._gathered(whole)
        n_unsupported = sum(split.n_unsupported() for split in self._splits)
        return HeldOut(y, trials, weights, *scores, n_unsupported=n_unsupported)

    def _counted(self, function: Any, tasks: list) -> list:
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


def _without_absent_levels(parameters: Estimates, whole: Design, part: Design) -> Estimates:
    groups = dict(parameters.groups)
    for term, own in zip(whole.terms, part.terms, strict=True):
        if isinstance(term, GroupTerm) and isinstance(own, GroupTerm):
            present, group = set(own.grouping.keys), parameters.groups[term.grouping.label]
            values = group.values[:, [key in present for key in term.grouping.keys]]
            groups[term.grouping.label] = replace(group, levels=own.grouping.levels, values=values)
    return replace(parameters, groups=groups)


def _same_model(ours: Design, theirs: Design) -> bool:
    def outline(design: Design) -> tuple:
        return design.labels, design.intercept, design.family.name, design.family.link

    return (
        outline(ours) == outline(theirs)
        and ours.data.equals(theirs.data)
        and all(map(np.array_equal, ours.observations, theirs.observations))
    )


def kfold_validation(paths: Paths, workers: Workers, folds: Folds) -> HoldoutValidation:
    """Score each fold's rows by the reference that was fitted without them."""
    design, splits, held = paths.projector.design, [], []
    if not _same_model(design, folds._references[0].design):
        raise InputError("These folds were fitted to another model or other data. Refit them.")
    for fold, refit in enumerate(folds._references):
        train, rows = (
            np.flatnonzero(folds.assignment != fold),
            np.flatnonzero(folds.assignment == fold),
        )
        part = refit.design.subset(train)
        parameters = refit.parameters and _without_absent_levels(refit.parameters, design, part)
        reference = Reference(
            part, refit.linpred[:, train], refit.dispersion, parameters=parameters
        )
        observations = Observations(*(field[rows] for field in design.observations))
        frame = design.data.iloc[rows]
        splits.append(
            _Split(reference, frame, observations, refit.linpred[:, rows], paths.settings)
        )
        held.append(rows)
    return HoldoutValidation(paths, workers, splits, held, design.observations)


def _recovered_parameters(reference: Reference, frame: pd.DataFrame) -> Estimates:
    """Return the parameters of a reference that came as draws: its projection onto all terms."""
    design = reference.design
    found = project_draws(reference, Projector(design), design.labels, n_draws=reference.n_draws)
    error = np.sqrt(np.mean((found.estimates.linpred(design) - reference.linpred) ** 2))
    if error > _FULL_MODEL_ERROR * np.sqrt(reference.linpred.var(axis=0).mean()):
        cause = "its terms do not reproduce its draws"
    elif outside_the_span(design, frame).any():
        cause = "its rows do not determine all of its coefficients"
    else:
        return found.estimates
    raise InputError(
        f"The reference's predictions for the test data cannot be worked out, since {cause}. "
        "Pass them as test_linpred, of shape (draws, test rows)."
    )


def validation_on_test_data(
    paths: Paths, workers: Workers, test_data: Any, test_linpred: Any
) -> HoldoutValidation:
    """Score test data by the reference and its projections."""
    reference, settings = paths.clusters.reference, paths.settings
    design, response = reference.design, reference.design.response
    terms = design.in_order(settings.candidates) if test_linpred is not None else design.terms
    nodes = [node for term in terms for node in term.nodes()]
    frame, observations = design.new_observations(test_data, nodes)
    known, parameters = None, None
    if test_linpred is None:
        parameters = reference.parameters or _recovered_parameters(reference, frame)
    else:
        known = np.asarray(test_linpred, dtype=float)
        known = known.reshape(-1, known.shape[-1]) if known.ndim == 3 else known
        if known.shape != (reference.n_draws, len(frame)) or not np.isfinite(known).all():
            raise InputError(
                f"test_linpred has shape {known.shape}, but must hold finite numbers for "
                f"{reference.n_draws} draws of the {len(frame)} test rows of {response.label}."
            )
    train = Reference(design, reference.linpred, reference.dispersion, parameters=parameters)
    split = _Split(train, frame, observations, known, settings, reference.parameters is None)
    return HoldoutValidation(paths, workers, [split], [np.arange(len(frame))], observations)
