"""A ControlServer with no manager behind it, in a thread of its own."""

import asyncio
import contextlib
import threading

from ccbmgr.base.times import Clock
from ccbmgr.control.access import Access
from ccbmgr.control.protocol import CALLER, Methods
from ccbmgr.control.server import ControlServer

FREE = "tcp://127.0.0.1:*"


class Calls:
    def __init__(self):
        self._meeting = asyncio.Barrier(2)

    async def who(self):
        return CALLER.get()

    async def who_after_meeting(self):
        await self._meeting.wait()
        return CALLER.get()


@contextlib.contextmanager
def serving(requests=FREE, events=FREE, access=None):
    with (
        contextlib.closing(ControlServer(requests, events, access or Access(), Clock())) as server,
        contextlib.closing(asyncio.new_event_loop()) as loop,
    ):
        task = loop.create_task(server.serve(Methods(Calls(), ["ccb"])))
        thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
        thread.start()
        try:
            yield server
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join()
