"""The reference's posterior at another response, without new MCMC.

Given a draw's scales θ the coefficients are normal a priori, and in the working model also a
posteriori. When the working response moves by ``t d``, their mean moves by ``t (C'WC + P)⁻¹C'Wd``
and their covariance stays. The posterior of θ changes by the ratio of marginal likelihoods, whose
logarithm is a quadratic in ``t``. So each draw is moved by its own response, and reweighted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from projsel.arrays import Floats, Ints
from projsel.inference.after_search.categories import long_scores, weighted
from projsel.mixed import Estimates
from projsel.reference_models import Reference
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.gaussian_part import GaussianPart
from projsel.solver import multiply, multiply_transposed, observed_working_model
from projsel.solver.factor import solve
from projsel.solver.stacked import stack

_LEAST_SHARE = 0.05  # of a draw's distance from a bound of the link


class Moved(NamedTuple):
    """Draws for a changed response, with their weights."""

    reference: Reference
    weights: Floats | None
    shift: Floats  # of the response, on the scale of the linear predictor


Mover = Callable[[float], Moved]
"""Takes how far to go along one line."""

Refit = Callable[[Floats], Floats | tuple[Floats, Floats | float | None]]
"""Takes a response to draws of the linear predictor, with or without those of sigma."""


def _shifted(reference: Reference, shift: Floats) -> Reference:
    linpred = reference.linpred + shift
    for bound, within in zip(
        reference.design.family.linpred_range, (np.maximum, np.minimum), strict=True
    ):
        if np.isfinite(bound):
            linpred = within(linpred, bound + _LEAST_SHARE * (reference.linpred - bound))
    return replace(reference, linpred=linpred)


def _added(parameters: Estimates, change: Estimates) -> Estimates:
    """Add to the coefficients, and keep the scales."""
    groups, smooths = parameters.groups, parameters.smooths
    return replace(
        parameters,
        fixed=parameters.fixed + change.fixed,
        groups={
            k: replace(v, values=v.values + change.groups[k].values) for k, v in groups.items()
        },
        smooths={
            k: replace(v, values=v.values + change.smooths[k].values) for k, v in smooths.items()
        },
    )


@dataclass(frozen=True, eq=False)
class LinearMove:
    """Draws that move in proportion to the distance along a line, and their weights there."""

    reference: Reference
    shift: Floats  # of the response for a unit distance, on the scale of the linear predictor
    responses: Floats  # each draw's move for a unit distance, or one for all
    model: Conditional | None = None  # if the responses are its coefficients
    log_weight: Floats | None = None  # (2, draws): its linear and its quadratic term

    @classmethod
    def still(cls, reference: Reference) -> "LinearMove":
        """Return the move that changes nothing."""
        nothing = np.zeros(reference.linpred.shape[1:])
        return cls(reference, nothing, nothing[None])

    def of_draws(self, draws: Ints) -> "LinearMove":
        """Return the move of some of the draws."""
        old = self.reference
        prior_sd = old.fixed_prior_sd
        if prior_sd is not None:
            prior_sd = prior_sd.reshape(old.n_draws, -1, prior_sd.shape[-1])[draws]
        reference = replace(
            old,
            linpred=old.linpred[draws],
            dispersion=old.dispersion_of(draws),
            n_chains=1,
            parameters=old.parameters and old.parameters.take(draws),
            fixed_prior_sd=None if prior_sd is None else prior_sd.reshape(-1, prior_sd.shape[-1]),
        )
        return replace(
            self,
            reference=reference,
            responses=self.responses[draws] if len(self.responses) > 1 else self.responses,
            log_weight=None if self.log_weight is None else self.log_weight[:, draws],
        )

    def _as_linpred(self, responses: Floats) -> Floats:
        if self.model is None:
            return responses
        moves = multiply(self.model.structure, responses.reshape(-1, responses.shape[-1]))
        return np.moveaxis(moves.reshape(*responses.shape[:-1], -1), -1, 1)

    def slopes(self, draws: Ints) -> Floats:
        """Return some draws' moves for a unit distance."""
        return self._as_linpred(self.responses[draws % len(self.responses)])

    def weights(self, distances: Floats, draws: Ints | slice = slice(None)) -> Floats:
        """Return the normalised weights of some draws, as (distances, draws)."""
        terms = self.log_weight
        terms = np.zeros((2, self.reference.n_draws)) if terms is None else terms
        return softmax(np.column_stack([distances, distances**2]) @ terms[:, draws], axis=1)

    def means(self, distances: Floats) -> Reference:
        """Return the posterior mean at each distance, as the draws of a reference."""
        weights, old = self.weights(distances), self.reference
        responses = weights @ self.responses if len(self.responses) > 1 else self.responses
        dispersion = None if old.dispersion is None else weights @ old.dispersion
        means = Reference(old.design, weights @ old.linpred, dispersion)
        return _shifted(means, distances[:, None] * self._as_linpred(responses))

    def __call__(self, distance: float) -> Moved:
        responses = distance * self.responses
        moved = _shifted(self.reference, self._as_linpred(responses))
        if self.model is not None and (old := moved.parameters) is not None:
            coefficients = responses.reshape(-1, responses.shape[-1])
            covariance = self.model.layout.problem.initial_covariance()[None]
            change = self.model.layout.estimates(coefficients, covariance)
            moved = replace(moved, parameters=_added(old, change))
        weights = None if self.log_weight is None else self.weights(np.array([distance]))[0]
        return Moved(moved, weights, distance * self.shift)


def _scales(reference: Reference) -> Floats:
    """Return each draw's factor of the variance."""
    family = reference.design.family
    if not family.is_scaled:
        return np.ones(reference.n_draws)
    return family.variance_factor(reference.dispersion)


def _typical(reference: Reference) -> tuple[Floats, Floats | float]:
    """Return the linear predictor and dispersion at which the likelihood is linearised."""
    dispersion = reference.dispersion
    return reference.linpred.mean(axis=0), np.nan if dispersion is None else np.median(
        dispersion, 0
    )


def _movers_of_categories(
    reference: Reference, shifts: Floats, model: Conditional, covariance: Floats
) -> list[LinearMove]:
    """Do as ``movers_by_scales`` in the long model, which has all the linear predictors."""
    design, linpred = reference.design, reference.linpred.mean(axis=0)
    weight, score = design.family.working(design.observations, linpred, None)
    assert reference.parameters is not None
    correlation = reference.parameters.predictor_correlation
    stacked = stack(model.structure, linpred.shape[1])
    scores = weighted(weight, linpred - reference.prior_centre) + score
    pulls = np.array([long_scores(stacked, own) for own in weighted(weight, shifts)])
    responses = np.empty((len(shifts), reference.n_draws, pulls.shape[1]))
    for draw, own in enumerate(covariance.reshape(reference.n_draws, -1, *covariance.shape[1:])):
        factor = stacked.system(weight, own, correlation).factor
        responses[:, draw] = [solve(stacked.components, factor, pull)[0] for pull in pulls]
    moves = []
    for own, shift, pull in zip(responses, shifts, pulls, strict=True):
        linear = own @ long_scores(stacked, scores) - np.sum(shift * scores)
        quadratic = (own @ pull - np.sum(shift * weighted(weight, shift))) / 2
        log_weight = np.array([linear, quadratic])
        moves.append(LinearMove(reference, shift, own[:, stacked.places], model, log_weight))
    return moves


def movers_by_scales(reference: Reference, shifts: Floats) -> list[LinearMove]:
    """Move each draw by its own linear response, and reweight it by its marginal likelihood."""
    assert reference.parameters is not None
    assert reference.fixed_prior_sd is not None
    design, scales = reference.design, _scales(reference)
    model = Conditional.of_reference(reference)
    covariance = model.covariance_of(reference.parameters, reference.fixed_prior_sd)
    if design.family.predictor_shape:
        return _movers_of_categories(reference, shifts, model, covariance)
    weight, response = observed_working_model(
        design.family, design.observations, *_typical(reference)
    )
    response = response - design.observations.offset - reference.prior_centre
    part = GaussianPart(model.structure, weight, response)
    pulls = multiply_transposed(model.structure, shifts * weight)
    responses = np.empty((len(shifts), reference.n_draws, pulls.shape[1]))
    for draw, (own, scale) in enumerate(zip(covariance, scales, strict=True)):
        integral = part.integrate(own / scale)
        responses[:, draw] = [integral.solve(pull) for pull in pulls]
    moves = []
    for own, shift, pull in zip(responses, shifts, pulls, strict=True):
        linear = own @ part.right - weight * shift @ response
        quadratic = (own @ pull - weight @ shift**2) / 2
        moves.append(
            LinearMove(reference, shift, own, model, np.array([linear, quadratic]) / scales)
        )
    return moves


def movers_by_covariance(reference: Reference, shifts: Floats) -> list[LinearMove]:
    """Move all draws by the response of the posterior mean: the covariance with the score."""
    design = reference.design
    linpred, dispersion = _typical(reference)
    weight, _ = design.family.working(design.observations, linpred, dispersion)
    pulls = shifts * weight if weight.ndim == 1 else weighted(weight, shifts)
    centred = (reference.linpred - linpred).reshape(reference.n_draws, -1)
    responses = pulls.reshape(len(shifts), -1) @ centred.T @ centred / reference.n_draws
    return [
        LinearMove(reference, shift, own.reshape(1, *shift.shape))
        for shift, own in zip(shifts, responses, strict=True)
    ]


def movers_by_refit(reference: Reference, shifts: Floats, refit: Refit) -> list[Mover]:
    """Fit a Gaussian reference afresh at each point."""

    def mover(shift: Floats) -> Mover:
        def move(distance: float) -> Moved:
            found = refit(reference.design.observations.y + distance * shift)
            linpred, dispersion = found if isinstance(found, tuple) else (found, None)
            refitted = reference_from_draws(reference.design, linpred, dispersion, "refit")
            return Moved(refitted, None, distance * shift)

        return move

    return [mover(shift) for shift in shifts]
