"""What the manager tells the CCB server to do, one errand at a time and in the order asked."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.base.severity import Severity
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.link import codec
from ccbmgr.link.driver import Driver


class ServerCommands:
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
        self._errand: Callable[[], Awaitable[None]] | None = None
        self._errand_wanted = asyncio.Event()
        self._idle_commands: list[codec.Command] = []

    def rest(self, setup: Setup, standby: bool) -> None:
        """End any scan, and go on with intra-scans or standby."""
        self._soon(functools.partial(self._rest, setup, standby))

    def rearm(self, plan: ScanPlan) -> None:
        self._soon(functools.partial(self._rearm, plan))

    async def run(self) -> None:
        while True:
            await self._errand_wanted.wait()
            self._errand_wanted.clear()
            await self.send()

    async def send(self, *commands: codec.Command) -> None:
        """Run any errand that is waiting, and then send `commands`. Raises LinkError."""
        async with self._turn:
            if self._errand:
                errand, self._errand = self._errand, None
                with contextlib.suppress(LinkError):  # the next link brings an errand of its own
                    await errand()
            if commands:
                await self._driver.send(*commands)

    async def load(self, setup: Setup) -> None:
        await self.send(*codec.setup_commands(setup, self._cal_a))

    async def arm(self, plan: ScanPlan, idle_setup: Setup) -> None:
        # A server may apply the set-up now or at the tick. Intra-scans can be read until then
        # only if that makes no difference.
        if codec.setup_commands(idle_setup, self._cal_a) != self._idle_commands:
            self.rest(idle_setup, standby=False)
        await self.send(*self._arming(plan))
        if codec.setup_commands(plan.setup, self._cal_a) != self._idle_commands:
            self._set_idle_setup(None)

    async def set_standby(self, standby: bool) -> None:
        await self.send(codec.SetStandby(standby))

    def _arming(self, plan: ScanPlan) -> list[codec.Command]:
        # The whole set-up every time, since the server may have rebooted.
        start = codec.StartScan(plan.tag, plan.start_s)
        return [*codec.setup_commands(plan.setup, self._cal_a), start]

    def _soon(self, errand: Callable[[], Awaitable[None]]) -> None:
        """It goes before any later command, and replaces an errand that is still waiting."""
        self._errand = errand
        self._errand_wanted.set()

    async def _rest(self, setup: Setup, standby: bool) -> None:
        # The first stop ends a scan without delay, and the second brings in the set-up.
        self._set_idle_setup(None)
        stop, refusals = codec.StopScan(), []
        for command in (
            stop,
            *codec.setup_commands(setup, self._cal_a),
            stop,
            codec.SetStandby(standby),
        ):
            try:
                await self._driver.send(command)
            except ServerRefused as refusal:
                refusals.append(refusal)
        if refusals:
            self._report(f"Between scans, {refusals[0]}")
        else:
            self._messages.clear("server.refused")
            self._set_idle_setup(setup)

    async def _rearm(self, plan: ScanPlan) -> None:
        self._set_idle_setup(None)
        # Not past a refused setting, or the scan would run with a set-up that its file denies.
        try:
            await self._driver.send(*self._arming(plan))
        except ServerRefused as refusal:
            self._report(f"When scan {plan.number} was armed again, {refusal}")

    def _report(self, refusal: str) -> None:
        advice = "Check the parameters and the server's log."
        self._messages.post("server.refused", Severity.ERROR, f"{refusal}. {advice}")

    def _set_idle_setup(self, setup: Setup | None) -> None:
        self._idle_commands = codec.setup_commands(setup, self._cal_a) if setup else []
        self._on_idle_setup(setup)
