"""Local cores: a pool of threads for kernels that release the GIL."""

import numbers
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from projsel.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Worker threads start with an empty context, so work inside a worker never fans out again.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class _SingleThreadedBlas:
    """Counts its users, since the limit is process-wide and calls may overlap."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


single_threaded_blas = _SingleThreadedBlas()


def count_workers(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``: ``None`` and -1 mean every core, -2 all but one, and so on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return cores or 1
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of cores, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max((cores or 1) + 1 + int(n_jobs), 1)


@contextmanager
def local_cores(n_jobs: int | None) -> Iterator[None]:
    """Let ``map_threads`` use this many cores, and keep BLAS to one thread meanwhile."""
    workers = count_workers(n_jobs)
    pool = ThreadPoolExecutor(workers, "projsel") if workers > 1 else None
    token = _pool.set(pool)
    try:
        with single_threaded_blas:
            yield
    finally:
        _pool.reset(token)
        if pool:
            pool.shutdown(wait=True, cancel_futures=True)


def stop_if_abandoned() -> None:
    """In a worker thread, give up once the caller has failed or been interrupted."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise KeyboardInterrupt


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], *, threaded: bool = True
) -> list[Result]:
    """Apply a function to each item, on the cores that ``local_cores`` allows."""
    pool = _pool.get()
    if pool is None or not threaded or len(items) < 2:
        results = []
        for item in items:
            stop_if_abandoned()
            results.append(function(item))
        return results

    abandoned = threading.Event()

    def run(item: Item) -> Result:
        _abandoned.set(abandoned)
        stop_if_abandoned()
        return function(item)

    try:
        return list(pool.map(run, items))
    finally:
        abandoned.set()
