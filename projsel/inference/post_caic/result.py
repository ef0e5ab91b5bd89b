"""The result of ``post_caic``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from projsel.arrays import Floats
from projsel.inference.result import INTERVAL_COLUMNS, InferenceResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PostCaicResult(InferenceResult):
    """Intervals that allow for selection by cAIC.

    The naive interval uses the first-order MSE. For targets with a group effect, ``summary`` also
    has ``naive2_lower`` and ``naive2_upper``, from the second-order one.

    Attributes
    ----------
    criteria
        Each candidate's cAIC and its penalty, the best first.
    """

    criteria: pd.DataFrame
    _targets: pd.DataFrame  # estimate, g1, g2, g3, df
    _loadings: Floats  # (targets, coefficients)
    _errors: Floats  # (samples, coefficients), given the selection
    _noise: Floats  # (samples,), for the group effects

    def _headline(self) -> str:
        return f"Post-cAIC inference, with {100 * self.level:g}% intervals"

    def _table(self, level: float) -> pd.DataFrame:
        estimate, g1, g2, g3 = (self._targets[name] for name in ("estimate", "g1", "g2", "g3"))
        # The limit law takes the variances as known; these two factors allow for estimating them.
        student = stdtrit(self._targets["df"].to_numpy(), 0.5 + level / 2) / ndtri(0.5 + level / 2)
        pairs = zip(self._loadings * student[:, None], np.sqrt(g1 + 2 * g3), strict=True)
        half = np.array(
            [np.quantile(np.abs(self._errors @ d + sd * self._noise), level) for d, sd in pairs]
        )
        first, second = (ndtri(0.5 + level / 2) * np.sqrt(g1 + g2 + k * g3) for k in (0, 2))
        values = (estimate, estimate - half, estimate + half, estimate - first, estimate + first)
        table = pd.DataFrame(dict(zip(INTERVAL_COLUMNS, values, strict=True)))
        if g3.any():
            return table.assign(naive2_lower=estimate - second, naive2_upper=estimate + second)
        return table
