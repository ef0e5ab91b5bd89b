"""Maximise a GLMM's Laplace likelihood over fixed effects and covariances together.

PIRLS alone ignores that the determinant depends on the coefficients through the weights. This
finishes its job: an inner PIRLS over the group effects only, inside BFGS with an exact gradient.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from projsel.arrays import Floats, as_floats
from projsel.solver import PRECISE, Fits, Problem, System, multiply, multiply_transposed
from projsel.solver import working_values as work

_DIFFERENCE = 1e-5
_SMALL_GRADIENT = 2e-2


class Optimum(NamedTuple):
    """The estimates of a fit to observed responses, on the solver's scale."""

    coefficients: Floats
    covariance: Floats  # relative to the scale
    linpred: Floats
    scale: float  # the factor of the variance; 1 for counts
    laplace: float  # what the group effects add to -2 log-likelihood: log|L|² + ‖u‖² / scale
    converged: bool


@dataclass
class _Objective:
    problem: Problem
    y: Floats
    shape: float
    scale: float
    start: Fits

    def __post_init__(self) -> None:
        structure = self.problem.structure
        n_smooth = structure.dense.shape[1] - structure.n_fixed
        self.fixed_columns = structure.dense[:, n_smooth:]
        self.random = structure._replace(
            dense=as_floats(structure.dense[:, :n_smooth]),
            n_fixed=0,
            n_coefficients=structure.n_coefficients - structure.n_fixed,
        )
        self.linpred = self.start.linpred[0]
        self.free = np.zeros(self.start.covariance.shape[1:], dtype=bool)
        for component, first, size in structure.blocks:
            self.free[component, first : first + size, first : first + size] = np.tri(size)
        # Fixed effects move in standard errors, so that BFGS starts well scaled.
        _, weight, _ = self._work(self.linpred)
        covariance = System(structure, weight, self.start.covariance[0]).fixed_covariance()
        values, vectors = np.linalg.eigh(covariance * self.scale)
        self.fixed_steps = vectors * np.sqrt(np.clip(values / 2, 1e-20, 100))
        self.root_step = (
            np.sqrt(self.scale / np.maximum(structure.components[:, 2:3, None], 1)) / 10
        )

    def _work(self, linpred: Floats) -> tuple[float, Floats, Floats]:
        return work(self.problem.family, self.y, linpred, self.problem.weights, self.shape)

    def initial(self) -> Floats:
        # Zero is a stationary point for a factor's column, so singular covariances are nudged.
        nudge = 1e-2 * self.root_step**2 * np.eye(len(self.free[0]))
        root = np.linalg.cholesky(self.start.covariance[0] * (1 + 1e-8 * np.sign(nudge)) + nudge)
        return np.concatenate([(root / self.root_step)[self.free], np.zeros(len(self.fixed_steps))])

    def evaluate(self, point: Floats) -> tuple[float, Floats, Optimum]:
        root = np.zeros(self.free.shape)
        root[self.free] = point[: self.free.sum()]
        root *= self.root_step
        covariance = root @ root.transpose(0, 2, 1)
        fixed = self.start.coefficients[0, self.random.n_coefficients :]
        fixed = fixed + self.fixed_steps @ point[self.free.sum() :]
        offset = self.problem.offset + self.fixed_columns @ fixed
        inner = replace(self.problem, structure=self.random, offset=offset, has_intercept=False)
        fit = inner.fit(
            self.y,
            start=self.linpred,
            dispersion=self.scale,
            shape=self.shape,
            covariance=covariance,
            control=PRECISE._replace(hold_covariance=True),
        )
        linpred, effects = fit.linpred[0], fit.coefficients[0]
        if fit.converged[0]:
            self.linpred = linpred
        _, weight, score = self._work(linpred)
        system, scores = System(self.random, weight, covariance), self._project(score)
        laplace = system.factor.logdet + effects @ scores / self.scale

        # The determinant's pull on the linear predictor, less what the group effects absorb.
        step = _DIFFERENCE * (np.abs(linpred) if self.problem.family.link == "inverse" else 1.0)
        above, below = self._work(linpred + step), self._work(linpred - step)
        pull = system.row_variances() * (above[1] - below[1]) / (2 * step)
        curvature = np.maximum((below[2] - above[2]) / (2 * step), 0.0)
        absorbed = System(self.random, curvature, covariance).solve(self._project(pull))
        pull -= curvature * multiply(self.random, absorbed)

        expected, _ = system.score_moments(scores)
        through = self._project(pull) - scores / self.scale
        plus, minus = (system.score_moments(scores + sign * through)[1] for sign in (1, -1))
        by_root = 2 * (expected + (plus - minus) / 4) @ root * self.root_step
        by_fixed = (pull - 2 * score / self.scale) @ self.fixed_columns @ self.fixed_steps
        coefficients = np.concatenate([effects, fixed])
        found = Optimum(
            coefficients, covariance, linpred, self.scale, laplace, bool(fit.converged[0])
        )
        value = fit.deviance[0] / self.scale + laplace
        return value, np.concatenate([by_root[self.free], by_fixed]), found

    def _project(self, vector: Floats) -> Floats:
        return multiply_transposed(self.random, vector)


def maximise_laplace(problem: Problem, y: Floats, shape: float, scale: float) -> Optimum:
    """Fit a GLM or GLMM whose dispersion is given."""
    control = PRECISE._replace(fitted_tolerance=1e-8) if len(problem.structure.blocks) else PRECISE
    start = problem.fit(y, dispersion=scale, shape=shape, control=control)
    if not len(problem.structure.blocks):
        coefficients, covariance, linpred = (field[0] for field in start[:3])
        return Optimum(coefficients, covariance, linpred, scale, 0.0, bool(start.converged[0]))
    objective = _Objective(problem, y, shape, scale, start)

    def value_and_gradient(point: Floats) -> tuple[float, Floats]:
        value, gradient, found = objective.evaluate(point)
        usable = found.converged and np.isfinite(value)
        return (value, gradient) if usable else (np.inf, np.zeros_like(point))

    result = minimize(
        value_and_gradient, objective.initial(), jac=True, method="BFGS", options={"gtol": 1e-5}
    )
    _, gradient, found = objective.evaluate(result.x)
    return found._replace(converged=found.converged and np.abs(gradient).max() < _SMALL_GRADIENT)
