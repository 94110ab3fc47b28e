"""The hub: it feeds the state machine from the link, and carries out what the machine asks."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

from ccbmgr.base.errors import StateError
from ccbmgr.base.severity import Severity
from ccbmgr.base.times import Clock
from ccbmgr.control.server import ControlServer
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.console_watch import ConsoleWatch
from ccbmgr.daemon.data_watch import DataWatch
from ccbmgr.daemon.ledger import Ledger
from ccbmgr.daemon.planner import Planner
from ccbmgr.daemon.server_commands import ServerCommands
from ccbmgr.daemon.server_watch import ServerWatch
from ccbmgr.daemon.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.link import codec
from ccbmgr.link.driver import Address, Driver
from ccbmgr.scan.machine import Machine, Scan
from ccbmgr.scan.states import IDLE, State

log = logging.getLogger(__name__)

CONSOLE_LINES_QUOTED = 3
LAST_SAVE_PATIENCE_S = 30.0


class Manager:
    def __init__(
        self,
        config: Config,
        state_file: StateFile,
        messages: Messages,
        control: ControlServer,
        tasks: asyncio.TaskGroup,
        clock: Clock,
    ) -> None:
        self._config, self._control, self._tasks = config, control, tasks
        self.state_file, self.messages, self.clock = state_file, messages, clock
        server, publish = config.server, control.publish
        self._address = Address(server.host, server.control_port, server.telemetry_port)
        self.machine = Machine(self, server.grace)
        self.driver = Driver(self._address, server.timeout, self)
        self.planner = Planner(config, state_file, messages)
        self.ledger = Ledger(config, state_file, messages, publish)
        self.data_watch = DataWatch(config.quality, config.cal_a, messages, publish)
        self.server_watch = ServerWatch(config, state_file.open_files, messages, publish, clock)
        self.console = ConsoleWatch(config, messages, publish, clock)
        self.server_commands = ServerCommands(
            self.driver,
            config.cal_a,
            messages,
            lambda setup: self.data_watch.idle_setup(setup, clock.monotonic()),
        )
        self._changed = asyncio.Event()
        self._switching = asyncio.Lock()
        self._link_problem: str | None = None
        self._first_problem = ""
        self._simulated = self._closing = False
        self._received = self._links = self._attempts = 0

    def status(self) -> dict[str, Any]:
        scan = self.machine.scan
        ports = scan.plan.ports if scan else self.planner.ports
        return {
            "device": self._config.device,
            "state": self.machine.state,
            "status": self.messages.status,
            "messages": [message.as_json() for message in self.messages.current()],
            "scan": self.ledger.progress(scan),
            "last_scan": self.ledger.ended[-1] if self.ledger.ended else None,
            "simulated": self._simulated,
            "selftest": self.planner.parameters.selftest,
            "ports": [{"port": port.number, "label": port.label} for port in ports],
            "counters": {
                "received": self._received,
                **self.ledger.counters(scan),
                "strays": self.machine.strays,
                "reconnects": max(0, self._links - 1),
                **self.server_watch.counters(),
            },
            "events": self._control.events_url,
        }

    def publish_status(self) -> None:
        self._control.publish("status", self.status())

    def tick(self) -> None:
        """Apply every deadline, and bring the messages up to date."""
        now, machine = self.clock.monotonic(), self.machine
        machine.tick(now)
        self.ledger.report(machine.scan)
        self.server_watch.tick(now)
        self.console.tick()
        setup = machine.scan.plan.setup if machine.scan else self.planner.parameters.between_scans()
        flowing = machine.linked and machine.wanted is State.READY
        self.data_watch.tick(setup.duration_s if flowing else None, now)
        self._report_link()

    # Commands

    async def switch(self, call: str, state: State) -> None:
        """on, standby and off."""
        async with self._switching:
            machine = self.machine
            machine.require(call, *IDLE)
            if state is State.OFF:
                machine.want(state)
                self._lose_link(None)
                await self.driver.disable()
            elif machine.state is State.OFF:
                machine.want(state)
                attempts = self._attempts
                self.driver.enable()
                await self._until(lambda: self._attempts > attempts)
                await self.server_commands.send()
            elif machine.state is not state:
                await self.server_commands.set_standby(state is State.STANDBY)
                machine.want(state)

    async def prepare(self) -> None:
        async with self._activating("prepare"):
            await self.server_commands.load(self.planner.parameters)
        await self.server_commands.send()

    async def start(self, start_s: int) -> None:
        async with self._activating("start"):
            plan = self.planner.plan(start_s, self._simulated)
            await self.ledger.check_disk(plan)
            await self.server_commands.arm(plan, self.planner.parameters.between_scans())
            recorder = self.ledger.begin(
                plan, lambda reason: self.machine.fail(reason, self.clock.monotonic())
            )
            now = self.clock.monotonic()
            scan = self.machine.commit(plan, now + start_s - self.clock.now(), now)
            self._tasks.create_task(self.ledger.record(scan, recorder, self.machine.closed))

    async def end_scan(self, how: Callable[[float], None]) -> None:
        """Stop or abort the scan, even one that is only being armed, and see its file closed."""
        await self._until(lambda: self.machine.state is not State.ACTIVATING)
        scan = self.machine.scan
        how(self.clock.monotonic())
        await self._until(lambda: scan is None or self.machine.scan is not scan)

    async def shut_down(self) -> None:
        self._closing = True
        await self.end_scan(lambda now: self.machine.stop(now, "the manager was shut down"))
        await self.server_commands.send()
        await self.driver.disable()
        await self.server_watch.close_log()
        await self.state_file.saved(LAST_SAVE_PATIENCE_S)

    @contextlib.asynccontextmanager
    async def _activating(self, call: str) -> AsyncIterator[None]:
        if self._closing or self._switching.locked():
            doing = "shutting down" if self._closing else "carrying out on, off or standby"
            raise StateError(f"{call} is not possible: the manager is {doing}")
        self.machine.activate(call)
        try:
            await self.planner.recable()
            yield
        finally:
            if self.machine.state is State.ACTIVATING:
                self.machine.deactivate()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    # What the machine asks for

    def state_changed(self) -> None:
        log.debug("State: %s", self.machine.state)
        self._changed.set()
        self.publish_status()

    def rest_server(self) -> None:
        standby = self.machine.wanted is State.STANDBY
        self.server_commands.rest(self.planner.parameters.between_scans(), standby)

    def rearm(self, plan: ScanPlan) -> None:
        self.server_commands.rearm(plan)

    def write(self, batch: Batch) -> None:
        assert self.ledger.recorder is not None
        self.ledger.recorder.add(batch)

    def close(self, scan: Scan) -> None:
        assert self.ledger.recorder is not None
        assert scan.end is not None
        self.ledger.recorder.finish(scan.end, scan.reason, scan.sequence.spanned)

    # What the driver reports

    @property
    def congested(self) -> bool:
        return self.ledger.recorder is not None and self.ledger.recorder.congested

    def link_up(self, simulated: bool) -> None:
        log.info(
            "Linked to the %s at %s", "simulator" if simulated else "CCB server", self._address
        )
        self._simulated, self._link_problem = simulated, None
        self._links += 1
        self._attempted()
        self.server_watch.sensors.expect(True, self.clock.monotonic())
        self.machine.link_up(self.clock.monotonic())

    def link_down(self, reason: str) -> None:
        if self.machine.wanted is State.OFF:
            return
        # The first cause is the news. Failed attempts after it only say why it goes on.
        if self.machine.linked or self._link_problem is None:
            self._first_problem = reason
        still = "" if reason == self._first_problem else f"; and now, {reason}"
        self._lose_link(self._first_problem + still)
        self.machine.link_down(self.clock.monotonic())

    def integrations(self, batch: Batch) -> None:
        now, scan = self.clock.monotonic(), self.machine.scan
        self._received += len(batch)
        self.machine.integrations(batch, now)
        self.data_watch.see(batch, scan.plan if scan else None, self.planner.ports, now)

    def monitor(self, readings: codec.Monitor) -> None:
        self.server_watch.monitor(readings, self._simulated)

    def server_log(self, line: codec.Log) -> None:
        self.server_watch.server_log(line)

    def skipped(self, frame: codec.Skipped) -> None:
        self.server_watch.skipped(frame)

    def _lose_link(self, problem: str | None) -> None:
        self._link_problem = problem
        self._attempted()
        self.server_watch.sensors.expect(False, self.clock.monotonic())
        self.data_watch.idle_setup(None, self.clock.monotonic())

    def _attempted(self) -> None:
        self._attempts += 1
        self._changed.set()
        self._report_link()

    def _report_link(self) -> None:
        if self._link_problem is None:
            self.messages.clear("link")
            return
        text = (
            f"No link to the CCB server at {self._address}: {self._link_problem}. The manager "
            "keeps trying. Check that the server is running, and the network to it."
        )
        if words := self.console.last_words(CONSOLE_LINES_QUOTED):
            text += f" Its console last said: {' | '.join(words)}"
        self.messages.post("link", Severity.ERROR, text)
