"""Progress bars on standard error: shown on a terminal or in a notebook, quiet when piped."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

Advance = Callable[[float], None]

_DELAY_SECONDS = 0.5
_showing = threading.Lock()  # rich draws one bar at a time


def is_interactive() -> bool:
    if "ipykernel" in sys.modules:  # rich draws in a notebook through ipywidgets
        return find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress_bar(description: str, total: float | None, enabled: bool) -> Iterator[Advance]:
    """Yield a function that advances a bar. The bar appears once the work proves to be long."""
    started, done = time.monotonic(), 0.0
    bar: Any = None
    enabled = enabled and is_interactive()

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        due = enabled and bar is None and time.monotonic() - started > _DELAY_SECONDS
        if due and _showing.acquire(blocking=False):
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(description, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
            _showing.release()
