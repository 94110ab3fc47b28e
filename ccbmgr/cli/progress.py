"""The progress bar that the file commands show on a terminal."""

import contextlib
import sys
import time
from collections.abc import Collection, Iterator
from typing import Any

from ccbmgr.base.progress import watcher

DELAY_S = 1  # a command that is quicker than this shows no bar


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of each `tracked` loop on standard error, if that is a terminal."""
    with contextlib.ExitStack() as stack:
        if sys.stderr and sys.stderr.isatty():
            bar = stack.enter_context(contextlib.closing(_Bar()))
            stack.callback(watcher.reset, watcher.set(bar.follow))
        yield


class _Bar:
    """It follows the outermost loop, and is erased when that ends."""

    def __init__(self) -> None:
        from rich.console import Console  # slow to import, and not needed for a pipe
        from rich.progress import Progress

        self._progress = Progress(
            console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._show_at = time.monotonic() + DELAY_S

    def follow(self, items: Collection[Any], what: str) -> Iterator[Any]:
        progress = self._progress
        if progress.tasks or len(items) < 2:
            yield from self._showing_when_due(items)
            return
        task = progress.add_task(f"Reading {what}", total=len(items))
        try:
            for item in self._showing_when_due(items):
                yield item
                progress.advance(task)
        finally:
            self.close()
            progress.remove_task(task)

    def _showing_when_due(self, items: Collection[Any]) -> Iterator[Any]:
        for item in items:
            can_show = self._progress.tasks and self._progress.console.is_interactive
            if can_show and time.monotonic() >= self._show_at:
                self._progress.start()
            yield item

    def close(self) -> None:
        self._progress.live.stop()
