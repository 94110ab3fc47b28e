"""Runs a simulator and a daemon on free loopback ports, for `ccbmgr demo` and the tests."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable
from typing import Self

from msgspec.structs import replace

from ccbmgr.base.times import Clock
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.service import Service
from ccbmgr.sim.server import Simulator

LOOPBACK = "127.0.0.1"


class LocalDaemon:
    """A context manager. Both run in one background thread, so neither can outlive this process.

    If either dies, that thread calls `on_death`, and leaving the block raises the failure.
    """

    def __init__(
        self,
        config: Config,
        simulator: Simulator,
        clock: Clock | None = None,
        on_death: Callable[[], None] = lambda: None,
    ) -> None:
        self.url = ""
        self.simulator = simulator
        self._config, self._clock, self._on_death = config, clock, on_death
        self._thread = threading.Thread(target=self._main, name="lab", daemon=True)
        self._ready: concurrent.futures.Future[str] = concurrent.futures.Future()
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        self.url = self._ready.result()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has already ended
            self._loop.call_soon_threadsafe(self._service.stop)
        self._thread.join()
        if self._failure:
            raise self._failure

    def call(self, action: Callable[[str], None], argument: str) -> None:
        """Call one of the simulator's methods on the background thread, and wait for it."""

        async def act() -> None:
            action(argument)

        asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    def _main(self) -> None:
        try:
            asyncio.run(self._run())
        except BaseException as failure:
            self._failure = failure
            if self._ready.done():
                self._on_death()
            else:
                self._ready.set_exception(failure)

    async def _run(self) -> None:
        self._loop = asyncio.get_running_loop()
        control_port, telemetry_port = await self.simulator.listen(LOOPBACK, 0, 0)
        config, free = self._config, f"tcp://{LOOPBACK}:*"
        server = replace(
            config.server, host=LOOPBACK, control_port=control_port, telemetry_port=telemetry_port
        )
        control = replace(config.control, requests=free, events=free)
        self._service = Service(replace(config, server=server, control=control), self._clock)
        simulating = asyncio.create_task(self.simulator.run())
        simulating.add_done_callback(lambda _: self._service.stop())
        try:
            await self._service.run(on_ready=self._ready.set_result)
        finally:
            simulating.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await simulating
