"""Keeps a bug in a part that only advises from stopping the recording.

The link, the state machine and the writer have no such guard. A bug there ends the process.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator
from enum import StrEnum
from typing import TypeVar, TypeVarTuple

from ccbmgr.catalogue import PART_FAILED
from ccbmgr.health.messages import Messages

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Advisory(StrEnum):
    CHECKS = "the data checks"
    QUICK_LOOK = "the quick look"
    TSYS = "the live Tsys"
    HISTORY = "the history"
    ALARMS = "the alarms"
    MONITOR_LOG = "the monitor log"
    CONSOLE = "the console"
    EVENTS = "the publisher of events"
    YGOR = "the publisher to the observatory"


class Guard:
    """A part that raises is logged once, gets a message, and is left out until the next scan."""

    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._failed: dict[Advisory, str] = {}
        self._next_scan = asyncio.Event()

    def has_failed(self, part: Advisory) -> bool:
        return part in self._failed

    def run(self, part: Advisory, job: Callable[[*Args], T], *args: *Args) -> T | None:
        """Return what `job(*args)` does, or None if the part fails or is being left out."""
        if part not in self._failed:
            with self.catching(part):
                return job(*args)
        return None

    async def keep_running(self, part: Advisory, job: Callable[[], Awaitable[None]]) -> None:
        """Run a part's task, and start it again at the next scan if it fails."""
        while True:
            with self.catching(part):
                return await job()
            self._next_scan.clear()
            await self._next_scan.wait()

    @contextlib.contextmanager
    def catching(self, part: Advisory) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if part not in self._failed:
                self._failed[part] = f"{part} ({type(error).__name__}: {str(error)[:200]})"
                log.exception("A bug has stopped %s", part)
                parts = " and ".join(self._failed.values())
                self._messages.post(PART_FAILED, f"A bug has stopped {parts}")

    def new_scan(self) -> None:
        """Give every part another chance."""
        self._failed.clear()
        self._messages.clear(PART_FAILED)
        self._next_scan.set()
