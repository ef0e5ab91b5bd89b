"""A submodel's dispersion without each level.

The dispersion takes up the misfit φ, and a level that a submodel fits badly would otherwise widen
its own predictions. With Sⱼ the level's weighted squared residuals and dⱼ their degrees of freedom,

    φ₋ⱼ / φ = (1 - Sⱼ / ΣS) / (1 - dⱼ / Σd).

Where the dispersion only scales the deviance, it is projected again at that misfit. In the other
families its unconstrained parameters follow the misfit to first order.
"""

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.families import GeneralFamily
from projsel.projection import Projector, Targets
from projsel.projection.divergences import TargetFits

_STEP = 0.05  # of the misfit: about one level's share, and far above a solver's tolerance


def _share_of_the_others(by_level: Floats) -> Floats:
    total = by_level.sum(axis=-1, keepdims=True)
    return 1 - by_level / np.where(total > 0, total, 1.0)


def _misfit_ratios(squares: Floats, levels: Ints, degrees: Floats) -> Floats:
    """Return φ₋ⱼ / φ as (draws, levels); 1 if the other levels leave no degree of freedom."""
    by_level = np.array([np.bincount(levels, each) for each in squares], dtype=float)
    others = _share_of_the_others(degrees)
    is_estimable = degrees.sum() - degrees >= 1
    return np.where(is_estimable, _share_of_the_others(by_level) / others.clip(1e-300), 1.0)


def dispersion_by_level(
    projector: Projector,
    fits: TargetFits,
    targets: Targets,
    levels: Ints,
    degrees: Floats,
) -> Floats | None:
    """Return (draws, levels) and any axis of parameters. ``degrees`` are the residuals'."""
    family, divergence = projector.family, projector.divergence
    if (dispersion := projector.dispersion(fits, targets)) is None:
        return None
    at_fits, residuals = divergence.working(fits, targets), targets.linpred - fits.linpred
    # A score times a residual is a row's influence on a scale, also where the tails are not normal.
    squares, misfit = np.abs(at_fits.score * residuals), projector.misfit_of_new_rows(fits, targets)
    ratios = _misfit_ratios(squares, levels, degrees)

    def projected(misfit: Floats, noise: Floats, linpred: Floats) -> Floats:
        result = family.project_dispersion(misfit, noise, targets.mean, linpred, divergence.weights)
        assert result is not None
        return result

    if family.is_scaled:
        return projected(misfit * ratios.T, targets.noise, fits.linpred).T
    if isinstance(family, GeneralFamily):
        wider = family.widened(dispersion, _STEP * squares.sum(axis=1) / at_fits.weight.sum(axis=1))
    else:
        farther = fits.linpred - (np.sqrt(1 + _STEP) - 1) * residuals
        wider = projected((1 + _STEP) * misfit, targets.noise, farther)
    free = family.to_free(dispersion)[:, None]
    slope = (family.to_free(wider)[:, None] - free) / _STEP
    return np.asarray(family.from_free(free + slope * (ratios[..., None] - 1)))
