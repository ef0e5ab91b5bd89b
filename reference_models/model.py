"""The reference model that users hold."""

from dataclasses import dataclass
from typing import Any

from projsel.archive import Saveable
from projsel.design import build_design
from projsel.display import Displayed
from projsel.families import Family
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.record import Reference


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceModel(Displayed, Saveable):
    """A big model's posterior, and the terms that its submodels may use."""

    _reference: Reference

    @property
    def terms(self) -> list[str]:
        """The labels of the candidate terms."""
        return self._reference.design.labels

    @classmethod
    def from_draws(
        cls,
        formula: str,
        data: Any,
        family: str | Family,
        linpred: Any,
        dispersion: Any = None,
        *,
        link: str | None = None,
        weights: Any = None,
        trials: Any = None,
        missing: str = "error",
    ) -> "ReferenceModel":
        """Make a reference from any model's draws."""
        design = build_design(
            formula, data, family, link=link, weights=weights, trials=trials, missing=missing
        )
        return cls(reference_from_draws(design, linpred, dispersion, "from_draws"))
