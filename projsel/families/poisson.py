"""The Poisson family."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from projsel.arrays import Bools, Floats
from projsel.families.base import Family, RowKernel, is_count


def _log(y: float, eta: float, _shape: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    return 2.0 * (mean - y * eta), mean + 1e-30, y - mean


class Poisson(Family):
    name = "poisson"
    kernels: ClassVar[dict[str, RowKernel]] = {"log": _log}
    support = "counts: whole numbers from 0 up"

    def allows(self, y: Floats, trials: Floats) -> Bools:
        return is_count(y)

    def variance(self, mean: Floats, dispersion: Any = None) -> Floats:
        return mean

    def deviance(self, y: Floats, eta: Floats, shape: Any = None) -> Floats:
        return 2 * (special.xlogy(y, y) - y * eta - y + self.mean(eta))

    def natural(self, eta: Floats, shape: Any = None) -> Floats:
        return eta

    def log_density(self, y: Floats, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return y * eta - self.mean(eta) - special.gammaln(y + 1)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return rng.poisson(np.minimum(self.mean(eta), 1e18)).astype(float)

    def distribution(self, pm: Any, eta: Any, dispersion: Any, trials: Any) -> tuple[Any, dict]:
        return pm.Poisson, {"mu": pm.math.exp(eta)}
