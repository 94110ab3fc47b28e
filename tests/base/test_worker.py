import asyncio
import threading

import pytest

from ccbmgr.base.worker import Worker


@pytest.fixture
def worker():
    return Worker("test")


def test_the_thread_ends_once_its_worker_is_discarded():
    thread = asyncio.run(Worker("test").run(threading.current_thread))
    thread.join(30)
    assert not thread.is_alive()


def test_results_and_errors_reach_the_caller(worker):
    assert asyncio.run(worker.run(divmod, 7, 2)) == (3, 1)
    with pytest.raises(ZeroDivisionError):
        asyncio.run(worker.run(divmod, 7, 0))


@pytest.mark.parametrize("loop_closes_first", [False, True])
def test_a_cancelled_job_is_skipped_unless_it_has_begun(worker, caplog, loop_closes_first):
    begun, released, done = threading.Event(), threading.Event(), []

    def stall():
        begun.set()
        released.wait()
        done.append("stalled")

    async def scenario():
        jobs = [worker.run(stall), worker.run(done.append, "queued")]
        tasks = [asyncio.create_task(job) for job in jobs]
        await asyncio.to_thread(begun.wait)
        for task in tasks:
            task.cancel()
        if not loop_closes_first:
            released.set()
            await worker.run(int)

    asyncio.run(scenario())
    released.set()
    asyncio.run(worker.run(done.append, "next"))
    assert (done, caplog.messages) == (["stalled", "next"], [])
