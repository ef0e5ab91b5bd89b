"""Projection-predictive selection for multilevel and additive models, and inference after it."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from projsel._version import __version__

if TYPE_CHECKING:
    from projsel.errors import InputError, ProjselWarning
    from projsel.families.latent import Latent
    from projsel.inference import selectors
    from projsel.inference.bootstrap import BootstrapResult, mixed_bootstrap
    from projsel.inference.confidence import ConfidenceResult, confidence_distribution
    from projsel.inference.post_caic import PostCaicResult, post_caic
    from projsel.inference.result import InferenceResult
    from projsel.inference.selective import SelectiveResult, selective_inference
    from projsel.mixed import MixedFit, fit_mixed
    from projsel.projecting import project
    from projsel.reference_models import ReferenceModel
    from projsel.reference_models.fit import fit_reference
    from projsel.reference_models.prior import Prior
    from projsel.search.fold_fits import Folds, fit_folds
    from projsel.selecting import select
    from projsel.selection import Selection
    from projsel.storage import load
    from projsel.submodel import Projection

# Names load on first use, so that `import projsel` and `projsel --help` are instant.
_HOMES = {
    "InputError": "errors",
    "ProjselWarning": "errors",
    "Latent": "families.latent",
    "selectors": "inference",
    "BootstrapResult": "inference.bootstrap",
    "mixed_bootstrap": "inference.bootstrap",
    "ConfidenceResult": "inference.confidence",
    "confidence_distribution": "inference.confidence",
    "PostCaicResult": "inference.post_caic",
    "post_caic": "inference.post_caic",
    "InferenceResult": "inference.result",
    "SelectiveResult": "inference.selective",
    "selective_inference": "inference.selective",
    "MixedFit": "mixed",
    "fit_mixed": "mixed",
    "ReferenceModel": "reference_models",
    "fit_reference": "reference_models.fit",
    "Prior": "reference_models.prior",
    "Folds": "search.fold_fits",
    "fit_folds": "search.fold_fits",
    "select": "selecting",
    "Selection": "selection",
    "load": "storage",
    "Projection": "submodel",
    "project": "projecting",
}

__all__ = [
    "BootstrapResult",
    "ConfidenceResult",
    "Folds",
    "InferenceResult",
    "InputError",
    "Latent",
    "MixedFit",
    "PostCaicResult",
    "Prior",
    "Projection",
    "ProjselWarning",
    "ReferenceModel",
    "Selection",
    "SelectiveResult",
    "__version__",
    "confidence_distribution",
    "fit_folds",
    "fit_mixed",
    "fit_reference",
    "load",
    "mixed_bootstrap",
    "post_caic",
    "project",
    "select",
    "selective_inference",
    "selectors",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'projsel' has no attribute {name!r}")
    home = _import_module(f"projsel.{_HOMES[name]}")
    return getattr(home, name, None) or _import_module(f"{home.__name__}.{name}")


def __dir__() -> list[str]:
    return list(__all__)
