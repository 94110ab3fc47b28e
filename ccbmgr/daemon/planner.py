"""Holds the current parameters and cabling, and turns a request for a scan into a plan."""

import dataclasses
import logging
import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccbmgr import catalogue
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.errors import DiskError, ParameterError
from ccbmgr.base.times import iso
from ccbmgr.base.worker import Worker
from ccbmgr.control.phrases import assignment
from ccbmgr.daemon.live_config import LiveConfig
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.health.setup_warnings import warnings_for
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import U32_MAX, Setup
from ccbmgr.scan.parameters import Parameters, updated, values_of
from ccbmgr.ygor.verdict import CurrentScan

log = logging.getLogger(__name__)

SECONDS_CHECKED = 12  # with no start given, this many are checked for files that exist
NUMBERS_REMEMBERED = 1000
MAX_PARTS = 10  # a fault that keeps coming back must not fill a project with files
OVERHANG_S = 0.25  # how far the last integration may run past the end of the coordinator's scan
_LABELS_AND_LENGTH = ("projectId", "source", "scanId", "scanNumber", "scanLength")
_WARNINGS = (
    catalogue.SETUP_OVERFLOW,
    catalogue.SETUP_BLANKING,
    catalogue.SETUP_SWITCHING,
    catalogue.SETUP_CAL,
    catalogue.SETUP_PORTS,
)


@dataclasses.dataclass(frozen=True)
class ScanRequest:
    """A request for a scan. One with an `end_s` is the coordinator's, and can be joined late."""

    caller: str
    changes: Mapping[str, object] = dataclasses.field(default_factory=dict)
    start_s: int | None = None  # None for the first second that can be armed
    end_s: float | None = None
    once: bool = False  # the changes are for this scan alone
    provisional: bool = False  # the coordinator may still call it off


class Planner:
    def __init__(
        self, config: LiveConfig, state_file: StateFile, history: HistoryKeeper, messages: Messages
    ) -> None:
        self._config, self._state_file = config, state_file
        self._history, self._messages = history, messages
        self.cabled = config.current.read_cabling()
        self._worker = Worker("cabling")
        # Counted from a random place, so that a restart does not reuse a recent tag.
        self._tag = secrets.randbelow(U32_MAX)
        self._warn()

    @property
    def parameters(self) -> Parameters:
        return self._state_file.state.parameters

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.parameters.ports_in_use(self.cabled)

    def values(self) -> dict[str, Any]:
        return values_of(self.parameters, self.cabled)

    async def read_cabling(self) -> tuple[Port, ...]:
        return await self._worker.run_with_timeout(self._config.current.read_cabling)

    def adopt_slaves(self) -> None:
        slaves = self._config.current.slaves
        self.cabled = tuple(
            dataclasses.replace(port, slave=slaves[port.number - 1]) for port in self.cabled
        )

    def adopt(self, parameters: Parameters, cabled: tuple[Port, ...], caller: str) -> None:
        before = self.values()
        self._state_file.state.parameters, self.cabled = parameters, cabled
        self._state_file.save()
        changed = {name: value for name, value in self.values().items() if value != before[name]}
        if changed:
            log.info("Set by %s: %s", caller, " ".join(f"{n}={v!r}" for n, v in changed.items()))
        if setup := [assignment(n, v) for n, v in changed.items() if n not in _LABELS_AND_LENGTH]:
            self._history.action("set-up", caller, " ".join(setup))
        self._warn()

    def use_up_number(self) -> None:
        self._state_file.state.parameters = self.parameters.after_scan()
        self._state_file.save()

    def change(self, changes: Mapping[str, object], cabled: tuple[Port, ...], caller: str) -> None:
        parameters = updated(self.parameters, changes)
        if "ports" in changes:
            parameters.check_cabled(cabled)
        self.adopt(parameters, cabled, caller)
        self._messages.clear(catalogue.SETUP_SAVED_STATE)

    def parameters_for(self, request: ScanRequest) -> Parameters:
        """The parameters with the request's changes, and a number that is not yet used.

        A scan started with `once` leaves scanNumber as it was, so later scans skip its number.
        """
        parameters = updated(self.parameters, request.changes)
        used = [] if "scanNumber" in request.changes else self._state_file.state.numbers_used_once
        while (parameters.projectId, parameters.scanNumber) in used:
            parameters = parameters.after_scan()
        return parameters

    def note_armed(self, request: ScanRequest, plan: ScanPlan) -> None:
        if request.once and "scanNumber" not in request.changes and not plan.setup.selftest:
            used = self._state_file.state.numbers_used_once
            used[:] = [*used, (plan.project, plan.number)][-NUMBERS_REMEMBERED:]

    def draft(
        self, request: ScanRequest, parameters: Parameters, cabled: tuple[Port, ...], now: float
    ) -> ScanPlan:
        """A plan for checking the disk, whose start may still be moved."""
        self._tag = self._tag % U32_MAX + 1
        start_s = self._first_tick(now) if request.start_s is None else request.start_s
        length_s = parameters.scanLength
        if request.end_s is not None:
            length_s = request.end_s - max(start_s, now)
        return ScanPlan(
            device=self._config.current.device,
            project=parameters.projectId,
            source=parameters.source,
            obsid=parameters.scanId,
            number=parameters.scanNumber,
            tag=self._tag,
            start_s=start_s,
            tick_s=start_s,
            expected=parameters.integrations_in(length_s),
            setup=parameters.setup,
            ports=parameters.ports_in_use(cabled),
            cabled=cabled,
            cal_a=self._config.current.cal_a,
            simulated=False,
            started_by=request.caller,
            quality=self._config.current.quality,
            followed=request.end_s is not None,
        )

    def check_disk(
        self, draft: ScanPlan, request: ScanRequest, folder: DataFolder, now: float
    ) -> tuple[ScanPlan, dict[int, Path]]:
        """Return the draft with its part, and the starts whose names are taken. This blocks."""
        if draft.followed and (parts := folder.count_parts(draft)):
            if parts >= MAX_PARTS:
                raise ParameterError(f"it has failed in {parts} parts, so the manager gave up")
            if (start_s := self._first_tick(now)) <= draft.start_s:
                raise ParameterError("this host's clock has been set back to before its start")
            draft = dataclasses.replace(draft, part=parts + 1, start_s=start_s, tick_s=start_s)
        can_move = request.start_s is None or draft.part > 1
        seconds = range(draft.start_s, draft.start_s + (SECONDS_CHECKED if can_move else 1))
        return draft, folder.check(draft, seconds)

    def timed(
        self, draft: ScanPlan, request: ScanRequest, taken: Mapping[int, Path], now: float
    ) -> ScanPlan:
        """The plan with its start, which is chosen last so that it is neither missed nor late."""
        start_s, tick_s = draft.start_s, self._first_tick(now)
        if request.start_s is None or draft.part > 1:  # it is named for when it really starts
            while tick_s in taken:
                tick_s += 1
            start_s = tick_s
        elif path := taken.get(start_s):
            raise DiskError(f"{path} exists and is never overwritten; start a second later")
        else:
            tick_s = max(tick_s, start_s) if draft.followed else start_s
        plan = dataclasses.replace(draft, start_s=start_s, tick_s=tick_s)
        if request.end_s is None:
            return plan
        if request.end_s <= tick_s:
            raise ParameterError(
                f"it ends before {iso(tick_s)}, the first second that can be armed"
            )
        expected = _integrations_within(plan.setup, request.end_s - tick_s)
        return dataclasses.replace(plan, expected=max(1, expected))

    def has_time_for(self, ours: CurrentScan, now: float) -> bool:
        """Whether a scan can be armed for its start, or late for at least one integration."""
        tick_s, start_s = self._first_tick(now), ours.scan.start
        left = _integrations_within(self.parameters, ours.planned_end(now) - tick_s)
        return start_s is not None and (tick_s <= start_s or left > 0)

    def _first_tick(self, now: float) -> int:
        return math.ceil(now + self._config.current.server.start_lead)

    def _warn(self) -> None:
        warnings = warnings_for(self.parameters)
        try:
            self.parameters.check_cabled(self.cabled)
        except ParameterError as error:
            warnings[catalogue.SETUP_PORTS] = f"No scan can start: {error}"
        for kind in _WARNINGS:
            self._messages.keep(kind, warnings.get(kind))


def _integrations_within(setup: Setup, length_s: float) -> int:
    """As many as cover the length, less the last if it would run far past the end."""
    if length_s <= 0:
        return 0
    count = setup.integrations_in(round(length_s, 6))
    return count - 1 if count * setup.duration_s - length_s > OVERHANG_S else count
