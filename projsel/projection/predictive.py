"""The predictive distribution that draws of a linear predictor imply."""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.families import Family, Observations
from projsel.families.latent import Latent


class Predictive(NamedTuple):
    """Draws of the linear predictor and dispersion; methods return (draws, rows).

    ``draws`` names the reference draws that they stand for, whose parameters a latent family uses.
    """

    family: Family
    linpred: Floats
    dispersion: Floats | None
    draws: Ints
    rows: Observations | None = None  # with the trials and columns that a latent family reads

    @property
    def _dispersion(self) -> Floats | None:
        """With an axis for the rows, unless it differs from row to row already."""
        if self.dispersion is None or self.dispersion.ndim > 1 + len(self.family.dispersion_shape):
            return self.dispersion
        return self.dispersion[:, None]

    @property
    def has_mean(self) -> bool:
        return not isinstance(self.family, Latent) or bool(self.family.functions.get("mean"))

    def mean(self) -> Floats:
        """Return the mean of one trial."""
        if isinstance(self.family, Latent):
            return self.family.evaluate("mean", self.draws, self.linpred, observed=self.rows)
        return self.family.expected(self.linpred, self._dispersion)

    def probabilities(self) -> Floats:
        """Return the chance of each category, as (draws, rows, categories)."""
        return self.family.probabilities(self.linpred, self._dispersion)

    def log_likelihood(self, observed: Observations) -> Floats:
        """Return the log density of one copy of each row, or its log chance if it is censored."""
        if isinstance(self.family, Latent):
            arguments = observed.y, self.linpred
            return self.family.evaluate("log_likelihood", self.draws, *arguments, observed=observed)
        return self.family.log_likelihood(observed, self.linpred, self._dispersion)

    def sample(self, rng: np.random.Generator, trials: Floats) -> Floats:
        """Draw one response for each draw and row."""
        if isinstance(self.family, Latent):
            return self.family.evaluate("sample", self.draws, rng, self.linpred, observed=self.rows)
        return self.family.sample(rng, self.linpred, self._dispersion, trials)


def log_sum_exp(values: Floats, axis: int = 0) -> Floats:
    """Return ``log(sum(exp(values)))``; several times faster than SciPy's on small arrays."""
    peak = np.maximum(values.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis)
