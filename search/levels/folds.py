"""Folds of one level each, with no refit.

A draw's weight in level j's fold is 1/p(yⱼ | β, Σ), the inverse of the joint density of the
level's rows with its effects integrated out (Merkle, Furr and Rabe-Hesketh 2019). That density is
also the score. It is shared out among the level's rows, so that sums over rows still hold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Observations
from projsel.projection import Projector, Targets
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
from projsel.search.paths import Paths
from projsel.search.psis import smooth_log_weights
from projsel.search.smoother import Smoother
from projsel.solver.structure import uncoupling_mixing

_SubmodelOf = Callable[[Smoother], NewLevelSubmodel]


class _Parts(NamedTuple):
    """A submodel as independent parts, from which its linear predictors are mixed."""

    mixing: Floats
    weights: Floats  # (rows, parts)
    submodels: list[NewLevelSubmodel]

    @classmethod
    def of(
        cls, projector: Projector, fits: TargetFits, targets: Targets, submodel_of: _SubmodelOf
    ) -> "_Parts":
        if not projector.family.predictor_shape:
            smoother = Smoother.of(projector, fits, targets)
            return cls(np.ones((1, 1)), smoother.weights[:, None], [submodel_of(smoother)])
        weight = projector.divergence.working(fits, targets).weight.mean(axis=0)
        mixing = uncoupling_mixing(weight.sum(axis=0))
        weights = np.einsum("nkk->nk", mixing.T @ weight @ mixing)
        smoothers = [Smoother.with_weights(fits, each, each) for each in weights.T]
        return cls(mixing, weights, list(map(submodel_of, smoothers)))

    def for_new_levels(
        self, projector: Projector, fits: TargetFits, targets: Targets, theirs: dict[str, Effects]
    ) -> tuple[Floats, list[Effects]]:
        """Return the population part and the effects, given the reference's effects."""
        if not (shape := projector.family.predictor_shape):
            smoothed = projector.divergence.smoothed(fits, targets)
            return self.submodels[0](smoothed, by_predictor(fits)[0], theirs)
        unmixing = as_floats(np.linalg.inv(self.mixing))
        scores = projector.divergence.working(fits, targets).score @ self.mixing
        steps = scores / np.where(self.weights > 0, self.weights, 1.0)
        theirs = {label: each.unmixed(unmixing) for label, each in theirs.items()}
        linpred, coefficients = fits.linpred @ unmixing.T, unmixing @ fits.coefficients
        fits = fits._replace(coefficients=coefficients, linpred=linpred)
        populations, effects = [], []
        for k, fit in enumerate(by_predictor(fits)):
            of_part = {label: each.of_predictor(k) for label, each in theirs.items()}
            population, ours = self.submodels[k](fit.linpred + steps[..., k], fit, of_part)
            populations.append(population)
            effects.append(ours)
        joined = [Effects.joined(each, self.mixing, shape) for each in zip(*effects, strict=True)]
        return np.stack(populations, axis=-1) @ self.mixing.T, joined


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
        submodel: _Parts | None = None
        if projector.returns_the_reference(labels, self.thinned.sample):
            return self.weighed.scores.take(rows), projector.count
        folds, levels = np.unique(self.levels[rows], return_inverse=True)
        layout = projector.layout(labels)
        of_part = partial(NewLevelSubmodel.of, layout, levels=self.levels, local=self.local)
        for batch, targets in self.thinned:
            fits = projector.fit(labels, targets)
            submodel = submodel or _Parts.of(projector, fits, targets, of_part)
            theirs = {label: own.of_draws(batch) for label, own in self.effects.items()}
            population, effects = submodel.for_new_levels(projector, fits, targets, theirs)
            degrees = submodel.submodels[0].residual_degrees  # with a dispersion there is one part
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
