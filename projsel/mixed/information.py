"""The covariance of a fit's estimates, from the inverse of their observed information.

With group terms that is the Hessian H of Laplace's log-likelihood in ψ = (Λ, β, θ): the
covariances' roots, the fixed effects and the family's parameters. The block of H⁻¹ for (β, θ) then
allows for the estimated Λ, as in ``ordinal::clmm``, ``glmer`` and glmmTMB. Outside the linear mixed
model β and Λ are not orthogonal: a larger variance goes with larger effects on the link's scale.

H comes from differences of the exact gradient. A reported coefficient is γ = β + S'b, where S adds
the line within a smooth's penalised coefficients b (``Layout.with_trends``), so

    Cov(γ) = J H⁻¹ J' + S'(Z'WZ + P)⁻¹S,   J = ∂γ/∂ψ.
"""

import numpy as np

from projsel.arrays import Floats
from projsel.mixed.joint import JointObjective, Point, RowSlopes, joint_spread
from projsel.mixed.laplace import Optimum, free_entries
from projsel.mixed.layout import Layout
from projsel.solver import Structure, System

# In the objective's coordinates, where a standard error is about 1.4. A forward difference errs in
# proportion to its step, and a censored row's gradient has a rounding error of about 1e-6.
_STEP = 2e-3
# Added to the curvatures in Λ and θ, which are about 1. A variance of zero, or a parameter at its
# limit, has none, and would otherwise magnify the errors of the differences.
_RIDGE = 1e-4
_TINY = 1e-12  # of a variance, or beside that of one row: it gives a singular matrix a root
_FLAT_PARAMETER = 1e-8  # the information that stands for none


def covariance_given_variances(
    structure: Structure, rows: RowSlopes, weights: Floats, covariance: Floats
) -> Floats:
    """Return the covariance of (β, θ) with Λ known. ``weights`` are the positive IRLS ones."""
    spread = joint_spread(structure, rows, rows.curvature(), covariance, _FLAT_PARAMETER)
    if not (np.diag(spread.system.factor.rest) > 0).all():
        spread = joint_spread(structure, rows, weights, covariance, _FLAT_PARAMETER)
    n_fixed = structure.n_fixed
    root = np.vstack([spread.coefficients[structure.n_coefficients - n_fixed :], spread.free])
    joint = root @ root.T
    joint[:n_fixed, :n_fixed] += spread.system.fixed_covariance()
    return joint


def _roots(structure: Structure, covariance: Floats, row_variance: float) -> Floats:
    identity = np.eye(covariance.shape[-1])
    padded = covariance + _TINY * (covariance + row_variance) * identity
    return np.linalg.cholesky(padded) * free_entries(structure)


def laplace_covariance(layout: Layout, optimum: Optimum, rows: RowSlopes) -> Floats | None:
    """Return the covariance of (β, θ) with Λ estimated; ``None`` at the edge of a link's range.

    An exponential family's dispersion is held, and left out.
    """
    whole, trends = layout.with_trends()
    structure, family, weights = whole.structure, rows.family, rows.information()
    n_random = structure.n_coefficients - structure.n_fixed
    shift = np.pad(trends, ((n_random - len(trends), 0), (0, 0)))
    effects, fixed = np.split(optimum.coefficients, [n_random])
    covariance = optimum.scale * optimum.covariance
    root, free = _roots(structure, covariance, 1 / weights.mean()), family.to_free(rows.dispersion)
    centre = Point(root, fixed - effects @ shift, free, np.zeros(n_random), rows)
    weigh = RowSlopes.curvature if optimum.uses_curvature else RowSlopes.information
    objective = JointObjective(whole.problem, centre, weigh, reach=np.inf)

    n_held = family.n_free * family.is_exponential
    size, gradients, reported = objective.size - n_held, [], []
    for step in _STEP * np.eye(size + 1, objective.size, k=-1):  # the first is no step
        value, gradient, point, _ = objective.evaluate(step)
        if not np.isfinite(value):
            return None
        gradients.append(gradient[:size])
        lines = point.effects(structure) @ shift
        reported.append(np.append(point.fixed + lines, point.free[n_held:]))
    hessian, jacobian = ((np.array(each[1:]) - each[0]) / _STEP for each in (gradients, reported))
    ridge = np.full(size, _RIDGE)
    ridge[objective.entries.sum() :][: len(fixed)] = 0.0
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 + np.diag(ridge))
    # The objective is -2 log-likelihood, so the information is half of its Hessian.
    spread = jacobian.T @ vectors * np.sqrt(2 / np.abs(values))
    joint = spread @ spread.T
    if shift.any():
        modes = System(objective.random, weights, covariance)
        joint[: len(fixed), : len(fixed)] += modes.solve(shift.T) @ shift
    return joint
