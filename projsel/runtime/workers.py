"""Spread independent tasks over local threads, an executor or a Dask client."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from projsel.errors import InputError, check_count
from projsel.runtime.progress import Advance
from projsel.runtime.threads import count_workers, local_cores, map_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BATCHES = 32  # each batch sent to an executor carries a copy of the function's data


def resolve_seed(seed: int | np.random.Generator | None) -> int:
    """Return a whole number that reproduces the run, drawing one if none was given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)


def _run_batch(function: Callable[[Any], Any] | bytes, items: Sequence[Any]) -> list[Any]:
    call = pickle.loads(function) if isinstance(function, bytes) else function
    with local_cores(1):
        return [call(item) for item in items]


@dataclass(frozen=True)
class Workers:
    """Where tasks run. Tasks must carry their own seeds, so results never depend on it."""

    n_jobs: int | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        count_workers(self.n_jobs)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {type(self.executor).__name__}."
            )

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        advance: Advance = lambda steps=1: None,
    ) -> list[Result]:
        """Apply a function to each item, keeping their order. Closures are allowed."""
        if self.executor is not None:
            return self._map_remotely(function, items, advance)

        def run(item: Item) -> Result:
            result = function(item)
            advance()
            return result

        with local_cores(self.n_jobs):
            return map_threads(run, items)

    def _map_remotely(
        self, function: Callable[[Item], Result], items: Sequence[Item], advance: Advance
    ) -> list[Result]:
        import cloudpickle

        is_dask = hasattr(self.executor, "get_executor")
        executor: Executor = self.executor.get_executor(pure=False) if is_dask else self.executor
        local = isinstance(executor, ThreadPoolExecutor)
        payload = function if local else cloudpickle.dumps(function)
        size = 1 if local else max(-(-len(items) // _MOST_BATCHES), 1)
        futures = [
            executor.submit(_run_batch, payload, items[first : first + size])
            for first in range(0, len(items), size)
        ]
        try:
            for future in as_completed(futures):
                advance(len(future.result()))
            return [result for future in futures for result in future.result()]
        finally:
            for future in futures:
                future.cancel()
