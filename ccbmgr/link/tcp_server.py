"""The real `Server`: turns each call of `interface.py` into its sequence of commands."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.base.times import Clock
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.link import codec
from ccbmgr.link.driver import Driver
from ccbmgr.link.interface import Listener
from ccbmgr.link.settings import LinkSettings
from ccbmgr.link.trace import Trace

SETTLE_S = 0.25  # for integrations under an old set-up to drain


class _Idle(NamedTuple):
    """What intra-scans run with. That is known only for the connection on which it was sent."""

    setup: Setup
    cal_a: Diode
    link: int


class TcpServer(Driver):
    def __init__(
        self, settings: LinkSettings, clock: Clock, listener: Listener, trace: Trace | None = None
    ) -> None:
        super().__init__(settings, listener, trace)
        self._clock = clock
        self._turn = asyncio.Lock()
        self._waiting_command: Callable[[], Awaitable[None]] | None = None
        self._command_waits = asyncio.Event()
        self._idle: _Idle | None = None
        self._idle_from = 0.0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(super().run())
            while True:
                await self._command_waits.wait()
                self._command_waits.clear()
                await self.flush()

    async def load(self, setup: Setup, cal_a: Diode) -> None:
        self._idle = None
        await self._send_in_turn(*codec.setup_commands(setup, cal_a))

    async def arm(
        self, setup: Setup, idle: Setup, cal_a: Diode, plan: Callable[[], ScanPlan]
    ) -> ScanPlan:
        if not self._idles_with(idle, cal_a):
            self.rest(idle, cal_a, standby=False)
        async with self._turn:
            await self._run_waiting_command()
            # A server may apply a set-up now or at the tick. Intra-scans can be read until then
            # only if that makes no difference.
            if not self._idles_with(setup, cal_a):
                self._idle = None
            # The whole set-up every time, since the server may have rebooted.
            await self.send(*codec.setup_commands(setup, cal_a))
            chosen = plan()
            await self.send(codec.StartScan(chosen.tag, chosen.tick_s))
        return chosen

    def rearm(self, plan: ScanPlan) -> None:
        self._soon(functools.partial(self._rearm, plan))

    def rest(self, setup: Setup, cal_a: Diode, standby: bool) -> None:
        self._soon(functools.partial(self._rest, setup, cal_a, standby))

    async def set_standby(self, standby: bool) -> None:
        await self._send_in_turn(codec.SetStandby(standby))

    async def flush(self) -> None:
        async with self._turn:
            await self._run_waiting_command()

    def intra_scan_setup(self, now: float) -> Setup | None:
        if self._idle and self._idle.link == self.links and now >= self._idle_from:
            return self._idle.setup
        return None

    def _idles_with(self, setup: Setup, cal_a: Diode) -> bool:
        return self._idle == _Idle(setup, cal_a, self.links)

    async def _send_in_turn(self, *commands: codec.Command) -> None:
        async with self._turn:
            await self._run_waiting_command()
            await self.send(*commands)

    async def _run_waiting_command(self) -> None:
        if self._waiting_command:
            job, self._waiting_command = self._waiting_command, None
            with contextlib.suppress(LinkError):  # the next link will set the server up again
                await job()

    def _soon(self, job: Callable[[], Awaitable[None]]) -> None:
        """Run `job` before any later command. It replaces a job that is still waiting."""
        self._waiting_command = job
        self._command_waits.set()

    async def _rest(self, setup: Setup, cal_a: Diode, standby: bool) -> None:
        # The first stop ends a scan without delay, and the second brings in the set-up.
        self._idle = None
        stop, refusals = codec.StopScan(), []
        for command in (
            stop,
            *codec.setup_commands(setup, cal_a),
            stop,
            codec.SetStandby(standby),
        ):
            try:
                await self.send(command)
            except ServerRefused as refusal:
                refusals.append(refusal)
        if refusals:
            self._listener.refused(f"Between scans, {refusals[0]}")
        else:
            self._idle = _Idle(setup, cal_a, self.links)
            self._idle_from = self._clock.monotonic() + SETTLE_S
            self._listener.rested()

    async def _rearm(self, plan: ScanPlan) -> None:
        # Stop at a refused command, or the scan would run with another set-up than its file states.
        start = codec.StartScan(plan.tag, plan.tick_s)
        try:
            await self.send(*codec.setup_commands(plan.setup, plan.cal_a), start)
        except ServerRefused as refusal:
            self._listener.refused(f"When scan {plan.number} was armed again, {refusal}")
