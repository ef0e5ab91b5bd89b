"""Reference models. Only this package imports PyMC or Bambi, and only when called."""

from projsel.reference_models.model import ReferenceModel
from projsel.reference_models.record import Reference

__all__ = ["Reference", "ReferenceModel"]
