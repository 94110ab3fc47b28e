"""Blocking file work, kept off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from ccbmgr.base.errors import DiskError

PATIENCE_S = 2.0

T = TypeVar("T")
Args = TypeVarTuple("Args")


class DiskThread:
    """Runs jobs one at a time, in order. Each kind of file has its own, so a stall stays local."""

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, name)

    async def run(self, job: Callable[[*Args], T], *args: *Args) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, job, *args)

    async def ask(self, job: Callable[[*Args], T], *args: *Args) -> T:
        """As `run`, for a job that changes nothing and whose caller cannot wait for ever."""
        try:
            return await asyncio.wait_for(self.run(job, *args), PATIENCE_S)
        except TimeoutError:
            raise DiskError(f"the disk did not answer within {PATIENCE_S:g} s") from None

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
