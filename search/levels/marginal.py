"""Search by divergence from the reference's marginal law, in which a level's effects are new.

Given the effects, a predictor that is constant within levels adds nothing to ``(1 | g)``. In the
marginal law it lowers the group variance, and ``(1 | g)`` supplies the correlation within a level.

The search projects draws whose own effects are replaced by a made-up sample with exactly the draw's
covariance Σ, and no trend in any group-level predictor. A submodel's fit to them estimates its
marginal law, with noise variance φ' = the reference's + D/n. Per observation, the divergence is the
conditional one at the misfit D/n, plus log|I + Z'WZΣ'/φ'| / 2n. For balanced Gaussian groups that
is the KL divergence of the marginal laws, up to a constant.
"""

from dataclasses import dataclass, replace

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.design import Design
from projsel.mixed.estimates import mixed
from projsel.projection import Targets
from projsel.projection.divergences import AtFits, TargetFits
from projsel.projection.targets import cluster_members
from projsel.reference_models import Reference
from projsel.search.clusters import Clusters, Mixture
from projsel.search.criterion import Criterion, FoldDivergences
from projsel.search.levels.density import square_root
from projsel.search.levels.factor import Separated, local_components
from projsel.search.linearised import Linearisation, WorkingSystem, with_predictors
from projsel.solver.structure import mixing_of_predictors


def _trends(design: Design, codes: Ints, width: int) -> Floats:
    """Return an orthonormal basis of the group-level predictors, if the levels leave room."""
    _, first = np.unique(codes, return_index=True)
    columns = design.fixed_matrix(design.terms)
    constant = columns[first][:, (columns == columns[first][codes]).all(axis=0)]
    centred = constant - constant.mean(axis=0)
    centred = centred[:, np.ptp(constant, axis=0) > 0]
    vectors, values, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), False)
    vectors = vectors[:, values > 1e-8]
    mean = np.full((len(first), 1), len(first) ** -0.5)
    return np.hstack([mean, vectors]) if vectors.shape[1] + width < len(first) else mean


def with_new_effects(
    reference: Reference, separated: Separated, labels: Ints, seed: int
) -> Reference:
    """Return the draws with made-up effects. A cluster's draws share theirs, so means keep them."""
    rng, linpred = np.random.default_rng([seed, 7]), separated.population.copy()
    for effects in separated.effects.values():
        codes, width = np.unique(effects.codes, return_inverse=True)[1], len(effects.names)
        trends = _trends(reference.design, codes, effects.n_predictors * width)
        shape = (min(len(labels), 64), len(trends), effects.n_predictors * width)
        mixing = mixing_of_predictors(effects.n_predictors, effects.predictor_correlation)
        samples = rng.standard_normal(shape)
        left, values, right = np.linalg.svd(samples - trends @ (trends.T @ samples), False)
        samples = np.sqrt(len(trends)) * (left * (values > 1e-8)[:, None]) @ right
        for cluster, draws in enumerate(cluster_members(labels)):
            own = samples[cluster % len(samples)].reshape(len(trends), -1, width).swapaxes(0, 1)
            roots = square_root(effects.of_draws(draws).covariance)
            made_up = (own @ roots.reshape(len(draws), -1, width, width)).reshape(
                -1, *own.shape[1:]
            )
            made_up = mixed(mixing, made_up)
            linpred[draws] += effects._replace(codes=codes, values=made_up).contribution()
    # Under a link with a bounded domain, go at most half way from the draws to the bound.
    lowest, highest = reference.design.family.linpred_range
    bounds = (lowest + reference.linpred.min()) / 2, (highest + reference.linpred.max()) / 2
    np.clip(linpred, *bounds, out=linpred)
    return replace(reference, linpred=linpred, parameters=None)


@dataclass(frozen=True, eq=False)
class MarginalCriterion(Criterion):
    """``local`` names the factors whose effects are integrated out."""

    local: list[str]

    @property
    def allows_screening(self) -> bool:
        return False

    def _systems(
        self,
        labels: frozenset[str],
        fits: TargetFits,
        targets: Targets,
        at_fits: AtFits,
        whole: bool,
    ) -> tuple[list[WorkingSystem], Floats]:
        """Return each fit's system at its marginal law's covariances, and its φ'."""
        projector = self.projector
        layout, misfit = projector.layout(labels), projector.misfit_of_new_rows(fits, targets)
        scales = projector.divergence.noise_scale(misfit, targets)
        local = list(local_components(layout, self.local).values())
        covariance, rescaled = (
            fits.covariance * whole,
            (fits.covariance.T * fits.dispersion / scales).T,
        )
        covariance[..., local, :, :] = rescaled[..., local, :, :]
        pairs = zip(at_fits.weight, covariance, strict=True)
        return [WorkingSystem(layout.problem, weight, own) for weight, own in pairs], scales

    def divergence(self, labels: frozenset[str], fits: TargetFits, targets: Targets) -> Floats:
        projector = self.projector
        found = self.of_misfit(projector.misfit_of_new_rows(fits, targets), targets.noise)
        if not local_components(projector.layout(labels), self.local):
            return found
        systems, _ = self._systems(
            labels, fits, targets, projector.divergence.working(fits, targets), False
        )
        return found + np.array([own.system.factor.logdet for own in systems]) / (2 * self.count)

    def in_folds(
        self, clusters: Clusters, labels: frozenset[str], fits: TargetFits
    ) -> FoldDivergences:
        """Expand the quadratic form of V⁻¹ in the folds' weights, with V held."""
        projector, targets = self.projector, clusters.targets
        problem, at_fits = (
            projector.layout(labels).problem,
            projector.divergence.working(fits, targets),
        )
        systems, scales = self._systems(labels, fits, targets, at_fits, True)
        slopes = projector.divergence.slopes(fits, targets, clusters.spread)
        fitted = with_predictors(fits.linpred) - problem.offset[:, None]
        fitted -= fitted.mean(axis=1, keepdims=True) * problem.has_intercept
        linear, quadratic = [], []
        for c, (own, shifts) in enumerate(zip(systems, clusters.shifts, strict=True)):
            _, scores = slopes.of_draws(c, shifts, clusters.noises[c])
            moves = own.weighted(scores, inversely=True).reshape(len(scores), -1)
            pull = own.weighted(fitted[c, None]) + with_predictors(at_fits.score[c, None])
            left = pull - own.weighted(own.fitted(own.system.solve(own.pulls(pull))))
            pulls = own.pulls(scores)
            linear.append(2 * moves @ left.ravel())
            quadratic.append(
                pulls @ own.system.solve(pulls).T - scores.reshape(moves.shape) @ moves.T
            )
        change, at_full_data = (
            Linearisation(linear, quadratic),
            self.divergence(labels, fits, targets),
        )

        def divergences(mixture: Mixture, noise: Floats) -> Floats:
            return at_full_data + change.deviances(mixture) / (2 * self.count * scales)

        return divergences
