"""The KL divergence of a submodel from a target, in the two forms that families give it.

In an exponential family it is a function of the deviance from the target's mean, and the dispersion
is projected afterwards. In a ``GeneralFamily`` it is the cross-entropy, which the linear predictor
and the family's parameters minimise together. Either way the loss is linear in ``Targets.mean``, or
nearly so, which lets a cluster or a fold average its draws. The search sees only this interface.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.design import Design
from projsel.families import Family, GeneralFamily
from projsel.families.general import CrossEntropy
from projsel.solver import Control, Fits, Problem
from projsel.solver.general import GeneralFits, Goals, fit_general

TargetFits = Fits | GeneralFits
"""Copy one with ``type(fits)._make``."""


class Targets(NamedTuple):
    """One row for each draw or cluster."""

    mean: Floats  # (targets, rows), on the response scale; or ``GeneralFamily.statistics``
    linpred: Floats  # its link; for a cluster in a general family, the mean of its draws'
    dispersion: Floats  # the reference's; NaN if the family has none
    noise: Floats  # see ``Family.noise`` and ``GeneralFamily.draw_noise``
    within: Floats  # the deviance of a cluster's draws from its mean, where a dispersion needs it

    def take(self, which: Ints | slice | np.ndarray) -> "Targets":
        """Return some of the targets."""
        return Targets(*(field[which] for field in self))


class AtFits(NamedTuple):
    """The IRLS quantities at some fits, each (fits, rows) and then any axes of the predictors."""

    weight: Floats
    score: Floats


class TargetSlopes(NamedTuple):
    """How some fits' deviance and scores change with their targets, the fits being held."""

    deviance: Floats  # (fits, rows, statistics)
    by_noise: Floats  # (fits, noise)
    score: Floats  # (fits, rows, predictors, statistics)

    def of_draws(self, fit: int, shifts: Floats, noises: Floats) -> tuple[Floats, Floats]:
        """Return each draw's change in deviance, and in scores as (draws, rows, predictors)."""
        shifts, by_shift = shifts.reshape(len(shifts), *self.deviance.shape[1:]), self.score[fit]
        change = shifts.reshape(len(shifts), -1) @ self.deviance[fit].ravel()
        if shifts.shape[2] == 1:
            scores = shifts * by_shift[..., 0]
        else:  # a product of matrices for each row is far faster than einsum
            scores = (shifts.swapaxes(0, 1) @ by_shift.swapaxes(1, 2)).swapaxes(0, 1)
        return change + noises @ self.by_noise[fit], scores


def by_predictor(fits: TargetFits) -> list[Fits]:
    """Return the fits of each linear predictor alone."""
    plain = Fits._make(fits[: len(Fits._fields)])
    if plain.linpred.ndim == 2:
        return [plain]
    return [
        plain._replace(
            coefficients=fits.coefficients[:, k],
            covariance=fits.covariance[:, k],
            linpred=fits.linpred[..., k],
        )
        for k in range(fits.linpred.shape[2])
    ]


@dataclass(frozen=True, eq=False)
class ByDeviance:
    """``weights`` multiply each row's loss, and ``count`` is the number of observations."""

    family: Family
    weights: Floats
    count: float

    def statistics(self, linpred: Floats, dispersion: Floats | None) -> Floats:
        """Return what a mixture of draws averages, row by row."""
        return self.family.mean(linpred)

    def targets(self, linpred: Floats, dispersion: Floats | None, for_search: bool) -> Targets:
        """Return draws as targets. A search needs the noise of scaled families only."""
        mean, noise = self.statistics(linpred, dispersion), np.zeros((len(linpred), 1))
        if self.family.is_scaled or not for_search:
            noise = self.family.noise(mean, dispersion, self.weights)
        dispersion = np.full(len(linpred), np.nan) if dispersion is None else dispersion
        return Targets(mean, linpred, dispersion, noise, np.zeros(len(linpred)))

    def pool(self, members: Targets, shares: Floats) -> tuple[Targets, Floats]:
        """Return the mixture of some draws as one target, and each draw's deviance from it."""
        family, mean = self.family, (shares @ members.mean)[None]
        linpred = members.linpred if len(shares) == 1 else family.linpred(mean)
        dispersion = np.exp([shares @ np.log(members.dispersion)])
        deviances = np.zeros(len(shares))
        if family.dispersion_name:
            deviances = family.deviance(members.mean, linpred, dispersion) @ self.weights
        noise, within = (shares @ members.noise)[None], np.array([shares @ deviances])
        return Targets(mean, linpred, dispersion, noise, within), deviances

    def moved(self, base: Targets, shift: Floats, noise: Floats, deviances: Floats) -> Targets:
        """Return clusters with other weights on their draws; arrays are (folds, clusters, ...)."""
        family, within = self.family, np.zeros(deviances.shape)
        mean = np.clip(base.mean + shift, *family.mean_range)
        if family.dispersion_name:
            travelled = family.deviance(mean, base.linpred, base.dispersion[:, None])
            within = np.maximum(deviances - travelled @ self.weights, 0.0)
        mean, noise = mean.reshape(within.size, -1), noise.reshape(within.size, -1)
        dispersion = np.tile(base.dispersion, len(within))
        return Targets(mean, family.linpred(mean), dispersion, noise, within.ravel())

    def fit(self, problem: Problem, targets: Targets, is_nominal: bool) -> TargetFits:
        """Project each target."""
        scale = self.family.variance_factor(targets.dispersion) if is_nominal else np.nan
        return problem.fit(
            targets.mean, exact_linpred=targets.linpred, dispersion=scale, shape=targets.dispersion
        )

    def interpolating(self, fits: Fits, targets: Targets) -> tuple[TargetFits, np.ndarray]:
        """Complete fits that reproduce the linear predictors; say which are then projections."""
        if not self.family.is_linear:
            with np.errstate(all="ignore"):  # a fit that is not exact may leave the link's range
                each = self.family.deviance(targets.mean, fits.linpred, targets.dispersion[:, None])
            fits = fits._replace(deviance=np.maximum(each @ self.weights, 0.0))
        return fits, np.ones(len(targets.mean), dtype=bool)

    def _score_slope(self, fits: TargetFits, targets: Targets) -> Floats:
        family = self.family
        if family.is_linear:
            return np.broadcast_to(self.weights, targets.mean.shape)
        mean = np.clip(family.mean(fits.linpred), *family.mean_range)
        shape = np.ones(1) if family.is_scaled else targets.dispersion[:, None]
        return self.weights * family.mean_slope(fits.linpred) / family.variance(mean, shape)

    def working(self, fits: TargetFits, targets: Targets) -> AtFits:
        """Return the IRLS quantities at the fits."""
        family, slope = self.family, self._score_slope(fits, targets)
        weight = slope if family.is_linear else slope * family.mean_slope(fits.linpred)
        return AtFits(weight, slope * (targets.mean - family.mean(fits.linpred)))

    def slopes(self, fits: TargetFits, targets: Targets, spread: Floats) -> TargetSlopes:
        """``spread`` is a typical change in each of the statistics."""
        family, shape = self.family, targets.dispersion[:, None]
        gap = family.natural(targets.linpred, shape) - family.natural(fits.linpred, shape)
        score = self._score_slope(fits, targets)[..., None, None]
        return TargetSlopes(
            (2 * self.weights * gap)[..., None], np.zeros(targets.noise.shape), score
        )

    def smoothed(self, fits: TargetFits, targets: Targets) -> Floats:
        """Return what each fit is a linear smooth of, with the weights ``smoothing_weights``."""
        return targets.linpred

    def smoothing_weights(self, fits: TargetFits, targets: Targets) -> Floats:
        """Return the secants of the scores, shaped as the linear predictors."""
        at_fits, gaps = self.working(fits, targets), targets.linpred - fits.linpred
        is_apart = np.abs(gaps) > 1e-6 * np.abs(targets.linpred)
        secants = at_fits.score / np.where(is_apart, gaps, 1.0)
        return np.where(is_apart & (secants > 0), secants, at_fits.weight)

    def of_misfit(self, misfit: Floats, noise: Floats) -> Floats:
        """Return the divergence at a mean deviance, which an approximation may put below zero."""
        has_dispersion = self.family.dispersion_name is not None
        return self.family.divergence(np.maximum(misfit, 0.0) if has_dispersion else misfit, noise)

    def misfit(self, fits: TargetFits, targets: Targets) -> Floats:
        """Return the mean deviance of each target's draws from its fit, per observation."""
        return (fits.deviance + targets.within) / self.count

    def penalised_misfit(self, fits: TargetFits, targets: Targets) -> Floats:
        """Return the misfit with the penalty counted: D/n."""
        return np.maximum(fits.dispersion + targets.within / self.count, self.misfit(fits, targets))

    def noise_scale(self, misfit: Floats, targets: Targets) -> Floats:
        """Return the variance of a submodel's working response, relative to its weights."""
        return misfit + (targets.noise[:, 0] if self.family.is_scaled else 1.0)

    def dispersion(self, fits: TargetFits, targets: Targets, is_nominal: bool) -> Floats | None:
        """Return the projected parameters of the family."""
        misfit = (self.misfit if is_nominal else self.penalised_misfit)(fits, targets)
        return self.family.project_dispersion(
            misfit, targets.noise, targets.mean, fits.linpred, self.weights
        )


@dataclass(frozen=True, eq=False)
class ByCrossEntropy(ByDeviance):
    """The deviance is twice the cross-entropy, less its value at the target's own parameters."""

    family: GeneralFamily

    def statistics(self, linpred: Floats, dispersion: Floats | None) -> Floats:
        own = np.full(len(linpred), np.nan) if dispersion is None else dispersion
        return self.family.statistics(linpred, own)

    def targets(self, linpred: Floats, dispersion: Floats | None, for_search: bool) -> Targets:
        own = np.full(len(linpred), np.nan) if dispersion is None else dispersion
        noise = self.family.draw_noise(linpred, own, self.weights)
        return Targets(self.statistics(linpred, own), linpred, own, noise, np.zeros(len(own)))

    def pool(self, members: Targets, shares: Floats) -> tuple[Targets, Floats]:
        mean, linpred, dispersion, noise, within = (
            np.tensordot(shares, field, 1)[None] for field in members
        )
        squares = np.tensordot(shares, (members.linpred - linpred) ** 2, 1)
        variance = np.average(squares.reshape(len(squares), -1).mean(axis=1), weights=self.weights)
        noise = self.family.pooled_noise(noise, np.array([variance]))
        return Targets(mean, linpred, dispersion, noise, within), np.zeros(len(shares))

    def moved(self, base: Targets, shift: Floats, noise: Floats, deviances: Floats) -> Targets:
        unmoved = base.take(np.tile(np.arange(len(base.mean)), len(shift)))
        mean = unmoved.mean + shift.reshape(unmoved.mean.shape)
        return unmoved._replace(mean=mean, noise=noise.reshape(deviances.size, -1))

    def fit(self, problem: Problem, targets: Targets, is_nominal: bool) -> TargetFits:
        scale = np.full(len(targets.mean), 1.0 if is_nominal else np.nan)
        goals = Goals(targets.mean, targets.noise, targets.linpred, targets.dispersion, scale)
        return fit_general(problem, self.family, goals, Control())

    def interpolating(self, fits: Fits, targets: Targets) -> tuple[TargetFits, np.ndarray]:
        own = self.targets(targets.linpred, targets.dispersion, False)
        is_member = np.ones(len(own.mean), dtype=bool)  # a mixture is not, and has to be fitted
        for ours, theirs in ((own.mean, targets.mean), (own.noise, targets.noise)):
            is_member &= np.isclose(ours, theirs, 1e-10, 0.0).reshape(len(ours), -1).all(axis=1)
        fits = fits._replace(deviance=np.zeros(len(is_member)))
        return GeneralFits(*fits, own.dispersion.copy(), *np.zeros((2, len(is_member)))), is_member

    def _expand(self, fits: TargetFits, targets: Targets) -> CrossEntropy:
        assert isinstance(fits, GeneralFits)
        with np.errstate(all="ignore"):
            return self.family.expand(
                targets.mean, targets.noise, fits.linpred, fits.parameters, self.weights
            )

    def _weighted(self, by_row: Floats) -> Floats:
        return by_row * self.weights.reshape(-1, *[1] * (by_row.ndim - 2))

    def _information(self, fits: TargetFits) -> Floats:
        assert isinstance(fits, GeneralFits)
        return np.maximum(self.family.information(fits.linpred, fits.parameters[:, None]), 1e-300)

    def working(self, fits: TargetFits, targets: Targets) -> AtFits:
        at_fits = self._expand(fits, targets)
        return AtFits(self._weighted(at_fits.weight), self._weighted(at_fits.score))

    def slopes(self, fits: TargetFits, targets: Targets, spread: Floats) -> TargetSlopes:
        at_fits, deviance, score = self._expand(fits, targets), [], []
        for place, size in enumerate(spread):
            mean = targets.mean.copy()
            mean[..., place] += 1e-3 * size + 1e-10 * np.abs(mean[..., place]) + 1e-100
            step = (mean - targets.mean)[..., place] / self.weights.clip(1e-300)
            found = self._expand(fits, targets._replace(mean=mean))
            deviance.append(2 * (found.loss - at_fits.loss) / step)
            score.append((found.score - at_fits.score).reshape(*step.shape, -1) / step[..., None])
        return TargetSlopes(
            np.stack(deviance, axis=-1), 2 * at_fits.by_noise, np.stack(score, axis=-1)
        )

    def smoothed(self, fits: TargetFits, targets: Targets) -> Floats:
        # The target's own linear predictor will not do: projected thresholds change its scale.
        step = self._expand(fits, targets).score / self._information(fits)
        farthest = 3 * np.abs(targets.linpred - fits.linpred).max(axis=1, keepdims=True)
        return fits.linpred + np.clip(step, -farthest, farthest)

    def smoothing_weights(self, fits: TargetFits, targets: Targets) -> Floats:
        return self._weighted(self._information(fits))

    def of_misfit(self, misfit: Floats, noise: Floats) -> Floats:
        return misfit / 2

    def penalised_misfit(self, fits: TargetFits, targets: Targets) -> Floats:
        assert isinstance(fits, GeneralFits)
        return (fits.deviance + fits.penalty) / self.count

    def noise_scale(self, misfit: Floats, targets: Targets) -> Floats:
        # A continuous family's own scale has taken up the misfit, and is in the weights.
        return np.ones(len(misfit)) if self.family.is_continuous else 1 + np.maximum(misfit, 0.0)

    def dispersion(self, fits: TargetFits, targets: Targets, is_nominal: bool) -> Floats | None:
        assert isinstance(fits, GeneralFits)
        if not self.family.dispersion_name:
            return None
        return (
            fits.parameters if is_nominal else self.family.widened(fits.parameters, fits.absorbed)
        )


def divergence_of(design: Design) -> ByDeviance:
    """Return the divergence between models of a design's response."""
    family, observed = design.family.for_projection, design.observations
    weights, count = observed.prior_weights, float(observed.weights.sum())
    if isinstance(family, GeneralFamily):
        return ByCrossEntropy(family, weights, count)
    return ByDeviance(family, weights, count)
