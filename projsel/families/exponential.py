"""The exponential family: a gamma whose shape is 1."""

from typing import Any

import numpy as np

from projsel.arrays import Floats
from projsel.families.base import Family
from projsel.families.gamma import Gamma


class Exponential(Gamma):
    name = "exponential"
    dispersion_name = None
    is_scaled = False

    noise = Family.noise
    project_dispersion = Family.project_dispersion  # type: ignore[assignment]

    def variance(self, mean: Floats, dispersion: Any = None) -> Floats:
        return mean**2

    def log_density(self, y: Floats, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return super().log_density(y, eta, 1.0, trials)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any, trials: Any) -> Floats:
        return super().sample(rng, eta, 1.0, trials)

    def distribution(self, pm: Any, eta: Any, dispersion: Any, trials: Any) -> tuple[Any, dict]:
        return super().distribution(pm, eta, 1.0, trials)
