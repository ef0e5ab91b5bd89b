"""Give projected parameters the uncertainty about the population of groups.

A projection fixes the linear predictor η = Cb, but not b: along the null space N of C the penalty
picks the mode. So a coefficient that the group effects can stand in for, and the group covariances,
would vary only as much as the observed levels' effects do. Each draw is therefore replaced by one
from the prior given its own η, by Gibbs sampling from the mode:

1. a | Σ is normal, with precision N'PN and mean -(N'PN)⁻¹N'Pb, for the prior precision P; b += Na.
2. Σ | b has the likelihood of J levels with scatter Σₗbₗbₗ' + E, times the prior on Σ. It is drawn
   by resampling inverse Wishart proposals. E is what shrinkage took from the scatter of a submodel
   that does not fit the draw exactly.

η never changes. With all of the reference's terms and its prior, the steps are conditionals of the
reference's own posterior. Catalina, Bürkner and Vehtari (2020) stop at the mode.

The linear predictors of a categorical response are first unmixed into independent parts, which
share Σ and so pool their levels in step 2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.mixed import Layout
from projsel.mixed.estimates import mixed
from projsel.projection.ambiguity import Ambiguity, Quadratic, inverse_of, semidefinite
from projsel.projection.population_prior import PopulationPrior
from projsel.reference_models.prior import SD_DEGREES
from projsel.solver import Fits, System
from projsel.solver.structure import BASELINE_CORRELATION, mixing_of_predictors

SWEEPS = 20
_PROPOSALS = 6
_CELLS_AT_ONCE = 4_000_000
_NOISELESS = 1e-8  # a noise variance, as a share of the largest group variance
_OFF_THE_BOUNDARY = 0.05  # of that variance: a sampler that starts at Σ = 0 stays there


class Parameters(NamedTuple):
    """Draws on the solver's scale."""

    coefficients: Floats
    covariance: Floats  # (draws, components, width, width), not relative to the dispersion

    @staticmethod
    def of(fits: Fits) -> "Parameters":
        return Parameters(fits.coefficients, fits.dispersion[:, None, None, None] * fits.covariance)

    @staticmethod
    def joined(parts: list["Parameters"]) -> "Parameters":
        return Parameters(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def effects_of(layout: Layout, coefficients: Floats, component: int) -> Floats:
    """Return a view of one component's coefficients as (draws, levels, width)."""
    start, levels, width, _ = layout.structure.components[component]
    return coefficients[:, start : start + levels * width].reshape(-1, levels, width)


def _scatter(effects: Floats, n_predictors: int) -> Floats:
    """Return Σₗbₗbₗ' for each draw, as the mean over its linear predictors."""
    pooled = effects.reshape(len(effects) // n_predictors, -1, effects.shape[2])
    return pooled.swapaxes(1, 2) @ pooled / n_predictors


def lost_to_shrinkage(layout: Layout, fitted: Parameters, n_predictors: int = 1) -> Floats:
    """Return E: the scatter that effects known without noise would have, less the modes'."""
    covariances = fitted.covariance[::n_predictors]
    problem, lost = layout.problem, np.zeros(covariances.shape)
    no_scores = np.zeros(layout.structure.n_coefficients)
    for own, covariance in zip(lost, covariances, strict=True):
        if (noise := _NOISELESS * covariance.max() * problem.weights.mean()) > 0:
            system = System(layout.structure, problem.weights, covariance / noise, problem.products)
            own[:] = covariance @ system.score_moments(no_scores)[0] @ covariance / noise
    for c, first, size in layout.structure.blocks:
        block = slice(first, first + size)
        effects = effects_of(layout, fitted.coefficients, c)[:, :, block]
        left = lost[:, c, block, block] - _scatter(effects, n_predictors)
        lost[:, c, block, block] = semidefinite(left)
    return lost


def draw_covariance(
    scatter: Floats, n_levels: int, scale: float, lkj: float, rng: np.random.Generator
) -> Floats:
    """Draw Σ given each scatter, under half-t standard deviations and an LKJ correlation."""
    n_draws, size, _ = scatter.shape
    degrees, shape = max(n_levels - 1, size), (_PROPOSALS, n_draws)
    squares = rng.chisquare(degrees - np.arange(size), (*shape, size))
    floor = 1e-10 * np.einsum("saa->s", scatter) + (1e-8 * scale) ** 2
    root = np.linalg.cholesky(scatter + floor[:, None, None] * np.eye(size))

    # Bartlett's factor A of the precision gives Σ = (root A⁻ᵀ)(root A⁻ᵀ)', a column at a time.
    columns = np.empty((size, size, *shape))
    for a in range(size):
        mixed = (rng.standard_normal((a, 1, *shape)) * columns[:a]).sum(axis=0)
        columns[a] = (root[:, :, a].T[:, None] - mixed) / np.sqrt(squares[..., a])
    variances = (columns**2).sum(axis=0)
    logdet = 2 * np.log(np.einsum("saa->sa", root)).sum(axis=1) - np.log(squares).sum(axis=2)

    log_ratio = (size / 2 + lkj - 1) * (logdet - np.log(variances).sum(axis=0))
    log_ratio += (degrees - n_levels + 1) / 2 * logdet
    log_ratio -= (SD_DEGREES + 1) / 2 * np.log1p(variances / scale**2 / SD_DEGREES).sum(axis=0)
    chosen = columns[:, :, np.argmax(log_ratio + rng.gumbel(size=shape), 0), np.arange(n_draws)]
    return np.einsum("kas,kbs->sab", chosen, chosen)


def _normal(precision: Floats, slope: Floats, rng: np.random.Generator) -> Floats:
    """Draw from exp(-a'Ha/2 - a'g), for stacks of H and g."""
    scale = np.sqrt(np.einsum("...aa->...a", precision))
    balanced = precision / scale[..., None] / scale[..., None, :] + 1e-12 * np.eye(slope.shape[-1])
    try:
        root = np.linalg.cholesky(balanced)
    except np.linalg.LinAlgError:  # rounding, where the prior's scales differ by many orders
        balanced = semidefinite(balanced) + 1e-12 * np.eye(slope.shape[-1])
        root = np.linalg.cholesky(balanced)
    noise = root @ rng.standard_normal((*slope.shape, 1))
    return np.linalg.solve(balanced, noise - (slope / scale)[..., None])[..., 0] / scale


@dataclass(frozen=True, eq=False)
class _Gibbs:
    layout: Layout
    ambiguity: Ambiguity
    quadratics: dict[int, Quadratic]
    prior: PopulationPrior
    rng: np.random.Generator

    def run(self, start: Parameters, lost: Floats, sweeps: int) -> Parameters:
        layout, prior, structure = self.layout, self.prior, self.layout.structure
        coefficients, covariance = start.coefficients.copy(), start.covariance.copy()
        largest = covariance.max(axis=(1, 2, 3))[:, None, None]
        for c, first, size in structure.blocks:
            block = slice(first, first + size)
            covariance[:, c, block, block] += _OFF_THE_BOUNDARY * largest * np.eye(size)
        first_fixed = structure.n_coefficients - structure.n_fixed
        loadings = prior.columns @ self.ambiguity.shared[first_fixed:]
        loadings[np.abs(loadings) < 1e-9] = 0.0  # rounding, which a tight prior would magnify
        n_predictors = len(prior.mean)
        means = np.tile(prior.mean, (len(prior.variances), 1))
        variances = prior.variances.repeat(n_predictors, axis=0)
        fixed_curvature = (loadings.T / variances[:, None]) @ loadings

        def move() -> None:
            centred = coefficients[:, first_fixed:] @ prior.columns.T - means
            slope, curvature = centred / variances @ loadings, fixed_curvature.copy()
            for c, quadratic in self.quadratics.items():
                effects = effects_of(layout, coefficients, c)
                width = effects.shape[2]
                precision = inverse_of(covariance[:, c, :width, :width], prior.block_scales.max())
                if c == 0 and len(self.ambiguity.levels):
                    self._move_within_levels(effects, precision)
                curvature += quadratic.curvature(precision)
                slope += quadratic.slope(precision, effects)
            if slope.size:
                coefficients[:] += _normal(curvature, slope, self.rng) @ self.ambiguity.shared.T

        blocks = list(zip(structure.blocks, prior.block_scales, prior.codings, strict=True))
        for _ in range(sweeps):
            move()
            for (c, first, size), scale, coding in blocks:
                block, recoding = slice(first, first + size), np.linalg.inv(coding)
                effects = effects_of(layout, coefficients, c)[:, :, block]
                scatter = _scatter(effects, n_predictors) + lost[:, c, block, block]
                scatter = n_predictors * recoding @ scatter @ recoding.T
                n_levels = n_predictors * effects.shape[1]
                drawn = coding @ draw_covariance(scatter, n_levels, scale, prior.lkj, self.rng)
                covariance[:, c, block, block] = (drawn @ coding.T).repeat(n_predictors, axis=0)
        move()
        return Parameters(coefficients, covariance)

    def _move_within_levels(self, effects: Floats, precision: Floats) -> None:
        """Draw along each level's own free directions, one after another."""
        for directions in np.moveaxis(self.ambiguity.free, 2, 0):
            is_free = directions.any(axis=1)
            levels, directions = self.ambiguity.levels[is_free], directions[is_free]
            pulls, own = directions @ precision, effects[:, levels]
            curvature = np.einsum("sla,la->sl", pulls, directions)
            noise = self.rng.standard_normal(curvature.shape) * np.sqrt(curvature)
            moves = (noise - np.einsum("sla,sla->sl", pulls, own)) / curvature
            effects[:, levels] = own + moves[..., None] * directions


def redraw(
    layout: Layout,
    fitted: Parameters,
    prior: PopulationPrior,
    rng: np.random.Generator,
    *,
    is_exact: bool = False,
    sweeps: int = SWEEPS,
) -> Parameters:
    """Draw each fit's parameters given its linear predictor; ``is_exact`` says that E is 0."""
    structure = layout.structure
    if not len(structure.blocks):
        return fitted
    ambiguity = Ambiguity.of(layout.problem)
    quadratics = {
        c: Quadratic(ambiguity.shared[start : start + levels * width], width)
        for c, (start, levels, width, _) in enumerate(structure.components)
        if levels
    }
    n_predictors = len(prior.mean)
    mixing = mixing_of_predictors(n_predictors, BASELINE_CORRELATION)
    unmixing = as_floats(np.linalg.inv(mixing))
    fitted = fitted._replace(coefficients=mixed(unmixing, fitted.coefficients))
    prior = prior._replace(mean=mixed(unmixing, prior.mean))
    lost = np.zeros((len(prior.variances), *fitted.covariance.shape[1:]))
    lost = lost if is_exact else lost_to_shrinkage(layout, fitted, n_predictors)
    n_shared = ambiguity.shared.shape[1]
    cells = n_shared * (n_shared + structure.n_fixed) + ambiguity.free.size
    step, parts = max(_CELLS_AT_ONCE // n_predictors // (cells + structure.n_coefficients), 1), []
    for first in range(0, len(lost), step):
        draws = slice(first, first + step)
        own = prior._replace(variances=prior.variances[draws])
        rows = slice(first * n_predictors, (first + step) * n_predictors)
        start = Parameters(fitted.coefficients[rows], fitted.covariance[rows])
        parts.append(
            _Gibbs(layout, ambiguity, quadratics, own, rng).run(start, lost[draws], sweeps)
        )
    drawn = Parameters.joined(parts)
    return drawn._replace(coefficients=mixed(mixing, drawn.coefficients))
