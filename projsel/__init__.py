"""Projection-predictive selection for multilevel and additive models, and inference after it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from projsel._version import __version__

if TYPE_CHECKING:
    from projsel.errors import InputError, ProjselWarning
    from projsel.mixed import MixedFit, fit_mixed

# Names load on first use, so that `import projsel` and `projsel --help` are instant.
_HOMES = {
    "InputError": "errors",
    "ProjselWarning": "errors",
    "MixedFit": "mixed",
    "fit_mixed": "mixed",
}

__all__ = [
    "InputError",
    "MixedFit",
    "ProjselWarning",
    "__version__",
    "fit_mixed",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'projsel' has no attribute {name!r}")
    return getattr(import_module(f"projsel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
