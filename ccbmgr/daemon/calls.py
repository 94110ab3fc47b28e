"""The calls that the daemon answers. Each docstring is that call's help."""

from typing import Any

from ccbmgr.base.errors import ParameterError, RequestError, StateError
from ccbmgr.base.text import quoted
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import ALARM_ACK
from ccbmgr.control.client import Json
from ccbmgr.control.protocol import CALLER
from ccbmgr.control.status import AlarmStatus, Shelved, Status
from ccbmgr.daemon.live_config import Reloaded
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.planner import ScanRequest
from ccbmgr.history.record import ScanRecord
from ccbmgr.scan.observer_file import parse_observer
from ccbmgr.scan.parameters import FIELDS, field_named
from ccbmgr.scan.start_time import as_list, earliest_start, named_start
from ccbmgr.scan.states import IDLE, State


class Calls:
    def __init__(self, manager: Manager, device: str) -> None:
        self._manager, self._device, self._parser = manager, device, Worker("parser")
        self._machine, self._planner = manager.machine, manager.planner

    async def get_status(self) -> Status:
        """The status object: state, messages, the scan under way and the last one."""
        return self._manager.status()

    async def set_param(self, /, *, next: bool = False, **values: Any) -> Json:
        """Set all of the named parameters, or none. With `next`, wait for the scan to end."""
        return await self._set("set_param", values, next)

    async def get_param(self, name: str | None = None) -> Any:
        """The value of one parameter, or an object with all."""
        values = self._planner.values()
        return values if name is None else values[field_named(name).name]

    async def help_param(self, name: str | None = None) -> Any:
        """The help of one parameter, or an object with all."""
        return {n: f.help for n, f in FIELDS.items()} if name is None else field_named(name).help

    async def configure(
        self, text: str, origin: str = "the configuration", next: bool = False
    ) -> Json:
        """As set_param, from an observer's file. Adds `requested`, `passed_over` and `warnings`."""
        # In a thread, because parsing a megabyte of text takes a second.
        observer = await self._parser.run(parse_observer, text, origin, self._device)
        try:
            values = await self._set("configure", observer.values, next)
        except ParameterError as error:
            raise observer.locate(error) from None
        return {
            **values,
            "requested": observer.values,
            "passed_over": observer.passed_over,
            "warnings": observer.warnings(self._planner.cabled),
        }

    async def on(self) -> Status:
        """Go to Ready. With the server down, the state stays Off and the manager keeps trying."""
        queued = self._manager.state_file.state.queued
        if queued and queued.standby and self._machine.state not in IDLE:
            raise StateError(
                f"on is not possible in state {self._machine.state}. To cancel the standby that is "
                "waiting for this scan to end, run `ccbmgr withdraw`"
            )
        await self._manager.switch("on", State.READY, CALLER.get())
        return self._manager.status()

    async def off(self) -> Status:
        """Close the link to the server, and leave it closed."""
        await self._manager.switch("off", State.OFF, CALLER.get())
        return self._manager.status()

    async def standby(self, next: bool = False) -> Status:
        """Stop the integrations, but keep monitoring. With `next`, wait for the scan to end."""
        if next and await self._manager.has_scan():
            self._manager.requests.queue_standby(CALLER.get())
            return await self._status_once_saved()
        self._require_idle("standby")
        await self._manager.switch("standby", State.STANDBY, CALLER.get())
        return self._manager.status()

    async def withdraw(self) -> Status:
        """Cancel all the changes that are waiting for the scan to end."""
        self._manager.requests.withdraw(CALLER.get())
        return await self._status_once_saved()

    async def prepare(self) -> Status:
        """Read the cabling again, and load the parameters into the server."""
        await self._manager.prepare(CALLER.get())
        return self._manager.status()

    async def reload(self) -> Reloaded:
        """Read the configuration file again. During a scan, its changes wait for the end."""
        return await self._manager.reload(CALLER.get())

    async def earliest_start(self) -> tuple[bool, list[int]]:
        """The first UTC second 1 s away: [true, [Y, M, D, h, m, s, 0]]. `Client` omits `true`."""
        return True, as_list(earliest_start(self._manager.clock.now()))

    async def start(
        self, starttime: Any = None, parameters: Any = None, once: Any = False
    ) -> Status:
        """Set `parameters` and arm a scan, or do neither. Returns once Committed."""
        self._machine.require("start", State.READY)
        if not isinstance(parameters, dict | None):
            raise RequestError(f"parameters must be an object, not {quoted(parameters)}")
        if not isinstance(once, bool):
            raise RequestError(f"once must be true or false, not {quoted(once)}")
        start_s = None if starttime is None else named_start(starttime, self._manager.clock.now())
        await self._manager.start(ScanRequest(CALLER.get(), parameters or {}, start_s, once=once))
        return await self._status_once_saved()

    async def stop(self) -> Status:
        """End the scan, keeping all that is under way. Returns once the file is closed."""
        await self._manager.end_scan_for_operator("stop", CALLER.get())
        return self._manager.status()

    async def abort(self) -> Status:
        """End the scan at once, keeping what has arrived. Returns once the file is closed."""
        await self._manager.end_scan_for_operator("abort", CALLER.get())
        return self._manager.status()

    async def ack(self, ids: Any = None) -> list[AlarmStatus]:
        """Acknowledge the alarms with these message ids, or all. Returns those alarms."""
        alarms = self._manager.alarms.acknowledge(ids)
        if alarms:
            await self._record(f"acknowledged {', '.join(alarm.id for alarm in alarms)}")
        return alarms

    async def shelve(self, ids: Any, duration: Any) -> list[Shelved]:
        """Keep these message ids from alarming for some seconds, or a time such as `8h`."""
        shelved = self._manager.alarms.shelve(ids, duration, CALLER.get())
        if shelved:
            names = ", ".join(entry.id for entry in shelved)
            await self._record(f"shelved {names} until {shelved[0].until}")
        return shelved

    async def get_sensors(self) -> Json:
        """Each monitor point's value, unit, time and status."""
        return self._manager.server_watch.sensors.as_json()

    async def get_scans(self) -> list[ScanRecord]:
        """The latest scans that have ended, oldest first."""
        return self._manager.outcomes.records

    async def get_report(self, since: Any = None, until: Any = None, project: Any = None) -> Json:
        """The scans and messages of a period, with a summary. The default is the last 24 hours."""
        run = self._manager.run
        under_way = run.account.record() if run else None
        return await self._manager.history.report(since, until, project, under_way)

    async def get_console(self) -> Json:
        """The serial console's `url`, and its latest `lines`."""
        return self._manager.console.as_json()

    async def _set(self, call: str, changes: Json, may_wait: bool) -> Json:
        if not may_wait:
            self._require_idle(call)
        # A port that is named may have been cabled a moment ago.
        cabled = await self._planner.read_cabling() if "ports" in changes else self._planner.cabled
        if may_wait and await self._manager.has_scan():
            values = self._manager.requests.queue_parameters(changes, cabled, CALLER.get())
        else:
            self._require_idle(call)
            self._manager.apply_waiting_changes()
            self._planner.change(changes, cabled, CALLER.get())
            values = self._planner.values()
        await self._manager.state_file.saved()
        return values

    async def _record(self, action: str) -> None:
        """Put the caller's action in the log and the history."""
        self._manager.messages.announce(ALARM_ACK, f"{CALLER.get()} {action}")
        await self._manager.state_file.saved()

    def _require_idle(self, call: str) -> None:
        try:
            self._machine.require(call, *IDLE)
        except StateError as error:
            raise StateError(
                f"{error}. To have it done when this scan ends, add --next (in a call, next=true)"
            ) from None

    async def _status_once_saved(self) -> Status:
        status = self._manager.status()
        await self._manager.state_file.saved()
        return status
