"""A reference that was fitted to some rows, and other rows to score."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, FixedTerm, GroupTerm, Observations
from projsel.errors import InputError
from projsel.mixed import Estimates
from projsel.projection import Projector, thin_draws
from projsel.projection.projected import project_draws
from projsel.projection.projector import FitCount
from projsel.projection.recovered import recovered_parameters
from projsel.projection.unseen import outside_the_span
from projsel.reference_models import Reference
from projsel.search.evaluation import Scores
from projsel.search.levels.factor import Effects, factors_of, local_factors
from projsel.search.levels.scores import NewLevels, shared_out
from projsel.search.likelihood import Likelihood
from projsel.search.paths import Path, Paths
from projsel.search.settings import SearchSettings

_DRAWS_FOR_NEW_LEVELS = 4_000


def _without_absent_levels(parameters: Estimates, whole: Design, part: Design) -> Estimates:
    groups = dict(parameters.groups)
    for term, own in zip(whole.terms, part.terms, strict=True):
        if isinstance(term, GroupTerm) and isinstance(own, GroupTerm):
            present, group = set(own.grouping.keys), parameters.groups[term.grouping.label]
            values = group.values[:, [key in present for key in term.grouping.keys]]
            groups[term.grouping.label] = replace(group, levels=own.grouping.levels, values=values)
    return replace(parameters, groups=groups)


@dataclass(frozen=True, eq=False)
class Split:
    """Under ``settings.group``, each level's held-out rows are scored together, as a new level."""

    train: Reference
    frame: pd.DataFrame
    observations: Observations
    known_linpred: Floats | None  # the reference's for those rows, if it has no parameters
    settings: SearchSettings
    is_given: bool = False  # the user gave ``known_linpred``, so it is used in any case

    @classmethod
    def of_refit(
        cls, design: Design, refit: Reference, held_weights: Floats, settings: SearchSettings
    ) -> "Split":
        """Split the draws of a reference that was fitted without this much of each row's weight."""
        left = design.observations.weights - held_weights
        train, held = np.flatnonzero(left > 0), np.flatnonzero(held_weights)
        part = refit.design.subset(train).with_weights(left[train])
        parameters = refit.parameters and _without_absent_levels(refit.parameters, design, part)
        return cls(
            replace(refit, design=part, linpred=refit.linpred[:, train], parameters=parameters),
            design.data.iloc[held],
            replace(design.observations.take(held), weights=held_weights[held]),
            refit.linpred[:, held],
            settings,
        )

    @cached_property
    def levels(self) -> Ints | None:
        """Each held-out row's level of ``settings.group``, numbered from 0."""
        if self.settings.group is None:
            return None
        design = self.train.design
        codes = design.codes(factors_of(design)[self.settings.group], self.frame)
        return np.unique(codes, return_inverse=True)[1]

    def _average(self, laws: Iterable[NewLevels], count: int) -> Scores:
        parts = []
        for law in laws:
            log_weight = -np.log(count * len(law.population))
            if self.levels is None:
                density, mean = law.likelihood(law.population), law.likelihood.mean(law.population)
                parts.append(Scores.of(density, mean, np.full(density.shape, log_weight)))
            else:
                shape = len(law.population), self.levels.max() + 1
                parts.append(law.scores(np.full(shape, log_weight)))
        scores = Scores.added(parts)
        return scores if self.levels is None else shared_out(scores, self.levels, law.likelihood)

    def _law(
        self, linpred: Floats, dispersion: Floats | None, draws: Ints, effects: list[Effects]
    ) -> NewLevels:
        likelihood = Likelihood(self.train.design.family, self.observations, dispersion, draws)
        levels = np.arange(len(self.frame)) if self.levels is None else self.levels
        return NewLevels(likelihood, linpred, levels, effects)

    def _new_effects(self, estimates: Estimates, label: str) -> Effects:
        design, group = self.train.design, estimates.groups[label]
        terms = [t for t in design.in_order(estimates.terms) if isinstance(t, GroupTerm)]
        columns = {
            name: column
            for term in terms
            if term.grouping.label == label
            for name, column in zip(term.names(), design.matrix(term, self.frame).T, strict=True)
        }
        assert self.levels is not None
        codes = design.codes(factors_of(design)[label], self.frame) * len(self.frame) + self.levels
        matrix = np.column_stack([columns[name] for name in group.effects])
        shape, correlation = design.family.predictor_shape, estimates.predictor_correlation
        return Effects(
            group.effects, codes, matrix, group.values, group.covariance, shape, correlation
        )

    def _score(self, estimates: Estimates, dispersion: Floats | None, draws: Ints) -> Scores:
        """Score the rows, integrating over unseen levels with the same numbers for every model."""
        design, rng = self.train.design, np.random.default_rng([self.settings.seed, 3])
        effects = []
        if self.settings.group is not None:
            local = [f for f in local_factors(design, self.settings.group) if f in estimates.groups]
            effects = [self._new_effects(estimates, label) for label in local]
            estimates = estimates.without_groups(local)
        groups = [t for t in design.in_order(estimates.terms) if isinstance(t, GroupTerm)]
        unseen = any(design.codes(t, self.frame).max() >= len(t.grouping.keys) for t in groups)
        count = max(_DRAWS_FOR_NEW_LEVELS // len(draws), 1) if unseen else 1
        linpreds = (estimates.linpred(design, self.frame, rng) for _ in range(count))
        return self._average(
            (self._law(own, dispersion, draws, effects) for own in linpreds), count
        )

    @cached_property
    def _parameters(self) -> Estimates | None:
        """The reference's. A level's joint density is too narrow to average over given draws."""
        if self.is_given or self.settings.group is None:
            return None if self.is_given else self.train.parameters
        try:
            return recovered_parameters(self.train, self.frame)
        except InputError:
            return None

    def reference_scores(self, n_draws: int) -> Scores:
        draws = thin_draws(self.train.n_draws, n_draws)
        dispersion = self.train.dispersion_of(draws)
        if self._parameters is not None:
            return self._score(self._parameters.take(draws), dispersion, draws)
        assert self.known_linpred is not None
        return self._average([self._law(self.known_linpred[draws], dispersion, draws, [])], 1)

    def submodel_scores(self, labels: Iterable[str]) -> tuple[Scores, FitCount]:
        settings = self.settings
        projector = Projector(self.train.design, settings.shrinkage)
        found = project_draws(
            self.train, projector, tuple(labels), n_draws=settings.n_draws, seed=settings.seed
        )
        return self._score(found.estimates, found.dispersion, found.draws), projector.count

    def n_unsupported(self) -> int:
        """Count the rows with a level of a population factor that no training row has."""
        design = self.train.design
        fixed = design.in_order(self.settings.candidates)
        factors = [term for term in fixed if isinstance(term, FixedTerm) and term.has_factor]
        alone = (replace(design, terms=(term,)) for term in factors)
        is_outside = np.any([outside_the_span(each, self.frame) for each in alone], axis=0)
        return int(np.sum(is_outside & (self.observations.weights > 0)))

    def search(self, start: Path, size: int) -> tuple[Path, FitCount]:
        """Continue this split's own search."""
        paths = Paths(self.train, self.settings, start=start)
        paths.ranking(size)
        return paths.found, paths.projector.count
