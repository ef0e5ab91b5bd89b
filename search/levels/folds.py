"""Folds of one level each, with no refit.

A draw's weight in level j's fold is 1/p(yⱼ | β, Σ), the inverse of the joint density of the
level's rows with its effects integrated out (Merkle, Furr and Rabe-Hesketh 2019). That density is
also the score. It is shared out among the level's rows, so that sums over rows still hold.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Observations
from projsel.projection import Projector
from projsel.projection.divergences import TargetFits, by_predictor
from projsel.projection.projected import batches
from projsel.projection.projector import FitCount
from projsel.search.evaluation import HeldOut, Scores
from projsel.search.importance import Importance, Reweighted, Thinned
from projsel.search.levels.dispersion import dispersion_by_level
from projsel.search.levels.factor import Effects
from projsel.search.levels.scores import NewLevels, shared_out
from projsel.search.levels.submodel import NewLevelSubmodel
from projsel.search.likelihood import Likelihood
from projsel.search.linearised import with_predictors
from projsel.search.paths import Paths
from projsel.search.psis import smooth_log_weights
from projsel.search.smoother import Smoother
from projsel.solver.structure import BASELINE_CORRELATION, mixing_of_predictors


def _new_levels(
    submodels: list[NewLevelSubmodel],
    target: Floats,
    fits: TargetFits,
    reference: dict[str, Effects],
) -> tuple[Floats, list[Effects]]:
    """Unmix the linear predictors into independent parts, apply their submodels, and mix again."""
    shape, mixing = target.shape, mixing_of_predictors(len(submodels), BASELINE_CORRELATION)
    if target.ndim == 3:
        unmixing = as_floats(np.linalg.inv(mixing))
        reference = {label: each.unmixed(unmixing) for label, each in reference.items()}
        coefficients, linpred = unmixing @ fits.coefficients, fits.linpred @ unmixing.T
        target, fits = (
            target @ unmixing.T,
            fits._replace(coefficients=coefficients, linpred=linpred),
        )
    populations, effects = [], []
    for k, (submodel, fit) in enumerate(zip(submodels, by_predictor(fits), strict=True)):
        theirs = {label: each.of_predictor(k) for label, each in reference.items()}
        population, of_part = submodel(with_predictors(target)[..., k], fit, theirs)
        populations.append(population)
        effects.append(of_part)
    joined = [Effects.joined(parts, shape[2:]) for parts in zip(*effects, strict=True)]
    return (np.stack(populations, axis=-1) @ mixing.T).reshape(shape), joined


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Projects the thinned draws and scores levels. It is all that a remote task needs."""

    projector: Projector
    thinned: Thinned
    likelihood: Likelihood
    weighed: Reweighted
    levels: Ints
    effects: dict[str, Effects]  # of every component
    local: list[str]

    def __call__(self, task: tuple[frozenset[str], Ints]) -> tuple[Scores, FitCount]:
        labels, rows = task
        projector, parts = self.projector.fork(), []
        submodels: list[NewLevelSubmodel] = []
        if projector.returns_the_reference(labels, self.thinned.sample):
            return self.weighed.scores.take(rows), projector.count
        folds, levels = np.unique(self.levels[rows], return_inverse=True)
        for batch, targets in self.thinned:
            fits = projector.fit(labels, targets)
            submodels = submodels or [
                NewLevelSubmodel.of(projector.layout(labels), smoother, self.levels, self.local)
                for smoother in Smoother.each(projector, fits, targets)
            ]
            theirs = {label: own.of_draws(batch) for label, own in self.effects.items()}
            smoothed = projector.divergence.smoothed(fits, targets)
            population, effects = _new_levels(submodels, smoothed, fits, theirs)
            degrees = submodels[0].residual_degrees  # a family with a dispersion has no other
            dispersion = dispersion_by_level(projector, fits, targets, self.levels, degrees)
            likelihood = replace(
                self.likelihood.of_draws(batch).of_rows(rows),
                dispersion=None if dispersion is None else dispersion[:, self.levels[rows]],
            )
            model = NewLevels(
                likelihood, population[:, rows], levels, [own.of_rows(rows) for own in effects]
            )
            parts.append(model.scores(self.weighed.log_weights[folds, batch].T))
        return shared_out(Scores.added(parts), levels, likelihood), projector.count


class LevelFolds(Importance):
    """Every level of ``settings.group`` is a fold."""

    def __init__(
        self, paths: Paths, observed: Observations | None, original: HeldOut | None
    ) -> None:
        super().__init__(paths, observed, original)
        assert paths.separated is not None
        self._separated = paths.separated

    @cached_property
    def fold_of_row(self) -> Ints:
        return np.unique(self._separated.codes, return_inverse=True)[1]

    def _model(self, draws: Ints) -> NewLevels:
        effects = [own.of_draws(draws) for own in self._separated.effects.values()]
        likelihood, population = self.likelihood.of_draws(draws), self._separated.population[draws]
        return NewLevels(likelihood, population, self.fold_of_row, effects)

    def _reweigh(self, draws: Ints) -> Reweighted:
        parts = batches(len(draws), len(self.fold_of_row))
        density = np.concatenate([self._model(draws[batch]).log_density() for batch in parts])
        log_ratios = np.log(self.draw_weights[draws]) - density.T
        log_weights, pareto_k = smooth_log_weights(log_ratios, self.efficiency_of(draws))
        scores = Scores.added(
            [self._model(draws[b]).scores(log_weights[:, b].T, density[b]) for b in parts]
        )
        return Reweighted(
            log_weights, pareto_k, shared_out(scores, self.fold_of_row, self.likelihood)
        )

    @cached_property
    def on_all_draws(self) -> Reweighted:
        return self._reweigh(np.arange(self.reference.n_draws))

    @cached_property
    def on_thinned_draws(self) -> Reweighted:
        return self._reweigh(self.thinned.draws)

    @cached_property
    def scorer(self) -> _Scorer:
        draws, every = self.thinned.draws, self._separated.effects | self._separated.held
        return _Scorer(
            self.projector,
            self.thinned,
            self.likelihood.of_draws(draws),
            self.on_thinned_draws,
            self.fold_of_row,
            {label: own.of_draws(draws) for label, own in every.items()},
            list(self._separated.effects),
        )
