"""PIRLS for a ``GeneralFamily``: Newton's method in the coefficients and its parameters together.

It minimises twice the cross-entropy L(η, θ) plus the penalty ‖u‖² of ``pirls``. Let s and W be the
score and weight in η, and g, J and K the score in θ, its information, and the cross terms. Then:

1. Fit the working model z = η + s/W, covariances included. That moves η by d.
2. Regress K/W on the design, which gives the fit's response F to a change in θ.
3. Solve (J - K'F) δ = g - K'd. Step θ by δ, and η by d - Fδ.
4. Halve the step until the quadratic model holds well enough to guarantee descent.

Updating θ and η in turn would crawl, since thresholds or a zero probability trade off against the
coefficients. The working model's deviance is what a free η would gain with θ held, which is the
counterpart of the unit deviance. All the targets take each step together, in NumPy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from projsel.arrays import Bools, Floats, Ints, as_floats
from projsel.families.general import CrossEntropy, GeneralFamily
from projsel.runtime.threads import map_threads
from projsel.solver.problem import RUN_LENGTH, Problem
from projsel.solver.stacked import Stacked, WorkingFits, fit_working_models, stack
from projsel.solver.structure import WIDTH, Control

_CELLS_AT_ONCE = 20_000  # keeps the families' temporaries in cache
_MAX_HALVINGS = 30
_TIGHTER = 0.03  # than the tolerance of ``pirls``, since a step need not be exactly Newton's


class Goals(NamedTuple):
    """What to fit, and from where; the first axis runs over the targets."""

    statistics: Floats
    noise: Floats
    linpred: Floats  # the target's own, or near it; it need not lie in the model's span
    parameters: Floats  # likewise
    scale: Floats  # of the working model; NaN estimates it


class GeneralFits(NamedTuple):
    """The fields of ``Fits``, and more.

    With several linear predictors, coefficients and covariances have an axis for them after the
    targets', and the linear predictors one at the end.
    """

    coefficients: Floats
    covariance: Floats
    linpred: Floats
    deviance: Floats  # twice the cross-entropy, less that of the start
    dispersion: Floats  # the working model's
    objective: Floats
    iterations: Ints
    converged: Ints
    parameters: Floats  # the family's
    penalty: Floats  # ‖u‖²
    absorbed: Floats  # the penalty as a variance of η: the misfit that the effects have taken up


class _Step(NamedTuple):
    linpred: Floats
    coefficients: Floats
    free: Floats
    slope: Floats  # of the log-likelihood along the step
    bend: Floats  # minus its second derivative
    descent: Floats  # the same two for the penalised log-likelihood, or bounds on them
    curvature: Floats
    remaining: Floats  # twice the gain that a whole Newton step would promise


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a.reshape(len(a), -1), b.reshape(len(b), -1))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ab,...b->...a", matrices, vectors)


def _ascent(information: Floats, score: Floats, held: Bools) -> Floats:
    """Return Newton's step, turned uphill wherever the curvature has the wrong sign."""
    moving = ~held
    values, vectors = np.linalg.eigh(information * moving[:, None] * moving[..., None])
    sizes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(axis=1, keepdims=True) + 1e-100)
    return _times(vectors, _times(vectors.swapaxes(1, 2), score * moving) / sizes) * moving


def _parameter_step(
    information: Floats, score: Floats, free: Floats, limits: Floats
) -> tuple[Floats, Floats]:
    """Return a step that stays within the limits, and the gain that the whole one promises."""
    if not free.shape[1]:
        return free, np.zeros(len(free))
    step = _ascent(information, score, np.zeros(free.shape, dtype=bool))
    held = np.zeros(free.shape, dtype=bool)
    for _ in range(free.shape[1] + 1):
        room = np.where(step > 0, limits[1] - free, free - limits[0])
        if not (stuck := (room < 1e-9) & (step != 0)).any():
            break
        held |= stuck
        step = _ascent(information, score, held)
    # A long step in the log of a scale overshoots, and the log of its length is about right.
    sizes = np.abs(step) + 1e-300
    longest = sizes.max(axis=1)
    share = np.where(longest > 1, (1 + np.log(longest)) / longest, 1.0)
    share = np.minimum(share, (np.where(step != 0, room, 1.0) / sizes.clip(1e-100)).min(axis=1))
    return share[:, None] * step, _dot(score, step)


@dataclass
class _Run:
    """Some targets' fits in progress. Linear predictors are (targets, predictors, rows) here."""

    problem: Problem
    family: GeneralFamily
    model: Stacked
    goals: Goals
    control: Control

    def __post_init__(self) -> None:
        n_targets, self.n_predictors = len(self.goals.linpred), len(self.model.places)
        self.weights, self.count = self.problem.weights, self.problem.count * self.n_predictors
        self.eta, self.parameters = self._inside(self.goals.linpred), self.goals.parameters.copy()
        self.coefficients = np.zeros((n_targets, *self.model.places.shape))
        widths = self.model.components[:, WIDTH]
        self.covariance = np.zeros((n_targets, len(widths), widths.max(), widths.max()))
        self.loss, self.penalised, self.objective = np.zeros((3, n_targets))
        self.penalty, self.absorbed = np.zeros((2, n_targets))
        self.iterations, self.converged = np.zeros((2, n_targets), np.int64)

    def _inside(self, by_row: Floats) -> Floats:
        return np.array(by_row.swapaxes(1, 2) if by_row.ndim == 3 else by_row[:, None], order="C")

    def _outside(self, eta: Floats) -> Floats:
        return eta.swapaxes(1, 2) if self.family.predictor_shape else eta[:, 0]

    def _expand(self, which: Ints, eta: Floats, parameters: Floats) -> CrossEntropy:
        """Return the expansion with the rows' weights, its loss added up and doubled."""
        goals, weights = self.goals, self.weights
        rows = slice(None) if len(which) == len(self.eta) else which
        found = self.family.expand(
            goals.statistics[rows], goals.noise[rows], self._outside(eta), parameters, weights
        )
        misfit = found.score**2 / found.weight if found.misfit is None else found.misfit
        weight = np.moveaxis(found.weight, 1, -1).reshape(len(eta), *[self.n_predictors] * 2, -1)
        return found._replace(
            loss=2 * found.loss @ weights,
            score=self._inside(found.score) * weights,
            weight=as_floats(weight * weights),
            cross=found.cross * weights,
            misfit=misfit @ weights,
            excess=np.zeros((len(eta), 0)) if found.excess is None else found.excess * weights,
        )

    def _fit_working(self, which: Ints, at: CrossEntropy, run_length: int) -> WorkingFits:
        own = self.eta[which] - self.problem.offset
        weighted = np.einsum("tkjn,tjn->tkn", at.weight, own) + at.score
        assert at.misfit is not None
        total = _dot(weighted + at.score, own) + at.misfit
        diagonal = np.einsum("tkkn->tkn", at.weight)
        second = _dot(diagonal, own**2)
        spread = second - ((diagonal * own).sum(axis=2) ** 2 / diagonal.sum(axis=2)).sum(axis=1)
        floor = self.control.dispersion_floor * np.maximum(spread, 1e-5 * second + 1e-200)
        weighted = np.concatenate([weighted, at.cross], axis=1)
        fits = WorkingFits(
            np.empty((*weighted.shape[:2], self.coefficients.shape[2])),
            np.empty(weighted.shape),
            self.covariance[which],
            np.empty(len(which)),
            np.empty(len(which)),
            np.empty(len(which), np.int64),
        )
        sums = np.column_stack([total, floor, self.goals.scale[which]])
        fit_working_models(
            self.model, at.weight, weighted, sums, float(self.count), run_length, self.control, fits
        )
        self.covariance[which] = fits.covariance
        self.penalised[which], self.objective[which] = fits.penalised, fits.objective
        return fits

    def _step(self, which: Ints, at: CrossEntropy, fits: WorkingFits) -> _Step:
        m = self.n_predictors
        move = fits.fitted[:, :m] + self.problem.offset - self.eta[which]
        weighted = np.einsum("tkjn,tjn->tkn", at.weight, move)
        change = _dot(move, weighted)
        if len(self.model.structure.blocks):
            self.penalty[which] = np.maximum(_dot(fits.fitted[:, :m], at.score - weighted), 0.0)
            self.absorbed[which] = self.penalty[which] / np.einsum("tkkn->t", at.weight)
        responses = fits.fitted[:, m:]
        reduced = at.information - at.cross @ responses.swapaxes(1, 2)
        pull = at.pull - _times(at.cross, move[:, 0])
        free = self.family.to_free(self.parameters[which])
        true = reduced
        if at.excess is not None and at.excess.size:  # on a ridge, even a little would stall θ
            true = reduced - (responses * at.excess[:, None]) @ responses.swapaxes(1, 2)
        free, promised = _parameter_step(true, pull, free, self.family.free_limits)
        move -= free[:, None] @ responses
        bend = _dot(move, np.einsum("tkjn,tjn->tkn", at.weight, move))
        bend += _dot(free, 2 * _times(at.cross, move[:, 0]) + _times(at.information, free))
        coefficients = fits.coefficients[:, :m] - free[:, None] @ fits.coefficients[:, m:]
        return _Step(
            move,
            coefficients - self.coefficients[which],
            free,
            _dot(at.score, move) + _dot(at.pull, free),
            bend,
            change + _dot(pull, free),
            change + _dot(free, _times(reduced, free)),
            change + promised,
        )

    def _advance(self, which: Ints, at: CrossEntropy, step: _Step) -> tuple[CrossEntropy, Bools]:
        """Take as much of each step as is sure to descend; also say which found no such share."""
        waiting, share = np.arange(len(which)), 1.0
        for _ in range(_MAX_HALVINGS):
            own, targets = _Step._make(field[waiting] for field in step), which[waiting]
            eta = self.eta[targets] + share * own.linpred
            parameters = self.parameters[targets]
            if self.family.n_free:
                parameters = self.family.stepped(parameters, share * own.free)
            found = self._expand(targets, eta, parameters)
            before = self.loss[targets]
            error = found.loss - (before - 2 * share * own.slope + share**2 * own.bend)
            allowed = 1.9 * share * own.descent - share**2 * own.curvature
            good = error <= allowed + 1e-11 * (self.count + np.abs(before))
            done = targets[good]
            self.eta[done], self.parameters[done] = eta[good], parameters[good]
            self.coefficients[done] += share * own.coefficients[good]
            self.loss[done] = found.loss[good]
            if share == 1.0 and good.all():
                return found, ~good
            for whole, part in zip(at, found, strict=True):
                whole[waiting[good]] = part[good]  # type: ignore[index]
            waiting, share = waiting[~good], share / 2
            if not len(waiting):
                break
        return at, np.isin(np.arange(len(which)), waiting)

    def _enter_the_span(self, which: Ints) -> Floats:
        """Take the first step whole and with θ held. Return the loss at the targets themselves."""
        at, m = self._expand(which, self.eta, self.parameters), self.n_predictors
        unit = np.einsum("tkkn->t", at.weight) / (m * len(self.weights))
        widths = self.model.structure.components[:, WIDTH]
        identity = np.tile(np.eye(widths.max()), (m, len(widths), 1, 1))
        self.covariance[:] = self.model.long(identity) / unit[:, None, None, None]
        fits = self._fit_working(which, at._replace(cross=at.cross[:, :0]), RUN_LENGTH)
        eta = fits.fitted + self.problem.offset
        missed = ((eta - self.eta) ** 2).mean(axis=1) @ self.weights / self.weights.sum()
        self.eta, self.coefficients = eta, fits.coefficients
        self.parameters = self.family.widened(self.parameters, missed)
        return at.loss

    def solve(self) -> GeneralFits:
        which, control = np.arange(len(self.eta)), self.control
        perfect = self._enter_the_span(which)
        at = self._expand(which, self.eta, self.parameters)
        self.loss = at.loss.copy()
        for iteration in range(2, control.max_reweightings + 1):
            fits = self._fit_working(which, at, 1)
            step = self._step(which, at, fits)
            at, stalled = self._advance(which, at, step)
            tolerance = _TIGHTER * control.fitted_tolerance * fits.penalised / self.count
            settled = step.remaining <= tolerance + 1e-12 * self.count
            self.iterations[which], self.converged[which] = iteration, settled * fits.converged
            if not (going := ~(settled | stalled)).any():
                break
            if not going.all():
                which, at = which[going], CrossEntropy._make(field[going] for field in at)  # type: ignore[index]

        covariance, scale = self.model.unstacked(self.covariance), self.goals.scale
        own = slice(None) if self.family.predictor_shape else 0
        return GeneralFits(
            self.coefficients[:, own],
            as_floats(covariance[:, own]),
            self._outside(self.eta),
            self.loss - perfect,
            np.where(np.isnan(scale), self.penalised / self.count, scale),
            self.objective,
            self.iterations,
            self.converged,
            self.parameters,
            self.penalty,
            self.absorbed,
        )


def fit_general(
    problem: Problem, family: GeneralFamily, goals: Goals, control: Control
) -> GeneralFits:
    """Fit a model to each of the goals."""
    model = stack(problem.structure, family.n_predictors)
    control = control._replace(n_predictors=family.n_predictors)
    size = max(_CELLS_AT_ONCE // (goals.linpred[0].size * RUN_LENGTH), 1) * RUN_LENGTH

    def solve(first: int) -> GeneralFits:
        own = Goals._make(field[first : first + size] for field in goals)
        with np.errstate(all="ignore"):  # a step that overflows is halved
            return _Run(problem, family, model, own, control).solve()

    parts = map_threads(solve, list(range(0, len(goals.linpred), size)))
    return GeneralFits._make(np.concatenate(fields) for fields in zip(*parts, strict=True))
