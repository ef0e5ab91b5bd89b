"""A submodel's projection as one linear smoother of the draws, for taking rows out of it."""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.projection import Projector, Targets
from projsel.projection.divergences import TargetFits, by_predictor

NOISELESS = 1e-6
"""The least misfit, as a share of the group variance; below it 1 - h would be rounding error."""

_DRAWS_AVERAGED = 20


class Smoother(NamedTuple):
    """The weights and covariances of H = C(C'WC + P)⁻¹C'W, averaged over some fits."""

    weights: Floats
    covariance: Floats  # not relative to the misfit
    misfit: float
    tangents: Floats  # W at the targets: how hard a small change in a target pulls on its fit

    @classmethod
    def of(cls, projector: Projector, fits: TargetFits, targets: Targets) -> "Smoother":
        """Return the smoother of a family with one linear predictor."""
        weights = tangents = projector.design.observations.prior_weights
        if not projector.family.is_linear:
            some = slice(None, None, max(len(fits.linpred) // _DRAWS_AVERAGED, 1))
            own = type(fits)._make(field[some] for field in fits)
            divergence, theirs = projector.divergence, targets.take(some)
            weights = divergence.smoothing_weights(own, theirs).mean(axis=0)
            at_targets = divergence.smoothing_weights(own._replace(linpred=theirs.linpred), theirs)
            tangents = at_targets.mean(axis=0)
        return cls.with_weights(fits, weights, tangents)

    @classmethod
    def with_weights(cls, fits: TargetFits, weights: Floats, tangents: Floats) -> "Smoother":
        """Return a smoother at the fits' covariances, which their linear predictors share."""
        scales = fits.dispersion[:, None, None, None]
        covariance = np.mean(scales * by_predictor(fits)[0].covariance, axis=0)
        return cls(as_floats(weights), covariance, float(scales.mean()), tangents)

    @property
    def least_misfit(self) -> float:
        return float(NOISELESS * self.covariance.max(initial=0.0) * self.weights.mean()) or 1e-300

    @property
    def relative_covariance(self) -> Floats:
        return self.covariance / max(self.misfit, self.least_misfit)
