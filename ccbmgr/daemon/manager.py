"""The centre of the daemon: feeds the state machine from the link, and does what it asks."""

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.base.errors import LinkError, StateError
from ccbmgr.base.times import Clock, iso
from ccbmgr.control.server import ControlServer
from ccbmgr.control.status import Following
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.log import log_lines_dropped
from ccbmgr.daemon.operator_requests import OperatorRequests
from ccbmgr.daemon.planner import Planner, ScanRequest
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.restart import Restart
from ccbmgr.daemon.recording.scan_lifecycle import ScanLifecycle
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.daemon.status import ports_as_json, setup_as_json
from ccbmgr.daemon.watch.console import ConsoleWatch
from ccbmgr.daemon.watch.data import DataWatch
from ccbmgr.daemon.watch.link import LinkWatch
from ccbmgr.daemon.watch.server import ServerWatch
from ccbmgr.health.messages import Messages
from ccbmgr.history.store import history_folder
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.link.interface import LogLine, MakeServer, Readings
from ccbmgr.scan.account import Account
from ccbmgr.scan.machine import Machine
from ccbmgr.scan.parameters import Parameters
from ccbmgr.scan.states import IDLE, State

log = logging.getLogger(__name__)


class Manager:
    def __init__(
        self,
        config: Config,
        state_file: StateFile,
        messages: Messages,
        control: ControlServer,
        tasks: asyncio.TaskGroup,
        clock: Clock,
        make_server: MakeServer,
    ) -> None:
        self._config, self._control = config, control
        self.state_file, self.messages, self.clock = state_file, messages, clock
        self.listeners: list[Publish] = []  # of every event, and of "parameters" when they change
        self.following: Following | None = None
        server, publish = config.server, self.publish
        self.machine = Machine(self, server.grace, stamps_end=server.stamp == "end")
        self.server = make_server(self)
        self.planner = Planner(config, state_file, messages)
        self.requests = OperatorRequests(state_file, self.planner, clock)
        folder = history_folder(Path(config.fits.data_dir), config.device)
        self.history = HistoryKeeper(folder, config.history.keep_days, messages, clock)
        self.history.catch_up(state_file.state.scans, state_file.state.heartbeat)
        self.history.keep_elsewhere = state_file.keep_heartbeat
        self.lifecycle = ScanLifecycle(
            config.fits, state_file, self.history, messages, publish, tasks
        )
        self.data_watch = DataWatch(config.quality, config.cal_a, messages, publish)
        self.server_watch = ServerWatch(config, state_file.open_files, messages, publish, clock)
        self.console = ConsoleWatch(config, messages, publish, clock)
        self._link = LinkWatch(server.address, self.console, messages, clock)
        self._restart = Restart(config.device, state_file, self.lifecycle, messages, tasks)
        self._changed = asyncio.Event()
        self._switching = asyncio.Lock()
        self._announced: tuple[Parameters, tuple[Port, ...]] | None = None
        self.closing = False
        self._received = 0

    def release(self) -> None:
        for part in (self.server, self.planner, self.lifecycle, self.server_watch, self.console):
            part.close()

    def status(self) -> dict[str, Any]:
        account, ended = self.machine.account, self.lifecycle.ended
        ports = account.plan.ports if account else self.planner.ports
        setup = account.plan.setup if account else self.planner.parameters
        quality = account.plan.quality if account else self._config.quality
        return {
            "device": self._config.device,
            "state": self.machine.state,
            "requested": self.state_file.state.requested,
            "status": self.messages.status,
            "messages": [message.as_json() for message in self.messages.current()],
            "scan": account and account.record(),
            "last_scan": ended[-1] if ended else None,
            "simulated": self._link.simulated,
            "selftest": setup.selftest,
            "setup": setup_as_json(setup, ports),
            "next": self.requests.queued_as_json(),
            "checks_off": quality.off,
            "ports": ports_as_json(ports, self.data_watch.tsys_k),
            "counters": {
                "received": self._received,
                **self.lifecycle.counters(),
                "strays": self.machine.strays,
                "reconnects": max(0, self._link.links - 1),
                **self.server_watch.counters(),
                "log_lines_dropped": log_lines_dropped(),
                **{f"scans_{outcome}": count for outcome, count in self.history.counts().items()},
                "history_dropped": self.history.dropped,
            },
            "events": self._control.events_url,
            "following": self.following,
        }

    def publish(self, topic: str, content: Mapping[str, Any]) -> None:
        self._control.publish(topic, content)
        for listener in self.listeners:
            listener(topic, content)

    def publish_status(self) -> None:
        self.publish("status", self.status())

    def tick(self) -> None:
        """Apply every deadline, and bring the messages up to date."""
        now, machine = self.clock.monotonic(), self.machine
        self.server_watch.tick(now)
        self._note_faults(now)
        machine.tick(now)
        self._note_host_start(now)
        self.apply_queued_if_idle()
        self.lifecycle.report()
        self.console.tick()
        account, parameters = machine.account, self.planner.parameters
        setup = account.plan.setup if account else parameters.between_scans()
        flowing = machine.linked and machine.wanted is State.READY
        self.data_watch.tick(setup.duration_s if flowing else None, now)
        self._link.report()
        if self._announced != (standing := (parameters, self.planner.cabled)):
            self._announced = standing
            for listener in self.listeners:
                listener("parameters", self.planner.values())

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for `condition`. It is tested at each change of state and each attempt to link."""
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    # Commands

    async def resume_after_restart(self) -> None:
        if resumed := await self._restart.resume_or_finish(self.clock.now()):
            account, writer = resumed
            log.warning(
                "Scan %d was under way, and goes on if the server has it", account.plan.number
            )
            self._open(account, self.machine.resume, writer)
            return
        self.requests.apply_queued()
        self.machine.want(self.requests.wanted_state)
        if self.machine.wanted is State.OFF:
            await self.server.switch_off()

    async def switch(self, call: str, state: State, caller: str) -> None:
        """Carry out on, standby or off."""
        async with self._switching:
            machine = self.machine
            machine.require(call, *IDLE)
            log.info("Told %s by %s", call, caller)
            if state is State.OFF:
                self._want(state, caller)
                await self.unlink()
            elif machine.state is State.OFF:
                self._want(state, caller)
                attempts = self._link.attempts
                self.server.switch_on()
                await self.until(lambda: self._link.attempts > attempts)
                await self.server.flush()
            elif machine.state is not state:
                await self.server.set_standby(state is State.STANDBY)
                self._want(state, caller)
        await self.state_file.saved()

    async def has_scan(self) -> bool:
        """Whether a scan is under way, once any arming that is in progress has finished."""
        await self.until(lambda: self.machine.state is not State.ACTIVATING)
        return self.machine.account is not None

    async def prepare(self, caller: str) -> None:
        parameters = self.planner.parameters
        async with self._activating("prepare", parameters) as cabled:
            await self.server.load(parameters, self._config.cal_a)
            self.planner.adopt(parameters, cabled, caller)
        await self.server.flush()

    async def start(self, request: ScanRequest) -> Account:
        """Arm a scan with the request's parameters, or raise CcbError and change nothing."""
        planner, standing = self.planner, self.planner.parameters
        self.machine.require("start", State.READY)
        parameters = planner.parameters_for(request)
        kept = standing if request.once else parameters
        async with self._activating("start", parameters) as cabled:
            draft, seconds = planner.draft(request, parameters, cabled, self.clock.now())
            taken = await self.lifecycle.check_disk(draft, seconds)
            plan = await self.server.arm(
                draft.setup,
                kept.between_scans(),
                draft.cal_a,
                lambda: planner.timed(draft, request, taken, self.clock.now()),
            )
            planner.adopt(kept, cabled, request.caller)
            plan = dataclasses.replace(plan, simulated=self._link.simulated)
            planner.note_armed(request, plan)
            account = Account(plan, once=request.once)
            self._open(account, self.machine.commit)
            self._note_server_clock()
        when = f"for {iso(plan.tick_s)} by {request.caller}"
        log.info("Scan %d is armed %s: %s", plan.number, when, account.path)
        return account

    async def end_scan_for_operator(self, how: Literal["stop", "abort"], caller: str) -> None:
        """End the scan, even one that is only being armed, and stay out of the rest of it."""
        await self.has_scan()
        account, in_hand = self.machine.account, self.state_file.state.following.in_hand
        # Ending a scan of our own is how an operator makes way for the coordinator's.
        if in_hand and (account is None or account.followed):
            in_hand.kept_out = f"an operator gave the command {how}"
            self.state_file.save()
        await self.end_scan(how, caller)

    async def end_scan(self, how: Literal["stop", "abort"], caller: str, reason: str = "") -> None:
        """Stop or abort the scan, if there is one, and wait until its file is closed."""
        machine = self.machine
        if account := machine.account:
            log.info("Told to %s scan %d by %s", how, account.plan.number, caller)
            (machine.stop if how == "stop" else machine.abort)(self.clock.monotonic(), reason)
            await self.until(lambda: machine.account is not account)

    @contextlib.asynccontextmanager
    async def _activating(
        self, call: str, parameters: Parameters
    ) -> AsyncIterator[tuple[Port, ...]]:
        """Be in the state Activating for the block, which is given the cabling as it now is."""
        if self.closing or self._switching.locked():
            doing = "shutting down" if self.closing else "carrying out on, off or standby"
            raise StateError(f"{call} is not possible: the manager is {doing}")
        self.machine.activate(call)
        try:
            cabled = await self.planner.read_cabling()
            parameters.check_cabled(cabled)
            yield cabled
        finally:
            if self.machine.state is State.ACTIVATING:
                self.machine.deactivate()

    def _open(
        self,
        account: Account,
        begin: Callable[[Account, float, float], None],
        writer: CcbWriter | None = None,
    ) -> None:
        machine, clock = self.machine, self.clock
        self.lifecycle.open(
            account, lambda reason: machine.fail(reason, clock.monotonic()), self._closed, writer
        )
        now = clock.monotonic()
        begin(account, now + account.due_s - clock.now(), now)

    def _closed(self) -> None:
        """The scan's file is closed. Queued changes are made before another scan can be armed."""
        account, in_hand = self.machine.account, self.state_file.state.following.in_hand
        assert account is not None
        withdrawn = account.followed and not account.path
        to_be_armed_again = withdrawn and in_hand is not None and not in_hand.armed
        if not to_be_armed_again:
            self.requests.apply_queued()
        self.machine.closed()
        self._enter_standby_if_wanted()

    def apply_queued_if_idle(self) -> None:
        """For a scan that was withdrawn to be armed again, but then was not."""
        if self.state_file.state.queued and self.machine.state in IDLE:
            self.requests.apply_queued()
            self._enter_standby_if_wanted()

    def _enter_standby_if_wanted(self) -> None:
        if self.requests.wanted_state is State.STANDBY:
            self.machine.want(State.STANDBY)
            self.rest_server()

    def _note_server_clock(self) -> None:
        self.machine.server_behind(self.server_watch.clock_check.behind_s, self.clock.monotonic())

    def _want(self, state: State, caller: str) -> None:
        self.requests.remember_state(state, caller)
        self.machine.want(state)

    def _note_host_start(self, now: float) -> None:
        """Keep the scan's start up to date with the host's clock, which a restart must go by."""
        account, elapsed_s = self.machine.account, self.machine.elapsed_s(now)
        if account and account.spanned and elapsed_s is not None:
            account.host_start_s = self.clock.now() - elapsed_s

    def _note_faults(self, now: float) -> None:
        """Note the troubles that a scan's rows cannot show, such as a lost link."""
        if self.machine.account:
            for kind in filter(None, [self._link.fault, *self.server_watch.faults()]):
                self.machine.trouble(kind.id, now)

    async def unlink(self) -> None:
        self._lose_link(None)
        self.server_watch.clock_check.reset()
        await self.server.switch_off()

    # What the machine asks for

    def state_changed(self) -> None:
        log.debug("State: %s", self.machine.state)
        self._changed.set()
        self.publish_status()

    def rest_server(self) -> None:
        standby = self.machine.wanted is State.STANDBY
        self.server.rest(self.planner.parameters.between_scans(), self._config.cal_a, standby)

    def rearm(self, plan: ScanPlan) -> None:
        self.server.rearm(plan)

    def write(self, batch: Batch) -> None:
        recorder, now = self.lifecycle.recorder, self.clock.monotonic()
        assert recorder is not None
        account = recorder.account
        if account.host_start_s is None:
            self._note_host_start(now)
        for found in self.data_watch.see_scan(batch, account.plan, account.start_ns or 0, now):
            account.note(found.kind.id, found.trouble)
        self._note_faults(now)
        recorder.add(batch)

    def close(self) -> None:
        self.lifecycle.wake()

    # What the server reports

    @property
    def congested(self) -> bool:
        return self.lifecycle.recorder is not None and self.lifecycle.recorder.congested

    def link_up(self, simulated: bool) -> None:
        now, account = self.clock.monotonic(), self.machine.account
        self._link.up(simulated)
        self._changed.set()
        self.server_watch.sensors.set_linked(True, now)
        if account and not account.end and account.plan.simulated != simulated:
            self.lifecycle.relabel(simulated)
        self.machine.link_up(now)

    def link_down(self, cause: LinkError) -> None:
        if self.machine.wanted is not State.OFF:
            self._lose_link(cause)
            self._note_faults(self.clock.monotonic())
            self.machine.link_down(self.clock.monotonic())

    def integrations(self, batch: Batch) -> None:
        now = self.clock.monotonic()
        self._received += len(batch)
        self.data_watch.arrival(now)
        self.machine.integrations(batch, now)
        if batch["tag"][-1] == INTRA_SCAN and (idle := self.server.intra_scan_setup(now)):
            between = batch["tag"] == INTRA_SCAN
            batch = batch if between.all() else batch[between]
            self.data_watch.see_intra_scan(batch, idle, self.planner.ports, now)

    def monitor(self, readings: Readings, prompt: bool) -> None:
        self.server_watch.monitor(readings, self._link.simulated, prompt)
        if prompt:
            self._note_server_clock()
        self._note_faults(self.clock.monotonic())

    def server_log(self, line: LogLine) -> None:
        self.server_watch.server_log(line)

    def skipped(self, description: str, malformed: bool) -> None:
        self.server_watch.skipped(description, malformed)

    def refused(self, text: str) -> None:
        self.server_watch.refused(text)

    def rested(self) -> None:
        self.server_watch.rested()

    def _lose_link(self, cause: LinkError | None) -> None:
        self._link.down(cause)
        self._changed.set()
        self.server_watch.sensors.set_linked(False, self.clock.monotonic())
