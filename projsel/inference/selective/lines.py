"""Test statistics of a working linear mixed model, and the line through y that each moves along.

A statistic ``v'y`` moves along ``Vv / v'Vv``, which leaves fixed all that is independent of it.
``V`` is the residual covariance ``R`` in the conditional view, and ``ZGZ' + R`` in the marginal.
Everything is computed from the model's cross-products, never from a matrix of rows by rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.inference.selective.laws import StatisticLaw
from projsel.mixed import Fitted, Layout, lay_out
from projsel.mixed.satterthwaite import term_contrasts
from projsel.solver import Structure, System, multiply, multiply_transposed
from projsel.solver.products import cross_products

_NO_SPAN = 1e-10  # an eigenvalue of a cross-product matrix with a unit diagonal
_LOOSE = 1e6  # a prior variance this many times a level's sampling variance hardly shrinks
_MOST_REFINEMENTS = 500

Number = float | Floats
"""A scalar, which NumPy's annotations take for an array when it is a product of vectors."""


class Line(NamedTuple):
    """A statistic's law, and the change of the response for each unit of the statistic."""

    law: StatisticLaw
    direction: Floats

    def shift(self, values: float | Floats) -> Floats:
        """Return what to add to the response to give the statistic each value."""
        return np.multiply.outer(np.subtract(values, self.law.observed), self.direction)


def chi_line(projection: Floats, square: Number, df: int) -> Line | None:
    """Return the χ test of a projection of the response, given its squared whitened length."""
    if df < 1 or not square > 0:
        return None
    return Line(StatisticLaw(observed=float(square**0.5), df=df), projection / square**0.5)


def loose_covariance(layout: Layout, precisions: Floats) -> Floats:
    """Return prior covariances so wide that they hardly shrink."""
    levels = layout.structure.components[:, 1, None, None]
    return _LOOSE * levels / precisions.sum() * (layout.problem.initial_covariance() > 0)


def _pseudo_inverse(gram: Floats, diagonal: Floats) -> tuple[Floats, int]:
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    vectors *= scale[..., :, None]
    inverse = 1 / np.where(values > _NO_SPAN, values, np.inf)
    rank = int(np.count_nonzero(inverse))
    return (vectors * inverse[..., None, :]) @ vectors.swapaxes(-1, -2), rank


def _orthonormal_within_levels(structure: Structure, weights: Floats) -> Structure:
    """Keep each level's span, in columns whose cross-products lose no digits."""
    values = structure.values.copy()
    for codes, (_, levels, width, first) in zip(
        structure.codes.T, structure.components, strict=False
    ):
        own = values[:, first : first + width].T
        for place, column in enumerate(own):
            before = np.bincount(codes, weights * column**2, levels)
            for earlier in [*own[:place]] * 2:
                column -= earlier * np.bincount(codes, weights * column * earlier, levels)[codes]
            left = np.bincount(codes, weights * column**2, levels)
            column /= np.sqrt(np.where(left > _NO_SPAN**2 * before, left, np.inf))[codes]
    return structure._replace(values=values)


def least_squares(structure: Structure, weights: Floats, y: Floats) -> tuple[Floats, int]:
    """Project on all columns, with no penalty. Return the fitted values and the columns' rank."""
    structure = _orthonormal_within_levels(structure, weights)
    lead, cross, rest = cross_products(structure, as_floats(weights))
    (levels, width, _), (n_lead, n_rest) = lead.shape, cross.shape
    lead_inverse, lead_rank = _pseudo_inverse(lead, np.einsum("laa->la", lead))
    absorbed = (lead_inverse @ cross.reshape(levels, width, n_rest)).reshape(n_lead, n_rest)
    rest_inverse, rest_rank = _pseudo_inverse(rest - cross.T @ absorbed, np.diag(rest))
    fitted = np.zeros(len(y))
    for _ in range(2):  # the second pass removes the rounding error of the first
        right = multiply_transposed(structure, weights * (y - fitted))
        others = rest_inverse @ (right[n_lead:] - right[:n_lead] @ absorbed)
        own = (lead_inverse @ right[:n_lead].reshape(levels, width, 1)).ravel()
        fitted += multiply(structure, np.concatenate([own - absorbed @ others, others]))
    return fitted, int(lead_rank + rest_rank)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A linear mixed model with known variances, and its response.

    A *contrast* weights the solver's coefficients; ``targets.py`` makes them. The methods return
    ``None`` for a statistic that cannot vary.
    """

    layout: Layout
    response: Floats  # less the offset; outside the Gaussian family, the working response
    precisions: Floats  # the diagonal of R⁻¹: working weights over the scale
    covariance: Floats  # G in the solver's layout: the relative covariance times the scale
    # A GLMM's fit is not the solution of its working model, which is only the PQL estimate, and
    # its covariance allows for more parameters. Where these are given they replace that solution.
    estimates: Floats | None = None
    fixed_covariance: Floats | None = None

    @staticmethod
    def of(fit: Fitted) -> "WorkingModel":
        """Return the working model at a fit of any family, with its estimates and variances."""
        optimum, response = fit.optimum, fit.working_response - fit.layout.problem.offset
        precisions, covariance = fit.weights / optimum.scale, optimum.covariance * optimum.scale
        return WorkingModel(
            fit.layout, response, precisions, covariance, optimum.coefficients, fit.fixed_covariance
        )

    def widened(self, factor: float) -> "WorkingModel":
        """Multiply all variances by a factor, which leaves the estimates as they are."""
        return replace(
            self,
            precisions=self.precisions / factor,
            covariance=factor * self.covariance,
            fixed_covariance=factor * self._fixed_covariance,
        )

    @property
    def _structure(self) -> Structure:
        return self.layout.structure

    @property
    def _fixed(self) -> slice:
        return slice(self._structure.n_coefficients - self._structure.n_fixed, None)

    @cached_property
    def _system(self) -> System:
        return System(self._structure, self.precisions, self.covariance)

    @cached_property
    def _fixed_covariance(self) -> Floats:
        given = self.fixed_covariance
        return self._system.fixed_covariance() if given is None else given

    @cached_property
    def _loose_system(self) -> System:
        loose = loose_covariance(self.layout, self.precisions)
        return System(self._structure, self.precisions, loose, self._system.products)

    @cached_property
    def coefficients(self) -> Floats:
        """The penalised estimates, whose fixed part is the GLS estimate."""
        if self.estimates is not None:
            return self.estimates
        right = multiply_transposed(self._structure, self.precisions * self.response)
        return self._system.solve(right)

    def _normal(
        self, estimate: Number, moved: Floats, variance: Number, law: Number
    ) -> Line | None:
        if not variance > 0:
            return None
        return Line(StatisticLaw(observed=float(estimate), sd=float(law) ** 0.5), moved / variance)

    def marginal(self, contrast: Floats, *, efficient: bool = True) -> Line | None:
        """Test fixed effects by generalised least squares, or by ordinary least squares."""
        own, columns = contrast[self._fixed], self.layout.fixed_columns
        if efficient:
            solved = self._fixed_covariance @ own
            estimate, variance = own @ self.coefficients[self._fixed], own @ solved
            return self._normal(estimate, columns @ solved, variance, variance)
        weights = self.layout.problem.weights * (self.precisions > 0)
        vector = weights * (columns @ np.linalg.solve(columns.T * weights @ columns, own))
        moved = vector / np.where(weights > 0, self.precisions, 1.0) + self._through_groups(vector)
        return self._normal(vector @ self.response, moved, vector @ moved, vector @ moved)

    def marginal_gram(self, columns: Floats) -> Floats:
        """Return ``X'V⁻¹X`` for any columns ``X``."""
        whole, weighted = self._structure, columns.T * self.precisions
        if not len(whole.blocks):
            return weighted @ columns
        penalised = whole._replace(
            dense=as_floats(whole.dense[:, : whole.dense.shape[1] - whole.n_fixed]),
            n_fixed=0,
            n_coefficients=whole.n_coefficients - whole.n_fixed,
        )
        scores = multiply_transposed(penalised, weighted)
        absorbed = System(penalised, self.precisions, self.covariance).solve(scores)
        return weighted @ columns - scores @ absorbed.T

    def _through_groups(self, vector: Floats) -> Floats:
        """Return ``ZGZ'v``."""
        scores = multiply_transposed(self._structure, vector)
        effects = np.zeros(len(scores))
        for own, (start, levels, width, _) in zip(
            self.covariance, self._structure.components, strict=True
        ):
            place = slice(start, start + levels * width)
            effects[place] = (scores[place].reshape(levels, width) @ own[:width, :width]).ravel()
        return multiply(self._structure, effects)

    def conditional(
        self, contrast: Floats, *, shrink: bool = True, bayesian: bool = False
    ) -> Line | None:
        """Test any coefficients, given the group effects and smooths.

        Without shrinkage the columns may be collinear, as an intercept is with ``(1 | g)``. The
        estimate is then the least-squares one whose group effects are smallest.
        """
        if shrink or not len(self._structure.blocks):
            solved = self._system.solve(contrast)
        else:
            # Each refit of the residuals takes off most of what shrinkage is left.
            system = self._loose_system
            solved = step = system.solve(contrast)
            for _ in range(_MOST_REFINEMENTS):
                step = step - system.solve(system.gram_times(step))
                solved = solved + step
                if step @ system.gram_times(step) <= 1e-12 * (solved @ system.gram_times(solved)):
                    break
        moved = multiply(self._structure, solved)
        variance = float(self.precisions @ moved**2)
        law = contrast @ solved if bayesian and shrink else variance
        estimate = (
            contrast @ self.coefficients if shrink else self.precisions * moved @ self.response
        )
        return self._normal(estimate, moved, variance, law)

    def marginal_chi(self, labels: Iterable[str]) -> Line | None:
        """Test that some fixed terms are all zero, with the response whitened by ``V``."""
        contrasts = np.vstack([term_contrasts(self.layout, label) for label in labels])
        if not len(contrasts):
            return None
        contrasts = np.linalg.qr(contrasts.T / np.linalg.norm(contrasts, axis=1))[0].T
        spread = self._fixed_covariance @ contrasts.T
        estimates = contrasts @ self.coefficients[self._fixed]
        solved = np.linalg.solve(contrasts @ spread, estimates)
        return chi_line(
            self.layout.fixed_columns @ (spread @ solved), estimates @ solved, len(solved)
        )

    def conditional_chi(self, labels: Iterable[str]) -> Line | None:
        """Test that some terms add nothing to the span of the others' columns."""
        tested = set(labels)
        others = [term.label for term in self.layout.terms if term.label not in tested]
        rest = lay_out(self.layout.design, others).structure
        explained, rest_rank = least_squares(rest, self.precisions, self.response)
        added, rank = least_squares(self._structure, self.precisions, self.response - explained)
        return chi_line(added, self.precisions @ added**2, rank - rest_rank)
