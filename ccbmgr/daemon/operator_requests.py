"""What an operator has asked for that must outlast a scan or a restart.

There are two such things: the state to be in between scans (Standby or Off), and the changes that
wait for the scan under way to end. Both are kept in the saved state.
"""

import logging
from collections.abc import Mapping
from typing import Any, Literal

from msgspec.structs import replace

from ccbmgr.base.times import Clock, iso
from ccbmgr.control.status import NextChange, RequestedState
from ccbmgr.daemon.planner import Planner
from ccbmgr.daemon.recording.state_file import QueuedChange, StateFile
from ccbmgr.instrument.cabling import Port
from ccbmgr.scan.parameters import Parameters, updated, values_of
from ccbmgr.scan.states import State

log = logging.getLogger(__name__)


class OperatorRequests:
    def __init__(self, state_file: StateFile, planner: Planner, clock: Clock) -> None:
        self._state_file, self._saved = state_file, state_file.state
        self._planner, self._clock = planner, clock

    @property
    def wanted_state(self) -> State:
        """The state to be in when there is no scan."""
        requested = self._saved.requested
        return State(requested.state) if requested else State.READY

    @property
    def kept_out(self) -> str:
        """Why an operator wants no scans, or "" if none does."""
        requested = self._saved.requested
        return f"an operator had put the manager in {requested.state}" if requested else ""

    def remember_state(self, state: State, caller: str) -> None:
        name: Literal["Standby", "Off"] = "Off" if state is State.OFF else "Standby"
        request = RequestedState(name, caller, iso(self._clock.now()))
        self._saved.requested = None if state is State.READY else request
        self._state_file.save()

    def queue_parameters(
        self, changes: Mapping[str, object], cabled: tuple[Port, ...], caller: str
    ) -> dict[str, Any]:
        """Check `changes`, and add them to what is waiting. Returns the parameters to come."""
        parameters = updated(self._next_parameters(), changes)
        if "ports" in changes:
            parameters.check_cabled(cabled)
            self._planner.cabled = cabled
        if changes:
            queued = self._queued_by(caller)
            names = tuple(dict.fromkeys([*queued.names, *changes]))
            self._saved.queued = replace(queued, parameters=parameters, names=names)
            self._state_file.save()
            log.info("Queued for the end of the scan by %s: %s", caller, ", ".join(changes))
        return values_of(parameters, cabled)

    def queue_standby(self, caller: str) -> None:
        self._saved.queued = replace(self._queued_by(caller), standby=True)
        self._state_file.save()
        log.info("Queued for the end of the scan by %s: standby", caller)

    def withdraw(self, caller: str) -> None:
        if self._saved.queued:
            self._saved.queued = None
            self._state_file.save()
            log.info("The queued changes were withdrawn by %s", caller)

    def apply_queued(self) -> None:
        """Make the changes that were waiting. The caller then puts the server in `wanted_state`."""
        queued = self._saved.queued
        if queued is None:
            return
        self._planner.adopt(self._next_parameters(), self._planner.cabled, queued.by)
        if queued.standby:
            self._saved.requested = RequestedState("Standby", queued.by, queued.since)
        self._saved.queued = None
        self._state_file.save()

    def next_change(self) -> NextChange | None:
        queued = self._saved.queued
        if queued is None:
            return None
        values = values_of(self._next_parameters(), self._planner.cabled)
        parameters = {name: values[name] for name in queued.names}
        return NextChange(parameters, queued.standby, queued.by, queued.since)

    def _next_parameters(self) -> Parameters:
        queued, current = self._saved.queued, self._planner.parameters
        if queued is None or queued.parameters is None:
            return current
        if "scanNumber" in queued.names:
            return queued.parameters
        # The number is the only parameter that changes by itself when a scan ends.
        return replace(queued.parameters, scanNumber=current.scanNumber)

    def _queued_by(self, caller: str) -> QueuedChange:
        """What is waiting, signed with the latest caller and time."""
        since = iso(self._clock.now())
        return replace(self._saved.queued or QueuedChange(caller, since), by=caller, since=since)
