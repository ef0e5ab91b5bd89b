"""Local cores: a pool of threads for kernels that release the GIL."""

import numbers
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from projsel.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS_BETWEEN_CHECKS = 0.1  # for Ctrl-C; a person takes that for at once

# Worker threads start with an empty context, so work inside a worker never fans out again.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class _SingleThreadedBlas:
    """Keeps BLAS to one thread while any call is inside, however calls nest or overlap.

    A limit holds for the calling thread in some libraries, and for the whole process in others,
    where threadpoolctl also lets only the thread that took it change it. So each thread takes and
    leaves a limit of its own. Around them all lies one more, from the first call in to the last
    call out, which is set and lifted by short-lived threads: those reach only the process-wide
    libraries, and own nothing afterwards.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_threads = 0
        self._outer: Any = None
        self._own = threading.local()

    def __enter__(self) -> None:
        own = self._own
        if not getattr(own, "depth", 0):
            with self._lock:
                if not self._n_threads and _has_several_threads():
                    self._outer = _on_a_passing_thread(_limit)
                own.limiter = _limit().__enter__()
                self._n_threads += 1
        own.depth = getattr(own, "depth", 0) + 1

    def __exit__(self, *_: object) -> None:
        own = self._own
        own.depth -= 1
        if own.depth:
            return
        with self._lock:
            own.limiter.__exit__(None, None, None)
            self._n_threads -= 1
            if not self._n_threads and (outer := self._outer):
                self._outer = None
                _on_a_passing_thread(outer.restore_original_limits)


def _on_a_passing_thread(function: Callable[[], Result]) -> Result:
    results: list[Result] = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]


def _limit() -> Any:
    return _controller().limit(limits=1)


def _has_several_threads() -> bool:
    return any(library.num_threads != 1 for library in _controller().lib_controllers)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    # It lists the libraries in a ctypes callback, which would drop an interrupt.
    return away_from_signals(ThreadpoolController).select(user_api="blas")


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
    with single_threaded_blas:
        # The pool's threads take a limit for good, since they end before ours does.
        pool = ThreadPoolExecutor(workers, "projsel", _limit) if workers > 1 else None
        token = _pool.set(pool)
        try:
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


def _awaited(future: Future[Result]) -> Result:
    """Wait in spells, since an endless wait misses a signal that comes just as it begins."""
    while not wait([future], SECONDS_BETWEEN_CHECKS).done:
        pass
    return future.result()


def away_from_signals(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function off the main thread, which alone runs the handlers of signals.

    An interrupt reaches the caller once the function has ended, or has come to a nested call of
    this one or of ``stop_if_abandoned``.
    """
    if threading.current_thread() is not threading.main_thread():
        stop_if_abandoned()
        return function(*arguments)
    abandoned = threading.Event()
    with ThreadPoolExecutor(1, "projsel", _abandoned.set, (abandoned,)) as pool:
        try:
            return _awaited(pool.submit(function, *arguments))
        finally:
            abandoned.set()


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
        futures = [pool.submit(run, item) for item in items]
        return [_awaited(future) for future in futures]
    finally:
        abandoned.set()
