"""What the command line needs to know of the results that users hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # so that the command line can refuse bad input before it loads them
    from projsel.api.projection import Projection
    from projsel.api.reference_model import ReferenceModel
    from projsel.api.selection import Selection
    from projsel.design import Design


def design_of(result: ReferenceModel | Selection | Projection) -> Design:
    """Return the reference's design."""
    return result._reference.design


def prior_name_of(result: ReferenceModel | Selection) -> str | None:
    """Return ``"normal"`` or ``"horseshoe"``, for a reference that ``fit_reference`` sampled."""
    return result._reference.settings.get("prior", {}).get("coefficients")


def is_same_model(first: ReferenceModel, second: ReferenceModel) -> bool:
    """Say whether two references have one formula, family, prior and data."""

    def described(model: ReferenceModel) -> tuple[object, ...]:
        design = design_of(model)
        return (
            design.formula_of(design.labels),
            (design.family.name, design.family.link),
            (design.response.weights, design.response.trials, design.response.levels),
            (model._reference.source, model._reference.settings.get("prior")),
            design.data.to_dict("list"),
        )

    return described(first) == described(second)
