"""The reference's posterior in coordinates where it is nearly a standard normal.

The coefficients are ``b = Λv``, with ``v`` standard normal a priori and ``Λ`` set by the scales. A
Gaussian likelihood ``exp(-‖d - Rb‖² / 2)``, fixed at a rough fit, stands in for the real one. Under
it the coefficients integrate out, and can be drawn from standard normal ``e₁`` and ``e₂`` as

    v = argmin ‖d + e₁ - RΛv‖² + ‖v - e₂‖².

The density of the scales and ``e`` is then the stand-in's marginal posterior, times the normal
density of ``e``, times the real likelihood over the stand-in at ``b``. So the posterior is exact
whatever the stand-in, and its gradient needs only solves. For a Gaussian response the ratio is 1,
so ``e`` is left out and drawn afterwards. Several linear predictors are mixtures of as many
parts, which are independent a priori and have a stand-in each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba.core.ccallback import CFunc
from scipy.optimize import minimize

from projsel.arrays import Floats, as_floats
from projsel.design import Observations
from projsel.errors import InputError
from projsel.families import Family
from projsel.families.base import Dispersion
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.density import Part, Shared, compiled_density
from projsel.reference_models.likelihood import ExactLikelihood
from projsel.reference_models.native import pack, pointer_to
from projsel.reference_models.nuts import DENSITY_IN_C
from projsel.reference_models.prior import ScaledPrior
from projsel.reference_models.regression import Factored
from projsel.reference_models.row_likelihoods import compiled_likelihood
from projsel.reference_models.scales import ScalePrior, count_scales
from projsel.reference_models.stand_in import StandIn, no_stand_in, stand_in_for
from projsel.solver import Structure, multiply, observed_working_model
from projsel.solver.structure import uncoupling_mixing

_ROUGH_FIT_STEPS = 25
_ROUGH_DRAWS = 4
_LARGEST_STEP = 3.0  # of the rough fit, in the prior's units
_OUTLYING = 5.0  # likewise
_TO_BOUND = 0.7  # the share of the way to a link's bound that a step may go
_SETTLED = 0.1
_JITTER = 0.5  # of a chain's first point, in each whitened coordinate
_MOST_THINNING = 8
_THINNED_CELLS = 1_000_000  # rows times columns times iterations for a draw
_ROWS_WORTH_A_THREAD = 5_000


class Draws(NamedTuple):
    """The model's parameters at some points."""

    coefficients: Floats  # (points, linear predictors, coefficients)
    covariance: Floats  # (points, linear predictors, components, width, width)
    scales: Floats  # (points, linear predictors, scales), as ``scales`` defines them
    free: Floats  # (points, the family's free parameters)


def _mixing(family: Family, prior: ScaledPrior) -> Floats:
    """Where the prior allows it, take parts that the data hardly couple."""
    if not prior.predictor_correlation:
        return prior.mixing
    return uncoupling_mixing(family.information(np.reshape(prior.centre, (1, -1)), None)[0])


@dataclass(frozen=True, eq=False)
class WhitenedPosterior:
    """A posterior with its stand-ins. It holds only rows of positive weight, and can be pickled."""

    structure: Structure
    family: Family
    prior: ScaledPrior
    observed: Observations
    stand_ins: tuple[StandIn, ...]
    start: Floats  # the scales and free parameters, near their mode
    mixing: Floats  # from the parts to the linear predictors

    @classmethod
    def of(
        cls, model: Conditional, prior: ScaledPrior, observed: Observations
    ) -> "WhitenedPosterior":
        """Fit roughly, and build the stand-ins there."""
        family, structure = model.layout.design.family, model.structure
        rows = np.flatnonzero(observed.prior_weights > 0)
        # Neighbouring rows of one level would make each addition to its gradient wait for the last.
        rows = np.random.default_rng(0).permutation(rows)
        structure = structure._replace(
            dense=structure.dense[rows], values=structure.values[rows], codes=structure.codes[rows]
        )
        n_sets = prior.scale_set(prior.n_predictors - 1) + 1
        start = np.zeros(n_sets * count_scales(structure.blocks, prior) + family.n_free)
        observed = observed.take(rows)
        posterior = cls(structure, family, prior, observed, (), start, _mixing(family, prior))
        if family.is_linear:
            return posterior._standing_in(observed.prior_weights[None], observed.y[None])
        if posterior._is_separable:
            return replace(posterior, stand_ins=(no_stand_in(structure),) * len(posterior.offset))
        return posterior._fitted_roughly()

    @property
    def _is_separable(self) -> bool:
        """Whether the columns can part the categories, as 2p random rows can be (Cover, 1965).

        The likelihood is then flat beyond the parting, and a Gaussian stand-in only misleads.
        """
        n_rows, n_columns = self.structure.dense.shape
        family, trials = self.family, self.observed.prior_weights.mean()
        is_coarse = (family.is_binary or bool(family.predictor_shape)) and trials <= 2
        return bool(is_coarse and n_rows <= 2 * n_columns)

    @property
    def thinning(self) -> int:
        """Iterations for each draw.

        Without a stand-in they are cheap, but a predictor takes many to enter or leave the model.
        """
        if not self._is_separable:
            return 1
        n_rows, n_columns = self.structure.dense.shape
        affordable = _THINNED_CELLS // (n_rows * n_columns)
        return max(min(2 * n_columns // n_rows, affordable, _MOST_THINNING), 1)

    def acceptance(self, target: float) -> float:
        """Return the acceptance rate to tune for: without a stand-in, steps must be shorter."""
        return 1 - (1 - target) / 3 if self._is_separable else target

    @property
    def is_worth_threads(self) -> bool:
        """Whether a gradient spends enough of its time outside the GIL."""
        is_compiled = compiled_likelihood(self.family, self.observed) is not None
        return is_compiled or len(self.observed.y) >= _ROWS_WORTH_A_THREAD

    @property
    def offset(self) -> Floats:
        """What the coefficients add to, as (linear predictors, rows)."""
        return self.observed.offset + np.reshape(self.prior.centre, (-1, 1))

    @property
    def n_noise(self) -> int:
        return sum(len(each.target) + self.structure.n_coefficients for each in self.stand_ins)

    @property
    def initial_point(self) -> Floats:
        """About the middle of what NUTS samples."""
        return np.append(self.start, np.zeros(0 if self.family.is_linear else self.n_noise))

    def _standing_in(self, weights: Floats, responses: Floats) -> "WhitenedPosterior":
        """Take a working model as the stand-in, and start at the mode of its scales."""
        pairs = zip(weights, np.linalg.solve(self.mixing, responses - self.offset), strict=True)
        posterior = replace(self, stand_ins=tuple(stand_in_for(self.structure, *p) for p in pairs))
        if not len(self.start):
            return posterior
        density = Density(posterior)

        def loss(point: Floats) -> tuple[float, Floats]:
            value, gradient = density.marginal(point)
            return -value, -gradient

        bounds, options = [(-20, 20)] * len(self.start), {"ftol": 1e-6, "maxiter": 60}
        found = minimize(loss, self.start, jac=True, bounds=bounds, options=options)
        return replace(posterior, start=as_floats(found.x))

    def _fitted_roughly(self) -> "WhitenedPosterior":
        """Alternate IRLS steps with the mode of the scales, and keep the last working model."""
        family, posterior, unit = self.family, self, self.prior.unit
        lower, upper = family.linpred_range
        linpred = np.atleast_2d(family.start(self.observed.y).T)
        if family.link == "identity":  # an outlier must not set the first fit
            linpred = np.clip(
                linpred, self.offset - _OUTLYING * unit, self.offset + _OUTLYING * unit
            )
        largest, first_free = _LARGEST_STEP * unit, len(self.start) - family.n_free
        for _ in range(_ROUGH_FIT_STEPS):
            dispersion = family.from_free(self.prior.free_mean + posterior.start[first_free:])
            weights, responses = self._working_model(linpred, dispersion)
            posterior = posterior._standing_in(weights, responses)
            fits = posterior._linpreds_about_mode()
            step = np.clip(fits[0] - linpred, -largest, largest)
            step = np.clip(step, _TO_BOUND * (lower - linpred), _TO_BOUND * (upper - linpred))
            linpred = linpred + step
            before = posterior.start[first_free:].copy()
            if family.n_free:
                drawn = linpred + (fits[1:] - fits[0])
                is_valid = ((drawn > lower) & (drawn < upper)).all(axis=(1, 2))
                drawn = drawn[is_valid, 0] if is_valid.any() else linpred
                posterior.start[first_free:] = self._best_free(drawn, before)
            change = np.abs(posterior.start[first_free:] - before).max(initial=0.0)
            if np.vdot(weights, step**2) < _SETTLED and change < _SETTLED:
                break
        return posterior

    def _working_model(self, linpred: Floats, dispersion: Dispersion) -> tuple[Floats, Floats]:
        """Return each part's IRLS weights, and each linear predictor's working response."""
        family, observed = self.family, self.observed
        if not family.predictor_shape:
            weight, response = observed_working_model(family, observed, linpred[0], dispersion)
            return (weight / family.variance_factor(dispersion))[None], response[None]
        # The parts step together, but each stand-in has only its own diagonal entry.
        weight, score = family.working(observed, linpred.T, dispersion)
        step = np.linalg.solve(weight, score[..., None])[..., 0].T
        return np.einsum("nkk->kn", self.mixing.T @ weight @ self.mixing), linpred + step

    def _linpreds_about_mode(self) -> Floats:
        """Return the stand-in's mode and then a few of its draws, as (fits, predictors, rows)."""
        points = np.tile(self.initial_point, (1 + _ROUGH_DRAWS * bool(self.family.n_free), 1))
        noise = points[1:, len(self.start) :]
        noise[:] = np.random.default_rng(0).standard_normal(noise.shape)
        coefficients = Density(self).draws(points).coefficients
        fits = multiply(self.structure, np.concatenate(coefficients))
        return fits.reshape(len(points), *self.offset.shape) + self.offset

    def _best_free(self, linpreds: Floats, start: Floats) -> Floats:
        """Fit the family's parameters to draws: at the mode, group effects would hide the noise."""
        family, observed, prior = self.family, self.observed, self.prior

        def loss(free: Floats) -> float:
            with np.errstate(all="ignore"):
                dispersion = family.from_free(prior.free_mean + free)
                fit = family.log_likelihood(observed, linpreds, dispersion).mean(axis=0)
                penalised = 0.5 * np.sum((free / prior.free_sd) ** 2) - observed.weights @ fit
            return float(penalised / observed.weights.sum()) if np.isfinite(penalised) else 1e100

        bounds = np.column_stack([start - _LARGEST_STEP, start + _LARGEST_STEP])
        return as_floats(minimize(loss, start, bounds=bounds, options={"ftol": 1e-5}).x)


class Density:
    """A posterior's compiled ``callback`` and its ``data``, with room for one thread to work."""

    def __init__(self, posterior: WhitenedPosterior) -> None:
        structure, prior, family = posterior.structure, posterior.prior, posterior.family
        size = structure.n_coefficients
        self._posterior, self._likelihood = posterior, None
        if family.is_linear:
            likelihood = 0, 0, np.zeros(size), np.zeros(size)
        else:
            own = ExactLikelihood(structure, family, posterior.observed, posterior.offset)
            self._likelihood = own
            likelihood = own.address, own.data.ctypes.data, own.values, own.gradient
        n_scales = count_scales(structure.blocks, prior)
        first_free, first_noise = len(posterior.start) - family.n_free, len(posterior.start)
        self._shared = Shared(
            posterior.mixing, n_scales, first_free, prior.free_mean, prior.free_sd, *likelihood
        )
        self._parts: list[Part] = []
        for k, stand_in in enumerate(posterior.stand_ins):
            room, place = Factored.room_for(stand_in), slice(k * size, (k + 1) * size)
            scale_set = prior.scale_set(k)
            part = Part(
                self._shared,
                ScalePrior.of(structure.blocks, prior),
                stand_in,
                room,
                scale_set * n_scales,
                first_noise,
                root=self._parts[scale_set].root if scale_set < k else np.zeros(room.root.shape),
                residual=np.zeros(len(stand_in.target)),
                standard=np.zeros(size),
                scores=np.zeros(size),
                coefficients=self._shared.values[place],
                by_coefficients=self._shared.by_values[place],
            )
            self._parts.append(part)
            first_noise += len(stand_in.target) + size
        self.data = pack(self._parts)
        pointer = pointer_to(self._parts[0])
        self.callback = compiled_density(pointer, not family.is_linear)
        self._marginal = compiled_density(pointer, False)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the log posterior up to a constant, and its gradient."""
        return self._evaluate(self.callback, point)

    def marginal(self, point: Floats) -> tuple[float, Floats]:
        """Return the same for the stand-in, as a function of the scales alone."""
        return self._evaluate(self._marginal, point)

    def _evaluate(self, compiled: CFunc, point: Floats) -> tuple[float, Floats]:
        point, out = as_floats(point), np.zeros(len(point) + 1)
        call, first = DENSITY_IN_C(compiled.address), out.ctypes.data
        failed = call(
            len(point), point.ctypes.data, first + out.itemsize, first, self.data.ctypes.data
        )
        self.raise_any_error()
        return (-np.inf, np.zeros(len(point))) if failed else (float(out[0]), out[1:])

    def first_point(self, rng: np.random.Generator) -> Floats:
        """Return a random point near the mode, or as near as a link with a bound allows."""
        posterior = self._posterior
        middle = posterior.initial_point
        # Where e₁ = -d and e₂ = 0 every coefficient is 0, and the linear predictor is its centre.
        zeros = np.zeros(posterior.structure.n_coefficients)
        null = np.hstack(
            [posterior.start, *(np.append(-s.target, zeros) for s in posterior.stand_ins)]
        )
        for share in np.append(0.0, np.geomspace(1e-4, 1.0, 50)):
            point = middle + rng.uniform(-_JITTER, _JITTER, len(middle))
            point += share * (null[: len(point)] - point)
            if np.isfinite(self(point)[0]):
                return point
        raise InputError(
            "The sampler found no coefficients that the data allow under the link "
            f"{posterior.family.link!r}. Check the offset, keep an intercept, or change the link."
        )

    def raise_any_error(self) -> None:
        """Raise what the family's NumPy code raised inside the callback."""
        if self._likelihood and self._likelihood.error:
            raise self._likelihood.error

    def draws(self, points: Floats, rng: np.random.Generator | None = None) -> Draws:
        """Return the parameters at some points. ``rng`` supplies ``e`` where they lack it."""
        posterior, shared, n_points = self._posterior, self._shared, len(points)
        n_parts = len(self._parts)
        coefficients = np.empty((n_points, n_parts * posterior.structure.n_coefficients))
        roots = np.empty((n_points, n_parts, *self._parts[0].root.shape))
        # A loop of bare calls, since for a small model the checks would cost more than sampling.
        whole, unused = np.zeros((2, len(posterior.start) + posterior.n_noise + 1))
        addresses = [each.ctypes.data for each in (whole, unused, unused[-1:], self.data)]
        given, noise = np.split(whole[:-1], [points.shape[1]])
        call = DENSITY_IN_C(self._marginal.address)
        for index, point in enumerate(points):
            given[:] = point
            if rng:
                rng.standard_normal(out=noise)
            call(len(whole) - 1, *addresses)
            coefficients[index] = shared.values[: coefficients.shape[1]]
            for k, part in enumerate(self._parts):
                roots[index, k] = part.root
        scales = [part.first_scale + np.arange(shared.n_scales) for part in self._parts]
        return Draws(
            coefficients.reshape(n_points, n_parts, -1),
            roots @ roots.mT,
            points[:, np.array(scales)],
            shared.free_mean + points[:, shared.first_free : len(posterior.start)],
        )
