"""The progress bar that `scan` and the file commands show on a terminal."""

import contextlib
import functools
import sys
import time
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from ccbmgr.base.progress import watcher

if TYPE_CHECKING:
    from rich.progress import Progress

DELAY_S = 1  # a file command that is quicker than this shows no bar


def new_bar() -> "Progress":
    """A bar on standard error, which is erased when it stops. Only a terminal shows it."""
    from rich.console import Console  # slow to import, and often not needed
    from rich.progress import Progress

    console = Console(stderr=True)
    is_hidden = not console.is_interactive
    return Progress(console=console, transient=True, redirect_stdout=False, disable=is_hidden)


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of each `tracked` loop on standard error, if that is a terminal."""
    with contextlib.ExitStack() as stack:
        if sys.stderr and sys.stderr.isatty():
            bar = new_bar()
            stack.callback(bar.live.stop)
            follow = functools.partial(_follow, bar, time.monotonic() + DELAY_S)
            stack.callback(watcher.reset, watcher.set(follow))
        yield


def _follow(bar: "Progress", show_at: float, items: Collection[Any], what: str) -> Iterator[Any]:
    """The bar follows the outermost loop, but an inner loop can also find that it is due."""
    is_outermost = not bar.tasks and len(items) > 1
    task = bar.add_task(f"Reading {what}", total=len(items)) if is_outermost else None
    try:
        for item in items:
            if bar.tasks and time.monotonic() >= show_at:
                bar.start()
            yield item
            if task is not None:
                bar.advance(task)
    finally:
        if task is not None:
            bar.live.stop()
            bar.remove_task(task)
