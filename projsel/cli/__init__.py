"""The ``projsel`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from projsel.cli.arguments import build_parser
from projsel.errors import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            import_module(f"projsel.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        print("projsel: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return FAILED
    except Exception as error:
        if options.debug:
            raise
        known = isinstance(error, InputError | OSError)
        cause = str(error) if known else f"{type(error).__name__}: {error} (--debug shows where)"
        cause = cause.replace('missing="drop"', "--missing drop")
        print(f"projsel: error: {cause}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    return 0
