"""A progress bar for terminals and notebooks."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[..., None]
"""``advance(steps=1)`` moves a bar on; any thread may call it."""

_BAR_WIDTH = 30


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def shows_progress(progress: bool | None) -> bool:
    """Resolve ``progress``: ``None`` shows a bar only where someone can watch it."""
    if progress is None:
        return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
    return bool(progress)


@contextmanager
def _notebook_bar(description: str, total: int) -> Iterator[Advance]:
    # A plain display that is updated in place needs no widget extension.
    from IPython.display import Pretty, display

    handle: Any = display(Pretty(description), display_id=True)
    lock, done, shown_at = threading.Lock(), 0, 0.0

    def advance(steps: int = 1) -> None:
        nonlocal done, shown_at
        with lock:
            done += steps
            if time.monotonic() - shown_at > 0.2:
                shown_at, share = time.monotonic(), min(done / max(total, 1), 1)
                bar = ("█" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, "░")
                handle.update(Pretty(f"{description} {bar} {share:.0%}"))

    try:
        yield advance
    finally:
        handle.update(Pretty(""))


@contextmanager
def progress_bar(description: str, total: int, progress: bool | None) -> Iterator[Advance]:
    """Show a bar of ``total`` steps, on stderr or in the notebook, and yield its ``advance``."""
    if not shows_progress(progress):
        yield lambda steps=1: None
    elif _in_notebook():
        with _notebook_bar(description, total) as advance:
            yield advance
    else:
        from rich import progress as bars
        from rich.console import Console

        columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn())
        timing = (bars.TaskProgressColumn(), bars.TimeElapsedColumn())
        console = Console(stderr=True)
        with bars.Progress(*columns, *timing, console=console, redirect_stdout=False) as bar:
            task = bar.add_task(description, total=total)
            yield lambda steps=1: bar.advance(task, steps)
            bar.update(task, completed=total)
