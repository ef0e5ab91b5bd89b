"""The error and the warning that projsel raises, and checks of common options."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """The formula, data, options or file cannot be used; the message says why and what to do."""


class ProjselWarning(UserWarning):
    """A result was computed, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a ``ProjselWarning`` that points at the caller's line, however deep we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "projsel":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ProjselWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote and join items, cutting a long list short."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known name, or lists them."""
    by_folded = {candidate.casefold().strip(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold().strip(), by_folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), 20)}."


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. Choose from {listing(choices, 20)}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: object) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
