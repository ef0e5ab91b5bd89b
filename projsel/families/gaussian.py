"""The Gaussian family; its dispersion is sigma."""

from typing import Any, ClassVar

import numpy as np

from projsel.arrays import Bools, Floats
from projsel.families.base import Family, RowKernel


def _identity(y: float, eta: float, _shape: float) -> tuple[float, float, float]:
    return (y - eta) ** 2, 1.0, y - eta


class Gaussian(Family):
    name = "gaussian"
    aliases = ("normal",)
    kernels: ClassVar[dict[str, RowKernel]] = {"identity": _identity}
    support = "numbers"
    dispersion_name = "sigma"
    is_linear = True
    is_scaled = True
    mean_range = (-np.inf, np.inf)

    def start(self, y: Floats) -> Floats:
        return y

    def allows(self, y: Floats, trials: Floats) -> Bools:
        return np.isfinite(y)

    def variance(self, mean: Floats, dispersion: Any = None) -> Floats:
        return np.ones_like(mean) * dispersion**2

    def deviance(self, y: Floats, eta: Floats, shape: Any = None) -> Floats:
        return (y - eta) ** 2

    def natural(self, eta: Floats, shape: Any = None) -> Floats:
        return eta

    def log_density(self, y: Floats, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return -0.5 * ((y - eta) / dispersion) ** 2 - np.log(np.sqrt(2 * np.pi) * dispersion)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return rng.normal(eta, dispersion)

    def distribution(self, pm: Any, eta: Any, dispersion: Any, trials: Any) -> tuple[Any, dict]:
        return pm.Normal, {"mu": eta, "sigma": dispersion}

    def noise(self, mean: Floats, dispersion: Floats | None, weights: Floats) -> Floats:
        assert dispersion is not None
        return dispersion[:, None] ** 2

    def project_dispersion(
        self, misfit: Floats, noise: Floats, mean: Floats, eta: Floats, weights: Floats
    ) -> Floats:
        return np.sqrt(noise[:, 0] + misfit)
