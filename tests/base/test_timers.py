import asyncio

import pytest

from ccbmgr.base.timers import sleep_to_next


@pytest.mark.parametrize(
    ("now", "period_s", "wakes_at"),
    [(100.43, 0.1, 100.5), (100.02, 0.5, 100.5), (100.5, 0.5, 101.0)],
)
def test_a_sleep_ends_on_a_multiple_of_its_period(monkeypatch, now, period_s, wakes_at):
    slept = []

    async def note(seconds):
        slept.append(seconds)

    async def scenario():
        with monkeypatch.context() as patch:
            patch.setattr(asyncio.get_running_loop(), "time", lambda: now)
            patch.setattr(asyncio, "sleep", note)
            await sleep_to_next(period_s)

    asyncio.run(scenario())
    assert slept == [pytest.approx(wakes_at - now)]
