"""What the manager tells the CCB server to do, one errand at a time and in the order asked."""

import asyncio
import contextlib
from collections.abc import Callable

from ccbmgr.health.messages import Messages
from ccbmgr.instrument.errors import LinkError, ServerRefused
from ccbmgr.instrument.level import Level
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.link import codec
from ccbmgr.link.driver import Driver


class Commander:
    """`on_idle_setup` gets the set-up of intra-scans when it takes effect, or None if unknown."""

    def __init__(
        self,
        driver: Driver,
        cal_a: Diode,
        messages: Messages,
        on_idle_setup: Callable[[Setup | None], None],
    ) -> None:
        self._driver, self._cal_a, self._messages = driver, cal_a, messages
        self._on_idle_setup = on_idle_setup
        self._turn = asyncio.Lock()
        self._rest: tuple[Setup, bool] | None = None
        self._rest_wanted = asyncio.Event()

    def rest(self, setup: Setup, standby: bool) -> None:
        """Before any later errand, end any scan and go on with intra-scans or standby."""
        self._rest = (setup, standby)
        self._rest_wanted.set()

    async def run(self) -> None:
        while True:
            await self._rest_wanted.wait()
            self._rest_wanted.clear()
            await self.send()

    async def send(self, *commands: codec.Command) -> None:
        async with self._turn:
            if self._rest:
                (setup, standby), self._rest = self._rest, None
                with contextlib.suppress(LinkError):  # the next link starts with a rest of its own
                    await self._send_rest(setup, standby)
            if commands:
                await self._driver.send(*commands)

    async def load(self, setup: Setup) -> None:
        await self.send(*codec.settings(setup, self._cal_a))

    async def arm(self, plan: ScanPlan) -> None:
        # All four settings every time, since the server may have rebooted.
        start = codec.StartScan(plan.scan_id, plan.start_s)
        await self.send(*codec.settings(plan.setup, self._cal_a), start)

    async def set_standby(self, standby: bool) -> None:
        await self.send(codec.SetStandby(standby))

    async def _send_rest(self, setup: Setup, standby: bool) -> None:
        # A refused setting must not keep the scan from being stopped.
        refusals = []
        for command in (*codec.settings(setup, self._cal_a), codec.StopScan()):
            refusals += await self._refusal_of(command)
        self._on_idle_setup(None if refusals else setup)
        refusals += await self._refusal_of(codec.SetStandby(standby))
        if refusals:
            advice = "Check the parameters and the server's log, then `ccbmgr prepare`."
            self._messages.post(
                "server.refused", Level.ERROR, f"Between scans, {refusals[0]}. {advice}"
            )
        else:
            self._messages.clear("server.refused")

    async def _refusal_of(self, command: codec.Command) -> list[ServerRefused]:
        try:
            await self._driver.send(command)
        except ServerRefused as refusal:
            return [refusal]
        return []
