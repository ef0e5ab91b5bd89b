"""A submodel's prediction of a row that it was not projected on.

With its covariances held, a projection is a linear smoother η̂ = Hη of the draw. Fitted without row
i it predicts η̂ᵢ - hᵢ/(1 - hᵢ) (ηᵢ - η̂ᵢ), with hᵢ = Hᵢᵢ. In a small group hᵢ is large: with the row
left in, the group's effect would carry over what the submodel's terms omit. Where the other rows
leave ηᵢ open, as for a level's only row, the prediction also has the variance of a new effect.

For a categorical response hᵢ is a matrix, VᵢWᵢ, with Vᵢ the covariance of the row's predictors.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.mixed import Layout
from projsel.projection import Projector, Targets
from projsel.projection.divergences import TargetFits
from projsel.search.levels.density import square_root
from projsel.search.linearised import WorkingSystem
from projsel.search.smoother import NOISELESS, Smoother
from projsel.solver import Structure, System, multiply, multiply_transposed
from projsel.solver.leverage import row_variances, some_rows
from projsel.solver.stacked import stack
from projsel.solver.structure import LEVELS

_HIGH_LEVERAGE = 0.3  # beyond it, a draw's own residual is too far from the shared smoother's
_ALONE = 1e-10  # 1 - h of a row that has an unpenalised coefficient to itself


@dataclass(frozen=True, eq=False)
class RowDeletion:
    """For some rows of one submodel."""

    layout: Layout
    system: System
    weights: Floats
    tangents: Floats
    rows: Ints
    factors: Floats  # h / (1 - h)
    high: Ints  # the places of the rows of high leverage
    high_rows: Structure
    novelty: Floats  # the variance of what only the row itself could tell

    @classmethod
    def of(cls, layout: Layout, smoother: Smoother, rows: Ints) -> "RowDeletion":
        structure, weights, problem = layout.structure, smoother.weights, layout.problem
        products = problem.products if problem.family.is_linear else None
        system = System(structure, weights, smoother.relative_covariance, products)
        own = weights[rows] / np.maximum(layout.design.observations.weights[rows], 1.0)
        some = some_rows(structure, rows)
        leverage = own * row_variances(some, system.factor)
        is_alone = 1 - leverage < _ALONE
        factors = np.where(is_alone, 0.0, leverage / np.maximum(1 - leverage, _ALONE))

        novelty = np.zeros(len(rows))
        if len(structure.blocks) and (largest := smoother.covariance.max()) > 0:
            least = smoother.least_misfit
            exact = System(structure, weights, smoother.covariance / least, system.products)
            variances = row_variances(some, exact.factor)
            novelty = least * variances / np.maximum(1 - own * variances, _ALONE)
            novelty[is_alone | (novelty < np.sqrt(NOISELESS) * largest)] = 0.0
            novelty[1 - own * variances > np.sqrt(NOISELESS)] = 0.0
            n_levels = structure.components[0, LEVELS]
            novelty *= max(n_levels, 6) / max(
                n_levels - 3, 3
            )  # a redrawn variance's mean, not mode
        high = np.flatnonzero((leverage > _HIGH_LEVERAGE) & bool(len(structure.blocks)))
        high_rows = some_rows(some, high)
        return cls(
            layout, system, weights, smoother.tangents, rows, factors, high, high_rows, novelty
        )

    def of_changes(self, changes: Floats) -> Floats:
        """Return how these rows' predictions change when the draw does: (changes, these rows)."""
        structure = self.layout.structure
        pulls = multiply_transposed(structure, changes * self.tangents)
        smoothed = multiply(some_rows(structure, self.rows), self.system.solve(pulls))
        own = changes[:, self.rows] * (self.tangents / np.maximum(self.weights, 1e-300))[self.rows]
        return smoothed - self.factors * (own - smoothed)

    def predictions(self, target: Floats, fitted: Floats) -> Floats:
        """Return (draws, these rows), from the draws and their projections on all rows."""
        problem, own = self.layout.problem, fitted[:, self.rows]
        residuals = target[:, self.rows] - own
        if len(self.high):
            centred = target - problem.offset
            centred -= centred.mean(axis=1, keepdims=True) * problem.has_intercept
            pulls = multiply_transposed(problem.structure, centred * self.weights)
            smoothed = multiply(self.high_rows, self.system.solve(pulls))
            residuals[:, self.high] = centred[:, self.rows[self.high]] - smoothed
        return own - self.factors * residuals


def _row_covariances(structure: Structure, system: System, n_predictors: int) -> Floats:
    """Return each row's Vᵢ, from the variances of the predictors' differences."""
    model, units = stack(structure, n_predictors), np.eye(n_predictors)
    variances = [row_variances(model.along(unit), system.factor) for unit in units]
    covariances = np.empty((len(structure.dense), n_predictors, n_predictors))
    for k, j in combinations_with_replacement(range(n_predictors), 2):
        gap = row_variances(model.along(units[k] - units[j]), system.factor) if j != k else 0.0
        covariances[:, k, j] = covariances[:, j, k] = (variances[k] + variances[j] - gap) / 2
    return covariances


@dataclass(frozen=True, eq=False)
class CategoryDeletion:
    """The same for a categorical response, whose linear predictors leave a row together."""

    working: WorkingSystem
    rows: Ints
    factors: Floats  # (these rows, predictors, predictors): (I - hᵢ)⁻¹hᵢ
    high: Ints

    @classmethod
    def of(
        cls, projector: Projector, layout: Layout, fits: TargetFits, targets: Targets, rows: Ints
    ) -> "CategoryDeletion":
        weight = projector.divergence.working(fits, targets).weight.mean(axis=0)
        typical = np.einsum("nkk->n", weight) / (n_predictors := weight.shape[1])
        smoother = Smoother.with_weights(fits, typical, typical)
        covariance = np.stack([smoother.relative_covariance] * n_predictors)
        working = WorkingSystem(layout.problem, weight, covariance)
        copies = np.maximum(layout.design.observations.weights[rows], 1.0)
        root = square_root(weight[rows] / copies[:, None, None])
        some = some_rows(layout.structure, rows)
        spread = _row_covariances(some, working.system, n_predictors) @ root
        leverages, axes = np.linalg.eigh(root @ spread)
        inflation = np.where(1 - leverages < _ALONE, 0.0, 1 / np.maximum(1 - leverages, _ALONE))
        factors = spread @ (axes * inflation[:, None]) @ axes.mT @ root
        is_high = (leverages.max(axis=1) > _HIGH_LEVERAGE) & bool(len(layout.structure.blocks))
        return cls(working, rows, factors, np.flatnonzero(is_high))

    def predictions(self, scores: Floats, fitted: Floats) -> Floats:
        """Return (draws, these rows, predictors), from the projections and their scores."""
        working, steps = self.working, self.working.weighted(scores, inversely=True)
        residuals = steps[:, self.rows]
        if len(self.high):
            response = fitted + steps
            coefficients = working.system.solve(working.pulls(working.weighted(response)))
            response -= working.fitted(coefficients)
            residuals[:, self.high] = response[:, self.rows[self.high]]
        return fitted[:, self.rows] - np.einsum("nkj,snj->snk", self.factors, residuals)
