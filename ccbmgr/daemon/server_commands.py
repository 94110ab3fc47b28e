"""Sends the manager's commands to the CCB server, one job at a time and in the order asked."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.base.times import Clock
from ccbmgr.health.catalogue import SERVER_REFUSED
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.link import codec
from ccbmgr.link.driver import Driver

SETTLE_S = 0.25  # for integrations under an old set-up to drain


class ServerCommands:
    def __init__(self, driver: Driver, cal_a: Diode, messages: Messages, clock: Clock) -> None:
        self._driver, self._cal_a, self._messages, self._clock = driver, cal_a, messages, clock
        self._turn = asyncio.Lock()
        self._waiting_command: Callable[[], Awaitable[None]] | None = None
        self._command_waits = asyncio.Event()
        self._idle: Setup | None = None  # what intra-scans run with, if that is known
        self._idle_from = 0.0

    def intra_scan_setup(self, now: float) -> Setup | None:
        """The set-up of the intra-scan integrations that are arriving, if it is certain."""
        return self._idle if now >= self._idle_from else None

    def link_lost(self) -> None:
        self._idle = None

    def rest(self, setup: Setup, standby: bool) -> None:
        """End any scan, and go on with intra-scans or standby."""
        self._soon(functools.partial(self._rest, setup, standby))

    def rearm(self, plan: ScanPlan) -> None:
        self._soon(functools.partial(self._rearm, plan))

    async def run(self) -> None:
        while True:
            await self._command_waits.wait()
            self._command_waits.clear()
            await self.send()

    async def send(self, *commands: codec.Command) -> None:
        """Run any job that is waiting, and then send `commands`. Raises LinkError."""
        async with self._turn:
            await self._run_waiting_command()
            if commands:
                await self._driver.send(*commands)

    async def load(self, setup: Setup) -> None:
        self._idle = None
        await self.send(*codec.setup_commands(setup, self._cal_a))

    async def arm(self, setup: Setup, idle: Setup, plan: Callable[[], ScanPlan]) -> ScanPlan:
        """Load the set-up and arm the scan. `plan` is called last, because it picks the start."""
        if idle != self._idle:
            self.rest(idle, standby=False)
        async with self._turn:
            await self._run_waiting_command()
            # A server may apply a set-up now or at the tick. Intra-scans can be read until then
            # only if that makes no difference.
            if setup != self._idle:
                self._idle = None
            # The whole set-up every time, since the server may have rebooted.
            await self._driver.send(*codec.setup_commands(setup, self._cal_a))
            chosen = plan()
            await self._driver.send(codec.StartScan(chosen.tag, chosen.tick_s))
        return chosen

    async def set_standby(self, standby: bool) -> None:
        await self.send(codec.SetStandby(standby))

    async def _run_waiting_command(self) -> None:
        if self._waiting_command:
            job, self._waiting_command = self._waiting_command, None
            with contextlib.suppress(LinkError):  # the next link will set the server up again
                await job()

    def _soon(self, job: Callable[[], Awaitable[None]]) -> None:
        """Run `job` before any later command. It replaces a job that is still waiting."""
        self._waiting_command = job
        self._command_waits.set()

    async def _rest(self, setup: Setup, standby: bool) -> None:
        # The first stop ends a scan without delay, and the second brings in the set-up.
        self._idle = None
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
            self._messages.post(SERVER_REFUSED, f"Between scans, {refusals[0]}")
        else:
            self._messages.clear(SERVER_REFUSED)
            self._idle, self._idle_from = setup, self._clock.monotonic() + SETTLE_S

    async def _rearm(self, plan: ScanPlan) -> None:
        # Stop at a refused command, or the scan would run with another set-up than its file states.
        start = codec.StartScan(plan.tag, plan.tick_s)
        try:
            await self._driver.send(*codec.setup_commands(plan.setup, plan.cal_a), start)
        except ServerRefused as refusal:
            text = f"When scan {plan.number} was armed again, {refusal}"
            self._messages.post(SERVER_REFUSED, text)
