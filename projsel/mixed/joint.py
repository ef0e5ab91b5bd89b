"""Laplace's likelihood over the covariances, the fixed effects and the family's parameters at once.

This serves the families that PIRLS cannot fit to data, and censored responses. The objective is
that of ``laplace``, with W the *observed* curvature of the log-likelihood as in ``ordinal::clmm``
and glmmTMB. A row's may be negative. The inner modes come from Newton's method on the spherical
effects. BFGS runs in coordinates that the information whitens, and starts again when those have
gone stale.

Under heavy tails or extra zeros, a small group's integrand can have a flat top, where that
determinant vanishes and the objective has no optimum. W is then the expected information,
as in lme4.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from projsel.arrays import Floats, as_floats
from projsel.families import Family, Observations, get_family
from projsel.families.base import Dispersion
from projsel.mixed.laplace import (
    SMALL_GRADIENT,
    Optimum,
    determinant_pull,
    free_entries,
    split_fixed,
)
from projsel.solver import Problem, Structure, System, multiply, multiply_transposed
from projsel.solver.products import cross_products
from projsel.solver.structure import LEVELS, Products

_DIFFERENCE = 2e-3  # in ``Family.unit_step``, or on a free scale
_MOST_RESTARTS = 8
_MOST_NEWTON_STEPS = 100


def signed_system(structure: Structure, weight: Floats, covariance: Floats) -> System:
    """Factorise the normal equations, though some rows' weights be negative."""
    products = cross_products(structure, np.maximum(weight, 0.0))
    if (weight < 0).any():
        negative = cross_products(structure, np.maximum(-weight, 0.0))
        products = Products._make(a - b for a, b in zip(products, negative, strict=True))
    return System(structure, weight, covariance, products)


@dataclass(frozen=True, eq=False)
class RowSlopes:
    """The rows' weighted log-likelihood about one point, with derivatives by differences."""

    family: Family
    observed: Observations
    linpred: Floats
    dispersion: Dispersion

    def weighted(self, values: Floats) -> Floats:
        weights = self.observed.prior_weights
        return np.where(weights > 0, values, 0.0) * self.observed.weights

    def at(self, shift: Floats | float = 0.0, step: Floats | None = None) -> "RowSlopes":
        dispersion = self.dispersion if step is None else self.family.stepped(self.dispersion, step)
        return replace(self, linpred=self.linpred + shift, dispersion=dispersion)

    def value(self) -> float:
        lower, upper = self.family.linpred_range
        counted = self.linpred[self.observed.prior_weights > 0]
        if not ((lower < counted) & (counted < upper)).all():
            return -np.inf
        each = self.family.log_likelihood(self.observed, self.linpred, self.dispersion)
        return float(self.observed.total(each))

    def scores(self) -> tuple[Floats, Floats]:
        """Return each row's score, and the total score of the free parameters."""
        score, by_free = self.family.derivatives(self.observed, self.linpred, self.dispersion)
        return self.weighted(score), self.weighted(by_free.T).sum(axis=1)

    def curvature(self) -> Floats:
        return self.weighted(self.family.curvature(self.observed, self.linpred, self.dispersion))

    def working(self) -> tuple[Floats, Floats]:
        return self.family.working(self.observed, self.linpred, self.dispersion)

    def information(self) -> Floats:
        return self.working()[0]

    def around(self) -> list[tuple["RowSlopes", "RowSlopes"]]:
        """Return a small step up and one down in each free parameter."""
        steps = _DIFFERENCE * np.eye(self.family.n_free)
        return [(self.at(step=step), self.at(step=-step)) for step in steps]

    def parameter_information(self) -> tuple[Floats, Floats]:
        """Return minus the second derivatives in θ and each row's η, and in θ twice."""
        n_free = self.family.n_free
        cross, own = np.empty((n_free, len(self.linpred))), np.empty((n_free, n_free))
        for j, (above, below) in enumerate(self.around()):
            pairs = zip(above.scores(), below.scores(), strict=True)
            cross[j], own[j] = ((down - up) / (2 * _DIFFERENCE) for up, down in pairs)
        return cross, (own + own.T) / 2


Weigh = Callable[[RowSlopes], Floats]


class JointSpread(NamedTuple):
    """Roots of the inverse information: θ = free · ε, and b = coefficients · ε + its own error."""

    free: Floats  # (free, free)
    coefficients: Floats  # (coefficients, free)
    system: System  # for the coefficients with θ known


def joint_spread(
    structure: Structure, rows: RowSlopes, weight: Floats, covariance: Floats, ridge: float
) -> JointSpread:
    """Invert the information about the coefficients and θ, with the covariances taken as known."""
    system = signed_system(structure, weight, covariance)
    cross, own = rows.parameter_information()
    if not len(own):
        return JointSpread(own, np.empty((structure.n_coefficients, 0)), system)
    pulls = multiply_transposed(structure, cross)
    responses = system.solve(pulls)
    values, vectors = np.linalg.eigh(own - pulls @ responses.T)
    root = vectors / np.sqrt(np.abs(values) + ridge)
    return JointSpread(root, -responses.T @ root, system)


class Point(NamedTuple):
    """Values of all the parameters, with the rows' likelihood there."""

    root: Floats  # Λ
    fixed: Floats
    free: Floats
    spherical: Floats  # the modes u
    rows: RowSlopes

    def effects(self, structure: Structure) -> Floats:
        """Return the penalised coefficients Λu."""
        effects = np.zeros(len(self.spherical))
        for root, (first, levels, width, _) in zip(self.root, structure.components, strict=True):
            place = slice(first, first + levels * width)
            by_level = self.spherical[place].reshape(levels, width)
            effects[place] = (by_level @ root[:width, :width].T).ravel()
        return effects


def _times_root(random: Structure, root: Floats) -> Structure:
    """Return the design ZΛ, whose coefficients are the spherical effects."""
    values, dense = random.values.copy(), random.dense.copy()
    first_dense = random.n_coefficients - dense.shape[1]
    for c, (start, levels, width, first) in enumerate(random.components):
        if c < random.codes.shape[1]:
            values[:, first : first + width] = (
                values[:, first : first + width] @ root[c, :width, :width]
            )
        elif levels:
            dense[:, start - first_dense :][:, :levels] *= root[c, 0, 0]
    return random._replace(values=values, dense=dense)


class JointObjective:
    """-2 log-likelihood in coordinates about one point: Λ's free entries, then β, then θ.

    A unit of β is about a standard error, but at most ``reach`` times ``Family.unit_step``. Under
    separation the information vanishes, which must not make an optimiser's steps endless.
    """

    def __init__(self, problem: Problem, centre: Point, weigh: Weigh, reach: float = 10.0) -> None:
        self.weigh = weigh  # gives the determinant's W
        self.problem, self.centre, self.best = problem, centre, centre
        self._least, self._working = np.inf, centre.rows.working()
        self.family, structure = centre.rows.family, problem.structure
        self.random, self.fixed_columns = split_fixed(structure)
        self.entries = free_entries(structure)
        self.identity = self.entries * np.eye(self.entries.shape[1])

        weight, covariance = self._working[0], centre.root @ centre.root.swapaxes(1, 2)
        spread = joint_spread(structure, centre.rows, weight, covariance, 1.0)
        values, vectors = np.linalg.eigh(spread.system.fixed_covariance())
        longest = reach**2 * np.mean(
            self.family.unit_step(centre.rows.linpred, centre.rows.dispersion) ** 2
        )
        self.steps = np.block(
            [
                [
                    vectors * np.sqrt(np.clip(values, 0, longest)),
                    spread.coefficients[self.random.n_coefficients :],
                ],
                [np.zeros((len(spread.free), len(values))), spread.free],
            ]
        ) / np.sqrt(2)
        levels = np.maximum(structure.components[:, LEVELS, None], 1)
        noise = levels / weight.sum() + np.einsum("caa->ca", covariance)
        self.root_step = np.sqrt(noise / (4 * levels))[..., None]
        self.size = int(self.entries.sum()) + len(self.steps)

    def _modes(self, scaled: Structure, base: RowSlopes) -> tuple[Floats, RowSlopes, bool]:
        """Maximise the log-likelihood less ‖u‖²/2, from the working model at the best point."""
        weight, score = self._working
        pull = weight * (self.best.rows.linpred - base.linpred) + score
        spherical = System(scaled, weight, self.identity).solve(multiply_transposed(scaled, pull))
        rows = base.at(multiply(scaled, spherical))
        value = rows.value() - float(spherical @ spherical) / 2
        if not value > -1e100:
            spherical, rows, value = np.zeros(len(spherical)), base, base.value()
        for _ in range(_MOST_NEWTON_STEPS if np.isfinite(value) else 0):
            gradient = multiply_transposed(scaled, rows.scores()[0]) - spherical
            curvature = rows.curvature()
            step = signed_system(scaled, curvature, self.identity).solve(gradient)
            if not gradient @ step >= 0:
                step = System(scaled, np.abs(curvature), self.identity).solve(gradient)
            gain, move = gradient @ step, multiply(scaled, step)
            if gain < 1e-11:
                return spherical + step, rows.at(move), True
            for share in 0.5 ** np.arange(40):
                moved, trial = spherical + share * step, rows.at(share * move)
                found = trial.value() - float(moved @ moved) / 2
                if found >= value + 0.1 * share * gain - 1e-13 * abs(value):
                    spherical, rows, value = moved, trial, found
                    break
            else:
                return spherical, rows, bool(gain < 1e-6)
        return spherical, rows, False

    def _determinant(
        self, rows: RowSlopes, score: Floats, root: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return log|L|², its slopes in η and θ as û follows, and the objective's slope in Λ."""
        curvature, covariance, weigh = rows.curvature(), root @ root.swapaxes(1, 2), self.weigh
        system = at_mode = signed_system(self.random, curvature, covariance)
        if weigh is not RowSlopes.curvature:
            system = System(self.random, weigh(rows), covariance)
        variances = system.row_variances()
        step = _DIFFERENCE * self.family.unit_step(rows.linpred, rows.dispersion)
        direct = variances * (weigh(rows.at(step)) - weigh(rows.at(-step))) / (2 * step)
        absorbed = multiply(self.random, at_mode.solve(multiply_transposed(self.random, direct)))
        pull = direct - curvature * absorbed
        changes = [
            variances @ (weigh(above) - weigh(below))
            + absorbed @ (above.scores()[0] - below.scores()[0])
            for above, below in rows.around()
        ]
        by_root = determinant_pull(system, score, pull, 1.0) @ root
        return system.factor.logdet, pull, np.array(changes) / (2 * _DIFFERENCE), by_root

    def evaluate(self, point: Floats) -> tuple[float, Floats, Point, float]:
        """Return the objective, its gradient, the parameters, and what the group effects add."""
        centre, n_root, n_fixed = self.centre, self.entries.sum(), len(self.centre.fixed)
        root = np.zeros(self.entries.shape)
        root[self.entries] = point[:n_root]
        root = centre.root + root * self.root_step
        move = self.steps @ point[n_root:]
        fixed, wanted = centre.fixed + move[:n_fixed], centre.free + move[n_fixed:]
        free = np.clip(wanted, *self.family.free_limits)
        linpred = self.problem.offset + self.fixed_columns @ fixed
        rows = replace(centre.rows, linpred=linpred, dispersion=self.family.from_free(free))
        spherical, found, laplace = centre.spherical, True, 0.0
        if len(spherical):
            spherical, rows, found = self._modes(_times_root(self.random, root), rows)
        value = -2 * rows.value()
        if not (found and np.isfinite(value)):
            return np.inf, np.zeros(self.size), centre, 0.0

        score, by_free = rows.scores()
        by_linpred, by_free, by_root = -2 * score, -2 * by_free, np.zeros(root.shape)
        if len(spherical):
            laplace, pull, by_parameters, by_covariance = self._determinant(rows, score, root)
            laplace += float(spherical @ spherical)
            by_linpred, by_free, by_root = by_linpred + pull, by_free + by_parameters, by_covariance
        by_both = np.concatenate([by_linpred @ self.fixed_columns, by_free * (free == wanted)])
        gradient = np.concatenate([(by_root * self.root_step)[self.entries], by_both @ self.steps])
        if not np.isfinite(laplace + gradient.sum()):
            return np.inf, np.zeros(self.size), centre, 0.0
        reached = Point(root, fixed, free, spherical, rows)
        if value + laplace < self._least and len(spherical):
            self.best, self._least, self._working = reached, value + laplace, rows.working()
        return value + laplace, gradient, reached, laplace


def _descend(
    problem: Problem, start: Point, weigh: Weigh = RowSlopes.curvature
) -> tuple[Point, float, bool]:
    """Return the optimum, what the group effects add there, and whether it is one."""
    laplace, largest = 0.0, np.inf
    for _ in range(_MOST_RESTARTS):
        objective = JointObjective(problem, start, weigh)
        point = np.zeros(objective.size)
        if objective.size:
            point = minimize(
                lambda at, own=objective: own.evaluate(at)[:2],
                point,
                jac=True,
                method="BFGS",
                options={"gtol": 1e-5, "maxiter": 30 + 3 * objective.size},
            ).x
        value, gradient, start, laplace = objective.evaluate(point)
        largest = np.abs(gradient).max(initial=0.0) if np.isfinite(value) else np.inf
        if np.abs(point).max(initial=0.0) < 0.01 or (largest < 1e-4 and np.abs(point).max() < 5):
            break
    return start, laplace, bool(largest < SMALL_GRADIENT)


def _without_penalties(
    problem: Problem, family: Family, observed: Observations
) -> tuple[Point, Problem]:
    """Return a start for the model without its group terms and smooths, and that model."""
    columns, weights = split_fixed(problem.structure)[1], problem.weights
    none = np.empty((len(weights), 0))
    structure = Structure(
        as_floats(columns), none, none.astype(np.int64), np.zeros((1, 4), np.int64),
        np.empty((0, 3), np.int64), columns.shape[1], columns.shape[1],
    )  # fmt: skip
    intercept, dispersion = family.rough_fit(observed)
    fixed = intercept * weights @ columns / weights.sum()  # the columns are orthonormal
    free = np.clip(family.to_free(dispersion), *family.free_limits)
    rows = RowSlopes(family, observed, problem.offset + columns @ fixed, family.from_free(free))
    start = Point(np.zeros((1, 0, 0)), fixed, free, np.empty(0), rows)
    return start, replace(problem, structure=structure)


def _with_penalties(problem: Problem, fixed_only: Point) -> Point:
    """Start the covariances from the linear mixed model of the working response."""
    weight, score = fixed_only.rows.working()
    linear = replace(problem, family=get_family("gaussian"), weights=weight)
    fit = linear.fit(fixed_only.rows.linpred + score / np.where(weight > 0, weight, 1.0))
    # Zero is a stationary point for a root's column, so singular covariances are nudged.
    levels = np.maximum(problem.structure.components[:, LEVELS, None, None], 1)
    identity = np.eye(fit.covariance.shape[-1])
    covariance = fit.dispersion[0] * fit.covariance[0] * (1 + 1e-8 * identity)
    root = np.linalg.cholesky(covariance + 0.1 * levels / weight.sum() * identity)
    n_random = problem.structure.n_coefficients - problem.structure.n_fixed
    root *= free_entries(problem.structure)
    return fixed_only._replace(root=root, spherical=np.zeros(n_random))


def maximise_jointly(
    problem: Problem, family: Family, observed: Observations
) -> tuple[Optimum, Dispersion]:
    """Return the fit, and the family's parameters."""
    structure, uses_curvature = problem.structure, True
    with np.errstate(all="ignore"):
        start, plain = _without_penalties(problem, family, observed)
        best, laplace, converged = _descend(plain, start)
        if len(structure.blocks):
            start = _with_penalties(problem, best)
            best, laplace, converged = _descend(problem, start)
            if not (converged or family.is_log_concave):
                best, laplace, converged = _descend(problem, start, RowSlopes.information)
                uses_curvature = False
    dispersion = best.rows.dispersion
    scale = float(family.variance_factor(dispersion))
    covariance = best.root @ best.root.swapaxes(1, 2) / scale
    coefficients = np.concatenate([best.effects(structure), best.fixed])
    return Optimum(
        coefficients, covariance, best.rows.linpred, scale, laplace, converged, uses_curvature
    ), dispersion
