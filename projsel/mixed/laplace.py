"""Maximise a GLMM's Laplace likelihood over fixed effects and covariances together.

With η = offset + Xβ + ZΛu and the dispersion φ, Laplace's approximation is

    -2 log L(β, Λ) = Σᵢ wᵢ d(yᵢ, η̂ᵢ)/φ + ‖û‖²/φ + log|Λ'Z'W(η̂)ZΛ + I|,

where û is the conditional mode and W the IRLS weights: lme4's ``glmer`` with nAGQ = 1 (Bates,
Mächler, Bolker and Walker, 2015). PIRLS alone ignores that the determinant depends on β and Λ
through W(η̂). This finishes its job with an inner PIRLS over u only, inside BFGS.

lme4 uses no derivatives; here the gradient is exact. The first two terms are stationary in u. The
determinant's slope in ηᵢ is hᵢ W'(ηᵢ), with hᵢ the conditional variance of ηᵢ, and û's dependence
on β and Λ follows from differentiating its score equation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from projsel.arrays import Bools, Floats, as_floats
from projsel.solver import PRECISE, Fits, Problem, Structure, System, multiply, multiply_transposed
from projsel.solver import working_values as work
from projsel.solver.structure import WIDTH

_DIFFERENCE = 1e-5
SMALL_GRADIENT = 2e-2


class Optimum(NamedTuple):
    """The estimates of a fit to observed responses, on the solver's scale."""

    coefficients: Floats
    covariance: Floats  # relative to the scale
    linpred: Floats
    scale: float  # the factor of the variance; 1 for counts
    laplace: float  # what the group effects add to -2 log-likelihood: log|L|² + ‖u‖² / scale
    converged: bool
    uses_curvature: bool = False  # in log|L|², the observed W and not the expected one


def split_fixed(structure: Structure) -> tuple[Structure, Floats]:
    """Return the penalised part of a design, and its fixed columns."""
    n_smooth = structure.dense.shape[1] - structure.n_fixed
    random = structure._replace(
        dense=as_floats(structure.dense[:, :n_smooth]),
        n_fixed=0,
        n_coefficients=structure.n_coefficients - structure.n_fixed,
    )
    return random, structure.dense[:, n_smooth:]


def free_entries(structure: Structure) -> Bools:
    """Say which entries of the covariances' Cholesky factors are parameters."""
    widths = structure.components[:, WIDTH]
    free = np.zeros((len(widths), widths.max(), widths.max()), dtype=bool)
    for component, first, size in structure.blocks:
        free[component, first : first + size, first : first + size] = np.tri(size)
    return free


def determinant_pull(system: System, score: Floats, pull: Floats, scale: float) -> Floats:
    """Return the objective's gradient in Λ, but for a factor Λ on the right.

    ``pull`` is ∂log|L|²/∂η through W(η), corrected for the dependence of û on η.
    """
    scores = multiply_transposed(system.structure, score)
    expected, _ = system.score_moments(scores)
    through = multiply_transposed(system.structure, pull) - scores / scale
    plus, minus = (system.score_moments(scores + sign * through)[1] for sign in (1, -1))
    return 2 * (expected + (plus - minus) / 4)


@dataclass
class _Objective:
    problem: Problem
    y: Floats
    shape: float
    scale: float
    start: Fits

    def __post_init__(self) -> None:
        structure = self.problem.structure
        self.random, self.fixed_columns = split_fixed(structure)
        self.linpred, self.free = self.start.linpred[0], free_entries(structure)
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

        # ∂log|L|²/∂η through W(η), corrected for the dependence of û on η.
        is_bounded = np.isfinite(self.problem.family.linpred_range).any()  # and then by 0
        step = _DIFFERENCE * (np.abs(linpred) + 1e-300 if is_bounded else 1.0)
        above, below = self._work(linpred + step), self._work(linpred - step)
        pull = system.row_variances() * (above[1] - below[1]) / (2 * step)
        curvature = np.maximum((below[2] - above[2]) / (2 * step), 0.0)
        absorbed = System(self.random, curvature, covariance).solve(self._project(pull))
        pull -= curvature * multiply(self.random, absorbed)

        by_root = determinant_pull(system, score, pull, self.scale) @ root * self.root_step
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
    return found._replace(converged=found.converged and np.abs(gradient).max() < SMALL_GRADIENT)
