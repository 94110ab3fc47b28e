"""Blocking work, kept off the event loop."""

import asyncio
import functools
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, TypeVar, TypeVarTuple

from ccbmgr.base.errors import DiskError

PATIENCE_S = 2.0
MAX_WAITING = 300

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Worker:
    """Runs jobs one at a time, in order. Each kind of work has its own, so a stall stays local.

    Python's own executors will not do: at exit they wait for a job that may never return.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    async def run(self, job: Callable[[*Args], T], *args: *Args) -> T:
        if self._jobs.qsize() >= MAX_WAITING:
            raise DiskError(f"{MAX_WAITING} earlier jobs are still waiting")
        if self._thread.ident is None:
            self._thread.start()
        future: Future[T] = Future()
        self._jobs.put((future, functools.partial(job, *args)))
        return await asyncio.wrap_future(future)

    async def ask(self, job: Callable[[*Args], T], *args: *Args) -> T:
        """As `run`, for a job that changes nothing and whose caller cannot wait for ever."""
        try:
            async with asyncio.timeout(PATIENCE_S):
                return await self.run(job, *args)
        except TimeoutError:
            raise DiskError(f"the disk did not answer within {PATIENCE_S:g} s") from None

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        while self._do_next():
            pass

    def _do_next(self) -> bool:
        if (item := self._jobs.get()) is None:
            return False
        future, job = item
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
        return True


async def within(patience_s: float, waiting: Awaitable[object]) -> bool:
    """Wait for something, but not for ever. Returns whether it came."""
    try:
        async with asyncio.timeout(patience_s):
            await waiting
    except TimeoutError:
        return False
    return True
