"""The negative binomial family; with dispersion alpha, the variance is mean + mean² / alpha."""

import math
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root

from projsel.arrays import Bools, Floats, Ints
from projsel.families.base import Dispersion, Family, RowKernel, Trials, is_count
from projsel.families.count_tables import NODES, digamma_table
from projsel.families.observations import Observations

_LOG_ALPHA_RANGE = (np.log(1e-3), np.log(1e5))


def _log(y: float, eta: float, alpha: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    share = alpha / (alpha + mean)
    # Both terms are positive. With y·η apart, a huge count would drown the loss in rounding error.
    loss = 2.0 * (y * math.log1p(alpha / (mean + 1e-300)) + alpha * math.log1p(mean / alpha))
    return loss, mean * share + 1e-30, (y - mean) * share


class NegativeBinomial(Family):
    name = "negative_binomial"
    aliases = ("negbinomial", "negbin", "nb", "nbinom2", "negbinomial2", "nb2")
    kernels: ClassVar[dict[str, RowKernel]] = {"log": _log}
    support = "counts: whole numbers from 0 up"
    dispersion_name = "alpha"
    scales: ClassVar[dict[str, tuple[str, str | None]]] = {"log": ("log rate", "rate ratio")}

    def open_ends(self, observed: Observations) -> tuple[Bools, Bools]:
        return observed.y == 0, np.zeros(len(observed.y), dtype=bool)

    def allows(self, y: Floats, trials: Floats) -> Bools:
        return is_count(y)

    def variance(self, mean: Floats, dispersion: Dispersion = None) -> Floats:
        return mean + mean**2 / dispersion

    def deviance(self, y: Floats, eta: Floats, shape: Dispersion = None) -> Floats:
        spread = np.log1p(self.mean(eta) / shape) - np.log1p(y / shape)
        return 2 * (special.xlogy(y, y) - y * eta + (y + shape) * spread)

    def natural(self, eta: Floats, shape: Dispersion = None) -> Floats:
        return eta - np.log1p(self.mean(eta) / shape)

    def log_density(self, y: Floats, eta: Floats, dispersion: Dispersion, trials: Trials) -> Floats:
        ways = -special.betaln(y + 1, dispersion) - np.log(y + dispersion)
        spread = np.log1p(self.mean(eta) / dispersion)
        return ways + y * (eta - np.log(dispersion)) - (y + dispersion) * spread

    def sample(
        self, rng: np.random.Generator, eta: Floats, dispersion: Dispersion, trials: Trials
    ) -> Floats:
        rate = rng.gamma(dispersion, self.mean(eta) / dispersion)
        return rng.poisson(np.minimum(rate, 1e18)).astype(float)

    def distribution(
        self, pm: ModuleType, eta: Any, dispersion: Dispersion, trials: Trials
    ) -> tuple[Any, dict]:
        return pm.NegativeBinomial, {"mu": pm.math.exp(eta), "alpha": dispersion}

    def noise(self, mean: Floats, dispersion: Floats | None, weights: Floats) -> Floats:
        assert dispersion is not None
        return digamma_table(self.linpred(mean), dispersion, weights / weights.sum())

    def divergence(self, misfit: Floats, noise: Floats) -> Floats:
        # As for a scaled family whose expected unit deviance is 1: alpha adapts to the misfit.
        return 0.5 * np.log1p(misfit)

    def project_dispersion(
        self, misfit: Floats, noise: Floats, mean: Floats, eta: Floats, weights: Floats
    ) -> Floats:
        fitted, shares = self.mean(eta), weights / weights.sum()

        def slope(log_alpha: Floats, draws: Ints) -> Floats:
            """The derivative of the expected log-likelihood, scaled to stay of order 1."""
            alpha, own = np.exp(log_alpha)[:, None], fitted[draws]
            digammas = (noise[draws] * np.exp(-alpha * NODES)).sum(axis=1)
            rest = ((own - mean[draws]) / (alpha + own) - np.log1p(own / alpha)) @ shares
            return (digammas + rest) * alpha[:, 0]

        lower, upper = (np.full(len(mean), bound) for bound in _LOG_ALPHA_RANGE)
        tolerances = {"xatol": 1e-7}
        root = find_root(slope, (lower, upper), args=(np.arange(len(mean)),), tolerances=tolerances)
        return np.exp(np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, upper, lower)))
