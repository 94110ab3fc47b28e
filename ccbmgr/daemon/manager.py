"""The centre of the daemon: wires its parts together, and carries out commands."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any, Literal

from msgspec.structs import asdict

from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.errors import StateError
from ccbmgr.base.times import Clock
from ccbmgr.base.worker import Worker, within
from ccbmgr.control.caller import is_same_user
from ccbmgr.control.phrases import config_changes
from ccbmgr.control.status import Status
from ccbmgr.daemon.advisory import Advisory, Guard
from ccbmgr.daemon.alarms import Alarms
from ccbmgr.daemon.events import Outlets
from ccbmgr.daemon.live_config import LiveConfig, Reloaded
from ccbmgr.daemon.operator_requests import OperatorRequests
from ccbmgr.daemon.planner import Planner, ScanRequest
from ccbmgr.daemon.recording import restart
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.outcomes import Outcomes
from ccbmgr.daemon.recording.project_files import ProjectFiles
from ccbmgr.daemon.recording.scan_run import ScanRun, Surroundings
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.daemon.server_listener import ServerListener
from ccbmgr.daemon.status import status_of
from ccbmgr.daemon.watch.console import ConsoleWatch
from ccbmgr.daemon.watch.data import DataWatch
from ccbmgr.daemon.watch.link import LinkWatch
from ccbmgr.daemon.watch.server import ServerWatch
from ccbmgr.daemon.watch.stalls import StallWatch
from ccbmgr.health.messages import Messages
from ccbmgr.history.entries import Obstacle
from ccbmgr.history.record import EndedBy
from ccbmgr.history.store import history_folder
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.link.interface import MakeServer
from ccbmgr.scan.machine import Machine
from ccbmgr.scan.parameters import Parameters
from ccbmgr.scan.states import IDLE, State
from ccbmgr.ygor.follower import Follower

log = logging.getLogger(__name__)

Job = Callable[[], Coroutine[None, None, None]]


class Manager:
    def __init__(
        self,
        live: LiveConfig,
        state_file: StateFile,
        messages: Messages,
        outlets: Outlets,
        follower: Follower | None,
        tasks: asyncio.TaskGroup,
        clock: Clock,
        make_server: MakeServer,
    ) -> None:
        self.config, self.outlets, self.follower, self._tasks = live, outlets, follower, tasks
        config = live.current
        self.state_file, self.messages, self.clock = state_file, messages, clock
        server, fits, publish = config.server, config.fits, self.publish
        data_dir, open_files = Path(fits.data_dir), state_file.open_files
        self.guard = Guard(messages)
        self.alarms = Alarms(state_file.state.alarms, state_file.save, clock)
        self.machine = Machine(self, server.grace, lambda: live.current.server.stamp == "end")
        self.listener = ServerListener(self)
        self.server = make_server(self.listener)
        history_dir, keep_days = history_folder(data_dir, config.device), config.history.keep_days
        self.history = HistoryKeeper(
            history_dir, keep_days, state_file, messages, self.guard, clock
        )
        self.outcomes = Outcomes(state_file, self.history, messages, publish, self.guard)
        self.planner = Planner(live, state_file, self.history, messages)
        self.requests = OperatorRequests(state_file, self.planner, clock)
        self._folder = DataFolder(
            data_dir, LAYOUTS[fits.layout], fits.standalone, fits.keep_free_mb * 10**6, open_files
        )
        self.project_files = ProjectFiles(self._folder, state_file, messages, tasks)
        self.data_watch = DataWatch(live, messages, publish, self.guard)
        self.server_watch = ServerWatch(config, open_files, messages, publish, clock)
        self.console = ConsoleWatch(config, messages, publish, clock)
        self.stalls = StallWatch(self.history, clock)
        self.link = LinkWatch(server.address, self.console, messages, clock)
        self._around = Surroundings(
            self.machine,
            self.planner,
            self.data_watch,
            self._folder,
            self.project_files,
            state_file,
            self.outcomes,
            messages,
            publish,
            clock,
            Worker("scan"),
            fits.buffer_integrations,
        )
        self.run: ScanRun | None = None
        self.closing = False
        self.something_changed = asyncio.Event()  # for the follower, which clears it
        self._recording: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._switching = asyncio.Lock()
        self.totals: Counter[str] = Counter()  # of the scans that have ended
        self.last_commit_s = 0.0

    def jobs(self) -> list[Job]:
        """What must run for as long as the daemon takes calls."""
        guarded = self.guard.keep_running
        warn_bytes = self.config.current.fits.warn_free_mb * 10**6
        return [
            self.server.run,
            self.stalls.run,
            functools.partial(self.project_files.watch_space, warn_bytes),
            functools.partial(guarded, Advisory.MONITOR_LOG, self.server_watch.write_log),
            self._read_cal_file,
        ]

    def status(self) -> Status:
        return status_of(self)

    def publish(self, topic: str, content: Mapping[str, Any]) -> None:
        self.guard.run(Advisory.EVENTS, self.outlets.events, topic, content)
        if self.outlets.ygor:
            self.guard.run(Advisory.YGOR, self.outlets.ygor, topic, content)

    def publish_status(self) -> None:
        self.publish("status", asdict(self.status()))
        if self.outlets.ygor:
            self.guard.run(Advisory.YGOR, self.outlets.ygor, "parameters", self.planner.values())

    def tick(self) -> None:
        """Apply every deadline, and bring the messages up to date."""
        now, machine = self.clock.monotonic(), self.machine
        self.server_watch.tick(now)
        self.listener.note_faults()
        machine.tick(now)
        if self.run:
            self.run.tick(now)
        self._catch_up_between_scans()
        self.guard.run(Advisory.CONSOLE, self.console.tick)
        account, parameters = machine.account, self.planner.parameters
        setup = account.plan.setup if account else parameters.between_scans()
        flowing = machine.linked and machine.wanted is State.READY
        self.data_watch.tick(setup.duration_s if flowing else None, now)
        self.link.report()
        self.guard.run(Advisory.ALARMS, self.alarms.tick)
        self.note_change()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for `condition`. It is tested at each tick, change of state and attempt to link."""
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    # Commands

    async def resume_after_restart(self) -> None:
        """Go on with the scan that the last run left, if that is possible, and seal the rest."""
        state, device = self.state_file.state, self.config.current.device
        self.project_files.catch_up()
        scan_path = self._folder.path_of(state.account.plan) if state.account else None
        if state.account:
            if run := await ScanRun.resumed(state.account, self._around):
                self._begin(run, resuming=True)
        elif state.running:
            record = await restart.finish_scan_of_1_0(
                state.running, device, self._folder, self.messages
            )
            self.planner.use_up_number()
            self.outcomes.recording_ended(record)
        others = [path for path in self.state_file.open_files.paths() if path != scan_path]
        sealing = restart.finish_others(others, device, self._folder, self.outcomes, self.messages)
        # A stalled log folder must hold up neither the start nor a scan that is going on.
        patience_s = 0 if self.run else restart.PATIENCE_S
        await within(patience_s, asyncio.shield(self._tasks.create_task(sealing)))
        if self.run is None:
            self.requests.apply_queued()
            self.machine.want(self.requests.wanted_state)
            if self.machine.wanted is State.OFF:
                await self.server.switch_off()
        self.state_changed()

    async def switch(self, call: str, state: State, caller: str) -> None:
        """Carry out on, standby or off."""
        async with self._switching:
            machine = self.machine
            machine.require(call, *IDLE)
            self.apply_waiting_changes()  # or it would overrule this later command
            log.info("Told %s by %s", call, caller)
            if state is State.OFF:
                self._want(state, caller)
                await self.unlink()
            elif machine.state is State.OFF:
                self._want(state, caller)
                attempts = self.link.attempts
                self.server.switch_on()
                await self.until(lambda: self.link.attempts > attempts)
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
            await self.server.load(parameters, self.config.current.cal_a)
            self.planner.adopt(parameters, cabled, caller)
        await self.server.flush()

    async def reload(self, caller: str) -> Reloaded:
        """Read the configuration again, or raise CcbError and change nothing."""
        read = await self.config.read()
        await self.until(
            lambda: self.machine.state is not State.ACTIVATING and not self._switching.locked()
        )
        reloaded = self.config.queue(read, must_wait=not self._is_between_scans())
        text = "; ".join(config_changes(reloaded.changed)) or "no change"
        text += ", when the scan ends" if reloaded.waiting else ""
        log.info("Reloaded by %s: %s", caller, text)
        self.history.action("reload", caller, text)
        self._catch_up_between_scans()
        return reloaded

    async def start(self, request: ScanRequest) -> ScanPlan:
        """Arm a scan with the request's parameters, or raise CcbError and change nothing."""
        self._catch_up_between_scans()
        self.machine.require("start", State.READY)
        planner, standing = self.planner, self.planner.parameters
        parameters = planner.parameters_for(request)
        kept = standing if request.once else parameters
        async with self._activating("start", parameters) as cabled:
            draft = planner.draft(request, parameters, cabled, self.clock.now())
            draft, taken = await self._around.worker.run_with_timeout(
                planner.check_disk, draft, request, self._folder, self.clock.now()
            )
            plan = await self.server.arm(
                draft.setup,
                kept.between_scans(),
                draft.cal_a,
                lambda: planner.timed(draft, request, taken, self.clock.now()),
            )
            planner.adopt(kept, cabled, request.caller)
            plan = dataclasses.replace(plan, simulated=self.link.simulated)
            planner.note_armed(request, plan)
            self._begin(ScanRun.armed(plan, request.once, request.provisional, self._around))
            self.listener.note_server_clock()
        return plan

    async def end_scan_for_operator(self, how: Literal["stop", "abort"], caller: str) -> None:
        """End the scan, even one that is only being armed, and stay out of the rest of it."""
        await self.has_scan()
        plan = self.run.account.plan if self.run else None
        # Ending a scan of our own is how an operator makes way for the coordinator's.
        if self.follower and (plan is None or plan.followed):
            self.follower.keep_out(how)
            self.note_change()
        is_their_own = plan is not None and is_same_user(caller, plan.started_by)
        await self.end_scan(how, caller, EndedBy.CALLER if is_their_own else EndedBy.OPERATOR)

    async def end_scan(
        self, how: Literal["stop", "abort"], caller: str, by: EndedBy, reason: str = ""
    ) -> None:
        """Stop or abort the scan, if there is one, and wait until its file is closed."""
        if run := self.run:
            log.info("Told to %s scan %d by %s", how, run.account.plan.number, caller)
            run.end(how, by, reason)
            await self.until(lambda: self.run is not run)

    async def suspend_scan(self) -> None:
        """Leave the scan under way on disk and in the saved state, for the next run to resume."""
        if self.run and self._recording:
            self.run.suspend()
            await asyncio.shield(self._recording)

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

    def _begin(self, run: ScanRun, resuming: bool = False) -> None:
        self.run = run
        self.guard.new_scan()
        run.begin(resuming)
        self._recording = self._tasks.create_task(self._see_through(run))

    async def _see_through(self, run: ScanRun) -> None:
        """Once the file is closed, queued changes are made before another scan can be armed."""
        if await run.run():
            self.totals.update(run.counts())
            self.run, self.last_commit_s = None, run.buffer.commit_s
            if not self._will_arm_again():  # now, so that the status at the scan's end shows them
                self._apply_reload()
                self.requests.apply_queued()
            self.machine.closed()
            self._enter_standby_if_wanted()

    def _is_between_scans(self) -> bool:
        return self.machine.state in IDLE and not self._will_arm_again()

    def _will_arm_again(self) -> bool:
        """A scan of the coordinator's that will go on in a further part is not over."""
        current = self.follower.current if self.follower else None
        if current is None or not current.armed or current.kept_out:
            return False
        return self.planner.has_time_for(current, self.clock.now())

    def _catch_up_between_scans(self) -> None:
        if self._is_between_scans():
            self.apply_waiting_changes()

    def apply_waiting_changes(self) -> None:
        """Make the changes that were waiting for a scan to end. There must be no scan."""
        self._apply_reload()
        if self.state_file.state.queued:
            self.requests.apply_queued()
            self._enter_standby_if_wanted()

    def _enter_standby_if_wanted(self) -> None:
        if self.requests.wanted_state is State.STANDBY:
            self.machine.want(State.STANDBY)
            self.rest_server()

    def _apply_reload(self) -> None:
        """Put any configuration that is waiting in force, and renew what was made from the old."""
        if self.config.waiting is None:
            return
        old_cal_a = self.config.current.cal_a
        self.config.apply_waiting()
        self.planner.adopt_slaves()
        self.server_watch.adopt_sensors(self.config.current)
        self._tasks.create_task(self._read_cal_file())
        if self.config.current.cal_a != old_cal_a and self.machine.linked:
            self.rest_server()

    async def _read_cal_file(self) -> None:
        await self.guard.keep_running(Advisory.TSYS, self.data_watch.read_cal_file)

    def note_change(self) -> None:
        """Record what keeps us from recording, and wake whoever waits for a change."""
        wanted, kept_out = self.requests.wanted_state, self.requests.kept_out
        no_link = "there was no link to the CCB server" if self.link.fault else None
        self.history.keep_outage(Obstacle.STANDBY, kept_out if wanted is State.STANDBY else None)
        self.history.keep_outage(Obstacle.OFF, kept_out if wanted is State.OFF else None)
        self.history.keep_outage(Obstacle.NO_LINK, no_link)
        self._changed.set()
        self.something_changed.set()

    def _want(self, state: State, caller: str) -> None:
        self.requests.remember_state(state, caller)
        self.machine.want(state)

    async def unlink(self) -> None:
        self.listener.lose_link(None)
        self.server_watch.clock_check.reset()
        await self.server.switch_off()

    # What the machine asks for

    def state_changed(self) -> None:
        log.debug("State: %s", self.machine.state)
        self.note_change()
        self.publish_status()

    def rest_server(self) -> None:
        standby, cal_a = self.machine.wanted is State.STANDBY, self.config.current.cal_a
        self.server.rest(self.planner.parameters.between_scans(), cal_a, standby)

    def rearm(self, plan: ScanPlan) -> None:
        self.server.rearm(plan)

    def write(self, batch: Batch) -> None:
        assert self.run is not None
        self.run.write(batch)
        self.listener.note_faults()

    def close(self) -> None:
        assert self.run is not None
        self.run.wake()
        self.note_change()
