"""What the rest of projsel knows of a reference model: its design and its draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from projsel.arrays import Floats
from projsel.design import Design
from projsel.mixed import Estimates
from projsel.reference_models.prior import ChosenPrior
from projsel.storage.records import Record


@dataclass(frozen=True, eq=False)
class SamplerDiagnostics(Record):
    """How well MCMC went; R-hat and ESS are the worst over predictions and dispersion."""

    n_divergences: int
    max_r_hat: float
    min_ess: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Reference(Record):
    """A design with posterior draws, chain after chain.

    Given a draw's ``fixed_prior_sd`` and the covariances and smooth scales in ``parameters``,
    all coefficients are normal a priori. The entries are for the ``prior_columns``, such as
    the intercept of centred predictors, in the units of the coefficients that they stand for.
    With several linear predictors, those two and ``horseshoe`` have one row for each predictor of
    each draw.
    """

    design: Design
    linpred: Floats  # (draws, rows, *family.predictor_shape), offsets included
    dispersion: Floats | None  # (draws, *family.dispersion_shape)
    n_chains: int = 1
    source: str = "from_draws"
    parameters: Estimates | None = None
    fixed_prior_sd: Floats | None = None  # (draws, parameters.fixed_names), on the data's scale
    prior_centre: float | Floats = 0.0  # the prior mean of that intercept, or of each
    diagnostics: SamplerDiagnostics | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # plain values, for reports
    sample_statistics: dict[str, Any] = field(default_factory=dict)  # each (chain, draw)
    # Draws of global_scale, slab_variance and local_scale (draws, shrunk columns), if it was used.
    horseshoe: dict[str, Floats] = field(default_factory=dict)

    @property
    def n_draws(self) -> int:
        return len(self.linpred)

    @property
    def prior(self) -> ChosenPrior:
        """The prior of a reference that ``fit_reference`` sampled."""
        return ChosenPrior(**{"exchangeable": False} | self.settings["prior"])

    def dispersion_of(self, draws: Any = slice(None)) -> Floats | None:
        """Return the dispersion of the given draws, if the family has one."""
        return None if self.dispersion is None else np.asarray(self.dispersion[draws])
