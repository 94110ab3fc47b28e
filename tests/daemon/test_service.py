import asyncio
import contextlib

from ccbmgr.daemon.service import _cancel


def test_a_task_that_swallows_its_cancel_cannot_hang_the_shutdown():
    async def stubborn():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    async def scenario():
        task = asyncio.create_task(stubborn())
        await asyncio.sleep(0)
        await asyncio.wait_for(_cancel({task}), 20)
        return task.cancelled()

    assert asyncio.run(scenario())
