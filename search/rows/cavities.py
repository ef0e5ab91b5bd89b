"""The law of a row's linear predictor without that row, given each draw's scales θ.

Given θ the coefficients are normal a priori. With a normal stand-in for each row's likelihood, of
precision wᵢ and pull gᵢ, so is their posterior: ηᵢ ~ N(μᵢ, Kᵢᵢ), with K = C(C'WC + P)⁻¹C'. Taking
row i's stand-in out again leaves the *cavity*

    ηᵢ | y₋ᵢ, θ ~ N(mᵢ, vᵢ),   vᵢ = Kᵢᵢ / (1 - wᵢKᵢᵢ),   mᵢ = μᵢ + vᵢ(wᵢμᵢ - gᵢ).

For a Gaussian response this is exact. For others the stand-ins are fitted once, by expectation
propagation at a typical θ. Draws that come without their priors have only their group effects
integrated out, and the rest of each draw counts as part of θ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import GroupTerm
from projsel.errors import InputError
from projsel.projection import Projector, thin_draws
from projsel.projection.recovered import recover
from projsel.reference_models import Reference
from projsel.reference_models.conditional import Conditional
from projsel.runtime.threads import map_threads
from projsel.search.clusters import storage_type
from projsel.search.likelihood import Likelihood, Sites, integrate
from projsel.solver import Structure, System, design_matrix, multiply, multiply_transposed
from projsel.solver.factor import factorise, solve
from projsel.solver.leverage import row_variances, some_rows
from projsel.solver.products import cross_products

_MOST_FLOPS = 1e12  # of all the draws' factorisations
_MOST_CELLS_OF_K = 5_000_000
_MOST_COLUMNS_FOR_K = 1_500
_PROPAGATIONS = 5
_DAMPING = 0.8
_SWEEPS = 5  # a leave-one-out density needs Σ less exactly than its own posterior does
_CELLS_AT_ONCE = 1_000_000


class Cavities(NamedTuple):
    """Each is (draws, rows)."""

    mean: Floats
    variance: Floats
    residual: Floats  # (η - μ) / √K: where the draw lies in its own conditional posterior
    shift: Floats  # (m - μ) / √K: how far leaving the row out moves that posterior

    def take(self, draws: Ints | slice, rows: Ints | slice = slice(None)) -> "Cavities":
        return Cavities(*(as_floats(field[:, rows][draws]) for field in self))


class CovarianceColumns(NamedTuple):
    """K[:, i] / Kᵢᵢ at a typical θ, for the integrated rows i, as ``vectors.T @ loadings``."""

    vectors: Floats  # (any, rows)
    loadings: Floats  # (any, integrated rows)


class _Posterior:
    """μ and the diagonal of K on some rows, at given stand-ins and any covariances."""

    def __init__(self, structure: Structure, precision: Floats, rows: Ints) -> None:
        self.structure, self.precision, self.rows = structure, precision, rows
        self._some = some_rows(structure, rows)
        self._is_wide = _n_rest(structure) > len(precision)
        if self._is_wide:
            self._columns = design_matrix(structure).toarray()
        else:
            self._products = cross_products(structure, as_floats(precision))

    def at(self, covariances: Floats, pulls: Floats) -> tuple[Floats, Floats]:
        """Return both as (draws, rows), for pulls on all rows: one set, or one for each draw."""
        if self._is_wide:
            pulls = np.broadcast_to(pulls, (len(covariances), pulls.shape[1]))
            found = np.array([self._by_rows(*own) for own in zip(covariances, pulls, strict=True)])
            return found[:, 0], found[:, 1]
        components = self.structure.components
        rights = as_floats(multiply_transposed(self.structure, pulls))
        modes = np.empty((len(covariances), rights.shape[1]))
        variances = np.empty((len(covariances), len(self.rows)))
        for draw, covariance in enumerate(as_floats(covariances)):
            factor = factorise(components, 0, self._products, covariance)
            modes[draw] = solve(components, factor, rights[draw % len(rights)])[0]
            variances[draw] = row_variances(self._some, factor)
        return multiply(self._some, modes), variances

    def columns_of_k(self, covariance: Floats) -> CovarianceColumns | None:
        """Return how the whole linear predictor moves with each row's, unless that is too large."""
        structure, n_rows = self.structure, len(self.precision)
        size = structure.n_coefficients
        if (
            min(size, len(self.rows)) * max(size, n_rows) > _MOST_CELLS_OF_K
            or _n_rest(structure) > _MOST_COLUMNS_FOR_K
        ):
            return None
        system = System(structure, self.precision, covariance)
        own = design_matrix(self._some).toarray()
        variances = np.maximum(row_variances(self._some, system.factor), 1e-300)
        if len(self.rows) <= size:
            return CovarianceColumns(multiply(structure, system.solve(own)), np.diag(1 / variances))
        return CovarianceColumns(multiply(structure, system.solve(np.eye(size))), own.T / variances)

    def _by_rows(self, covariance: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """With more coefficients than rows, work with the prior covariance of η instead."""
        _, levels, widths, _ = self.structure.components.T
        spread = self._columns * np.repeat(covariance[:, 0, 0], levels * widths)
        for c in np.flatnonzero(widths > 1):
            start, count, width, _ = self.structure.components[c]
            own = slice(start, start + count * width)
            block = sparse.kron(sparse.eye_array(count), covariance[c, :width, :width])
            spread[:, own] = self._columns[:, own] @ block
        prior, root = spread @ self._columns.T, np.sqrt(self.precision)
        lower, _ = lapack.dpotrf(np.eye(len(root)) + root[:, None] * prior * root, lower=True)
        rights = root[:, None] * np.column_stack([prior[:, self.rows], prior @ pull])
        solved, _ = lapack.dtrtrs(lower, rights, lower=True)
        mean = prior[self.rows] @ pull - solved[:, -1] @ solved[:, :-1]
        return mean, np.diag(prior)[self.rows] - (solved[:, :-1] ** 2).sum(axis=0)


def _n_rest(structure: Structure) -> int:
    return structure.n_coefficients - int(np.prod(structure.components[0, 1:3]))


def _without(mean: Floats, variance: Floats, site: Sites) -> tuple[Floats, Floats]:
    left = np.maximum(variance, 0.0) / np.maximum(1 - site.precision * variance, 1e-12)
    return mean + left * (site.precision * mean - site.pull), left


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """The coefficients that are integrated out, with their prior in each draw."""

    reference: Reference
    structure: Structure
    covariance: Floats  # (draws, components, width, width)
    coefficients: Floats | None  # the draws' own, if the rest of a draw is held as an offset

    @classmethod
    def of(cls, reference: Reference, projector: Projector) -> "NormalPrior | None":
        """Return what can be integrated out, if anything can at a bearable cost."""
        design, n_rows = reference.design, len(reference.design.data)
        if reference.parameters is not None and reference.fixed_prior_sd is not None:
            model = Conditional.of_reference(reference)
            size = _n_rest(model.structure)
            if reference.n_draws * size * n_rows * min(size, n_rows) > _MOST_FLOPS:
                return None
            covariance = model.covariance_of(reference.parameters, reference.fixed_prior_sd)
            return cls(reference, model.structure, covariance, None)
        if not any(isinstance(term, GroupTerm) for term in design.terms):
            return None
        try:
            structure = projector.layout(design.labels).structure
        except InputError:  # too wide as a whole, though its candidates are not
            return None
        if reference.n_draws * _n_rest(structure) ** 2 * n_rows > _MOST_FLOPS:
            return None
        coefficients, covariance = recover(reference, projector, _SWEEPS).parameters
        n_factors = structure.codes.shape[1]
        count = structure.n_coefficients - structure.dense.shape[1]
        groups = structure._replace(
            dense=np.empty((n_rows, 0)),
            components=structure.components[:n_factors].copy(),
            n_fixed=0,
            n_coefficients=count,
        )
        return cls(reference, groups, covariance[:, :n_factors], coefficients[:, :count])

    def _offset(self, draws: Ints) -> Floats:
        reference = self.reference
        if self.coefficients is None:
            return reference.design.observations.offset[None] + reference.prior_centre
        return reference.linpred[draws] - multiply(self.structure, self.coefficients[draws])

    def _scales(self, likelihood: Likelihood) -> Floats:
        """Each draw's factor of the variance, by which its stand-ins are less precise."""
        if not likelihood.family.is_scaled:
            return np.ones(len(likelihood.draws))
        return likelihood.family.variance_factor(likelihood.dispersion)

    def _typical_covariance(self) -> Floats:
        """The median for variances, whose tails are long under the horseshoe; else the mean."""
        some = self.covariance[thin_draws(len(self.covariance), 50)]
        is_scalar = self.structure.components[:, 2, None, None] == 1
        return np.where(is_scalar, np.median(some, axis=0), some.mean(axis=0))

    def _propagated(self, likelihood: Likelihood, start: Sites) -> Sites:
        """Return the stand-in for one copy of each row, at a variance factor of 1."""
        y, _, weights, _ = likelihood.observed
        if likelihood.is_normal:
            return Sites(np.ones(len(y)), likelihood.normal_response)
        every_row, share = np.arange(len(y)), np.minimum(weights, 1.0)
        typical = thin_draws(self.reference.n_draws, 50)
        covariance = self._typical_covariance()[None]
        offset, sites = self._offset(typical).mean(axis=0), start
        scales = self._scales(likelihood)
        few = likelihood.of_draws(np.argsort(scales, kind="stable")[[len(scales) // 2]])
        if few.dispersion is not None and likelihood.dispersion is not None:
            few = replace(few, dispersion=np.median(likelihood.dispersion, axis=0, keepdims=True))
        for _ in range(_PROPAGATIONS):
            pulls = weights * (sites.pull - sites.precision * offset)
            posterior = _Posterior(self.structure, weights * sites.precision, every_row)
            mean, variance = posterior.at(covariance, pulls[None])
            own = Sites(share * sites.precision, share * sites.pull)
            mean, variance = _without(mean + offset, variance, own)
            _, shift, spread = integrate(few, mean, variance, sites, moments=True)
            assert shift is not None
            assert spread is not None
            # A row that the integrated coefficients cannot move keeps the stand-in that it has.
            is_free = (variance[0] * sites.precision > 1e-8) & (spread[0] > 1e-8)
            variance = np.where(is_free, variance[0], 1.0)
            precision = np.maximum(1 / np.maximum(spread[0], 1e-8) - 1, 1e-6) / variance
            pull = precision * mean[0] + shift[0] * (1 + precision * variance) / np.sqrt(variance)
            step = _DAMPING * is_free
            sites = Sites(
                sites.precision + step * (precision - sites.precision),
                sites.pull + step * (pull - sites.pull),
            )
        scale = self._scales(few)[0]
        return Sites(sites.precision * scale, sites.pull * scale)

    def cavities(
        self, likelihood: Likelihood, draws: Ints, rows: Ints, start: Sites
    ) -> tuple[Cavities, CovarianceColumns | None]:
        """Integrate rows of weight 1 or more; ``likelihood`` is that of every draw and row."""
        sites, weights = self._propagated(likelihood, start), likelihood.observed.weights
        posterior = _Posterior(self.structure, weights * sites.precision, rows)
        scales, shape = self._scales(likelihood), (len(draws), len(rows))
        found = Cavities(
            np.empty(shape), *np.empty((3, *shape), storage_type(len(draws) * len(rows)))
        )

        def fill(places: slice) -> None:
            own = draws[places]
            offset, scale = self._offset(own), scales[own, None]
            pulls = weights * (sites.pull - sites.precision * offset)
            mean, variance = posterior.at(self.covariance[own] / scale[:, None, None], pulls)
            mean += offset[:, rows]
            found.mean[places], left = _without(mean, variance, sites.take(rows))
            found.variance[places] = left * scale
            sd = np.sqrt(np.maximum(variance * scale, 1e-30))
            found.residual[places] = (self.reference.linpred[np.ix_(own, rows)] - mean) / sd
            found.shift[places] = (found.mean[places] - mean) / sd

        map_threads(fill, list(_slices(len(draws), len(weights))))
        return found, posterior.columns_of_k(self._typical_covariance() / np.median(scales))


def _slices(n_draws: int, n_rows: int) -> Iterator[slice]:
    step = int(np.clip(_CELLS_AT_ONCE // n_rows, 1, 250))
    return (slice(first, first + step) for first in range(0, n_draws, step))
