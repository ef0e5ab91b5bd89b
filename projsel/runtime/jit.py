"""One way to compile every kernel, and to keep Ctrl-C out of numba.

A signal's handler runs in the next Python code of the main thread, and raises there. numba runs
Python code in two places that cannot pass an exception on.

- To hand an array or a named tuple back, it unpickles the class (``numba_unpickle``), and uses the
  result unchecked. An interrupt there becomes a ValueError, a SystemError or a segmentation fault.
  So a ``kernel`` returns only numbers, and writes anything else into arrays that it is given.
- To compile code or load it from the cache, LLVM calls back through ctypes, which drops exceptions
  and goes on without the machine code. So both are done on another thread.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from projsel.runtime.caches import spare_folder
from projsel.runtime.linking import CallbackCompiler, link_separately
from projsel.runtime.threads import away_from_signals

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise; the flags that assume no NaN or infinity stay off.
ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _cached_if_possible(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Keep the code where numba would, or else in the spare folder, or else nowhere."""
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # numba found no folder that it can write to
        spare = spare_folder()
    if spare is None:
        return decorator(cache=False)(function)
    settings: Any = numba.config
    before = settings.CACHE_DIR
    settings.CACHE_DIR = str(spare / "numba")
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # the source is not a file
        return decorator(cache=False)(function)
    finally:
        settings.CACHE_DIR = before


def _jit(function: Function, **options: bool) -> Function:
    # Kernels are never passed as values, so a C wrapper would only cost compile time.
    decorator = partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **ARITHMETIC, **options)
    dispatcher = _cached_if_possible(decorator, function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        link_separately(dispatcher)
        dispatcher.compile = partial(away_from_signals, dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL.

    It must return nothing, a number, or a plain tuple of numbers.
    """
    return _jit(function)


def subroutine(function: Function) -> Function:
    """Make a kernel that only compiled code may call. It may return arrays, and compiles sooner."""
    return _jit(function, no_cpython_wrapper=True)


def allocator(function: Function) -> Function:
    """Mark a function that makes arrays for a kernel to fill, and returns them.

    Python runs it as it stands, and compiled code runs a compiled copy.
    """
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **ARITHMETIC)(function))


def callback(signature: Any, function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function now, as a ``numba.cfunc`` that kernels call by its ``address``."""
    options = {"error_model": "numpy", "pipeline_class": CallbackCompiler, **options}
    decorator = partial(numba.cfunc, signature, **options)
    return away_from_signals(_cached_if_possible, decorator, function)
