"""One chain of nutpie's NUTS on a compiled density, without the GIL.

nutpie has no public way to sample a C function, so this module, and no other, uses what is not
public: ``CompiledPyMCModel`` with its two callbacks, and the Arrow form of the raw trace.
pyproject.toml bounds nutpie's version for that reason.
"""

import ctypes
from dataclasses import fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from projsel.arrays import Floats, Ints
from projsel.reference_models.compat import arviz
from projsel.reference_models.native import DOUBLES, Pointer, pack, pointer_to
from projsel.runtime.jit import callback
from projsel.runtime.progress import Advance
from projsel.runtime.threads import SECONDS_BETWEEN_CHECKS, stop_if_abandoned

STATISTICS = ("diverging", "energy", "depth", "n_steps", "step_size")
NOT_FINITE = 4  # the code by which a density says that a point is out of bounds
DENSITY_IN_C = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


class Chain(NamedTuple):
    """The draws after tuning."""

    points: Floats  # (draws, size)
    statistics: dict[str, NDArray]  # each (draws,)


def density_signature(data: types.CPointer) -> Any:
    """Return the type of ``density(size, point, gradient, value, data)``, which returns a code."""
    return types.int64(types.int64, DOUBLES, DOUBLES, DOUBLES, data)


class _Store(NamedTuple):
    """Where draws go, so that nutpie holds neither those of tuning nor those thinned out."""

    iterations: Ints  # how many so far, in its one entry
    points: Floats
    tune: int
    thinning: int


def _keep(
    size: int,
    _n_returned: int,
    point: Pointer[float],
    returned: Pointer[float],
    stores: Pointer[_Store],
) -> int:
    """Take the point of an iteration. The store lies just before the density's data."""
    store = stores[-1]
    returned[0] = store.iterations[0]
    draw = (store.iterations[0] - store.tune) // store.thinning
    store.iterations[0] += 1
    if 0 <= draw < store.points.shape[0]:
        for index in range(size):
            store.points[draw, index] = point[index]
    return 0


@cache
def _compiled_keep(stores: types.CPointer) -> CFunc:
    return callback(types.int64(types.int64, types.int64, DOUBLES, DOUBLES, stores), _keep)


def _as_nutpie_model(density: CFunc, data: Ints, store: _Store, initial: Floats) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    unused: dict[str, Any] = dict.fromkeys(each.name for each in fields(CompiledPyMCModel))
    used = {
        "compiled_logp_func": density,
        "compiled_expand_func": _compiled_keep(pointer_to(store)),
        "initial_point_func": lambda _seed: initial,
        "user_data": np.concatenate([pack([store]), data])[-len(data) :],
        "n_expanded": 1,
        "shape_info": (["iteration"], [slice(0, 1)], [(1,)]),
        "_n_dim": store.points.shape[1],
    }
    return CompiledPyMCModel(**unused | used)


def run_chain(
    density: CFunc,
    data: Ints,
    initial: Floats,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    seed: int,
    thinning: int = 1,
    advance: Advance | None = None,
) -> Chain:
    """Sample a callback of ``density_signature``, which reads the packed ``data``.

    Each draw is the last of ``thinning`` iterations, and is divergent if any of them was.
    """
    arviz()  # before nutpie imports it, with its notice
    import nutpie

    store = _Store(np.zeros(1, np.int64), np.empty((draws, len(initial))), tune, thinning)
    running = nutpie.sample(
        _as_nutpie_model(density, data, store, initial),
        draws=draws * thinning,
        tune=tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=target_accept,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,  # the blocking call turns Ctrl-C into a short trace
    )
    trace, n_shown = None, 0
    try:
        while trace is None:
            try:
                trace = running.wait(timeout=SECONDS_BETWEEN_CHECKS)
            except TimeoutError:
                stop_if_abandoned()
            if advance:
                count = int(store.iterations[0])
                n_done = min(count, tune) + max(count - tune, 0) // thinning
                advance(n_done - n_shown)
                n_shown = n_done
    except BaseException:
        running.cancel()
        raise
    (iterations,), (batch,) = trace.get_arrow_trace()
    if not np.array_equal(_column(iterations, "iteration"), np.arange(tune + draws * thinning)):
        raise RuntimeError(f"nutpie {nutpie.__version__} did not hand over each draw once.")
    each = {name: _column(batch, name)[tune:].reshape(draws, thinning) for name in STATISTICS}
    statistics = {name: values[:, -1] for name, values in each.items()}
    statistics["diverging"] = each["diverging"].max(axis=1)
    return Chain(store.points, statistics)


def _column(batch: Any, name: str) -> NDArray:
    import pyarrow

    column = pyarrow.array(batch.column(name))
    column = column.flatten() if hasattr(column, "flatten") else column
    return np.asarray(column.to_numpy(zero_copy_only=False))
