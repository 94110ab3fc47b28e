"""Sleeping in step, so that the daemon's periodic tasks share their wake-ups."""

import asyncio


async def sleep_to_next(period_s: float) -> None:
    """Sleep until the event loop's clock reaches the next multiple of `period_s`.

    Waking an idle process costs more CPU than most periodic jobs do. Tasks that sleep this way
    wake together: one with a period of 0.5 s adds no wake-up to one with a period of 0.1 s.
    """
    await asyncio.sleep(period_s - asyncio.get_running_loop().time() % period_s)
