"""The negative binomial family; with dispersion alpha, the variance is mean + mean² / alpha."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root

from projsel.arrays import Bools, Floats
from projsel.families.base import Family, RowKernel, is_count

# E[ψ(y + a) - ψ(a)] = ∫ exp(-at) (1 - E exp(-ty)) / (1 - exp(-t)) dt. The second factor does not
# depend on a or on the submodel, so it is tabulated once a draw, on a grid that is even in log t.
_STEP = 0.4
_NODES = np.exp(np.arange(-32, 11, _STEP))
_LOG_ALPHA_RANGE = (np.log(1e-3), np.log(1e5))


def _log(y: float, eta: float, alpha: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    share = alpha / (alpha + mean)
    loss = 2.0 * ((y + alpha) * math.log1p(mean / alpha) - y * eta)
    return loss, mean * share + 1e-30, (y - mean) * share


class NegativeBinomial(Family):
    name = "negative_binomial"
    aliases = ("negbinomial", "negbin", "nb")
    kernels: ClassVar[dict[str, RowKernel]] = {"log": _log}
    support = "counts: whole numbers from 0 up"
    dispersion_name = "alpha"

    def allows(self, y: Floats, trials: Floats) -> Bools:
        return is_count(y)

    def variance(self, mean: Floats, dispersion: Any = None) -> Floats:
        return mean + mean**2 / dispersion

    def deviance(self, y: Floats, eta: Floats, shape: Any = None) -> Floats:
        spread = np.log1p(self.mean(eta) / shape) - np.log1p(y / shape)
        return 2 * (special.xlogy(y, y) - y * eta + (y + shape) * spread)

    def natural(self, eta: Floats, shape: Any = None) -> Floats:
        return eta - np.log1p(self.mean(eta) / shape)

    def log_density(self, y: Floats, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        ways = -special.betaln(y + 1, dispersion) - np.log(y + dispersion)
        spread = np.log1p(self.mean(eta) / dispersion)
        return ways + y * (eta - np.log(dispersion)) - (y + dispersion) * spread

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        rate = rng.gamma(dispersion, self.mean(eta) / dispersion)
        return rng.poisson(np.minimum(rate, 1e18)).astype(float)

    def distribution(self, pm: Any, eta: Any, dispersion: Any, trials: Any) -> tuple[Any, dict]:
        return pm.NegativeBinomial, {"mu": pm.math.exp(eta), "alpha": dispersion}

    def noise(self, mean: Floats, dispersion: Floats | None, weights: Floats) -> Floats:
        assert dispersion is not None
        decay, shares = -np.expm1(-_NODES), weights / weights.sum()
        table = np.empty((len(mean), len(_NODES)))
        for row, draw, alpha in zip(table, mean, dispersion, strict=True):
            row[:] = -np.expm1(-alpha * np.log1p(np.outer(decay / alpha, draw))) @ shares
        return table * _NODES * _STEP / decay

    def divergence(self, misfit: Floats, noise: Floats) -> Floats:
        # As for a scaled family whose expected unit deviance is 1: alpha adapts to the misfit.
        return 0.5 * np.log1p(misfit)

    def project_dispersion(
        self, misfit: Floats, noise: Floats, mean: Floats, eta: Floats, weights: Floats
    ) -> Floats:
        fitted, shares = self.mean(eta), weights / weights.sum()

        def slope(log_alpha: Floats, draws: Any) -> Floats:
            """The derivative of the expected log-likelihood, scaled to stay of order 1."""
            alpha, own = np.exp(log_alpha)[:, None], fitted[draws]
            digammas = (noise[draws] * np.exp(-alpha * _NODES)).sum(axis=1)
            rest = ((own - mean[draws]) / (alpha + own) - np.log1p(own / alpha)) @ shares
            return (digammas + rest) * alpha[:, 0]

        lower, upper = (np.full(len(mean), bound) for bound in _LOG_ALPHA_RANGE)
        tolerances = {"xatol": 1e-7}
        root = find_root(slope, (lower, upper), args=(np.arange(len(mean)),), tolerances=tolerances)
        return np.exp(np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, upper, lower)))
