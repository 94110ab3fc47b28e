"""Runs blocking work, such as disk writes, in a thread so that the event loop never waits."""

import asyncio
import contextlib
import functools
import queue
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar, TypeVarTuple

from ccbmgr.base.errors import DiskError

PATIENCE_S = 2.0  # how long `run_with_timeout` waits
MAX_WAITING = 300  # jobs in one worker's queue

T = TypeVar("T")
Args = TypeVarTuple("Args")
_Jobs = queue.SimpleQueue[tuple[asyncio.Future[Any], Callable[[], Any]] | None]


class Worker:
    """A thread that runs jobs one at a time, in order. It ends once its worker is discarded.

    Each kind of work has its own worker, so a stall in one delays no other. Python's own executors
    are not used, because at exit they wait for a job that may never return.
    """

    def __init__(self, name: str) -> None:
        self._jobs = _Jobs()
        self._thread = threading.Thread(target=_work, args=[self._jobs], name=name, daemon=True)
        weakref.finalize(self, self._jobs.put, None)

    async def run(self, job: Callable[[*Args], T], *args: *Args) -> T:
        """Return what `job(*args)` returns. A job that is cancelled before it starts is skipped."""
        if self._jobs.qsize() >= MAX_WAITING:
            raise DiskError(f"{MAX_WAITING} earlier jobs are still waiting")
        if self._thread.ident is None:
            self._thread.start()
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((outcome, functools.partial(job, *args)))
        return await outcome

    async def run_with_timeout(self, job: Callable[[*Args], T], *args: *Args) -> T:
        """Like `run`, but raise DiskError after PATIENCE_S.

        The job may still finish later, so use this only for jobs that change nothing.
        """
        try:
            async with asyncio.timeout(PATIENCE_S):
                return await self.run(job, *args)
        except TimeoutError:
            raise DiskError(f"the disk did not answer within {PATIENCE_S:g} s") from None

    async def run_with_retries(
        self,
        job: Callable[[], T],
        waits_s: Iterable[float],
        on_retry: Callable[[DiskError], None] = lambda _: None,
    ) -> T:
        """Like `run`, but after a temporary DiskError it waits the next time given, and retries."""
        for wait_s in waits_s:
            try:
                return await self.run(job)
            except DiskError as error:
                if not error.temporary:
                    raise
                on_retry(error)
            await asyncio.sleep(wait_s)
        return await self.run(job)


def _work(jobs: _Jobs) -> None:
    for outcome, job in iter(jobs.get, None):
        if not outcome.cancelled():
            try:
                _hand_back(outcome, outcome.set_result, job())
            except Exception as error:
                _hand_back(outcome, outcome.set_exception, error)
        del outcome, job  # so that their data are freed before the next wait


def _hand_back(outcome: asyncio.Future[Any], setter: Callable[[T], None], value: T) -> None:
    """Complete `outcome` from another thread, unless nobody is waiting for it any more."""

    def complete() -> None:
        if not outcome.cancelled():
            setter(value)

    with contextlib.suppress(RuntimeError):  # the event loop has closed
        outcome.get_loop().call_soon_threadsafe(complete)


async def within(patience_s: float, waiting: Awaitable[object]) -> bool:
    """Await `waiting`, and cancel it after `patience_s`. Return whether it finished in time."""
    try:
        async with asyncio.timeout(patience_s):
            await waiting
    except TimeoutError:
        return False
    return True
