"""Holds the current parameters and cabling, and turns a request for a scan into a plan."""

import dataclasses
import logging
import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccbmgr import catalogue
from ccbmgr.base.errors import DiskError, ParameterError
from ccbmgr.base.times import iso
from ccbmgr.base.worker import Worker
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.health.setup_warnings import warnings_for
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import U32_MAX
from ccbmgr.scan.parameters import Parameters, updated, values_of

log = logging.getLogger(__name__)

SECONDS_CHECKED = 12  # with no start given, this many are checked for files that exist
NUMBERS_REMEMBERED = 1000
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


class Planner:
    def __init__(self, config: Config, state_file: StateFile, messages: Messages) -> None:
        self._config, self._state_file, self._messages = config, state_file, messages
        self.cabled = config.read_cabling()
        self._worker = Worker("cabling")
        # Counted from a random place, so that a restart does not reuse a recent tag.
        self._tag = secrets.randbelow(U32_MAX)
        self._warn()

    def close(self) -> None:
        self._worker.close()

    @property
    def parameters(self) -> Parameters:
        return self._state_file.state.parameters

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.parameters.ports_in_use(self.cabled)

    def values(self) -> dict[str, Any]:
        return values_of(self.parameters, self.cabled)

    async def read_cabling(self) -> tuple[Port, ...]:
        return await self._worker.run_with_timeout(self._config.read_cabling)

    def adopt(self, parameters: Parameters, cabled: tuple[Port, ...], caller: str) -> None:
        before = self.values()
        self._state_file.state.parameters, self.cabled = parameters, cabled
        self._state_file.save()
        if changed := [f"{n}={v!r}" for n, v in self.values().items() if v != before[n]]:
            log.info("Set by %s: %s", caller, " ".join(changed))
        self._warn()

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
    ) -> tuple[ScanPlan, range]:
        """A provisional plan for checking the disk, and the seconds on which it might start."""
        self._tag = self._tag % U32_MAX + 1
        start_s = self._first_tick(now) if request.start_s is None else request.start_s
        plan = ScanPlan(
            device=self._config.device,
            project=parameters.projectId,
            source=parameters.source,
            obsid=parameters.scanId,
            number=parameters.scanNumber,
            tag=self._tag,
            start_s=start_s,
            tick_s=start_s,
            expected=parameters.integrations,
            setup=parameters.setup,
            ports=parameters.ports_in_use(cabled),
            cabled=cabled,
            cal_a=self._config.cal_a,
            simulated=False,
            started_by=request.caller,
            quality=self._config.quality,
        )
        return plan, range(start_s, start_s + (SECONDS_CHECKED if request.start_s is None else 1))

    def timed(
        self, draft: ScanPlan, request: ScanRequest, taken: Mapping[int, Path], now: float
    ) -> ScanPlan:
        """The plan with its start, which is chosen last so that it is neither missed nor late."""
        tick_s = self._first_tick(now)
        if request.start_s is None:
            while tick_s in taken:
                tick_s += 1
            return dataclasses.replace(draft, start_s=tick_s, tick_s=tick_s)
        if path := taken.get(request.start_s):
            raise DiskError(f"{path} exists and is never overwritten; start a second later")
        if request.end_s is None:
            return draft
        tick_s = max(tick_s, request.start_s)
        if (length_s := round(request.end_s - tick_s, 6)) <= 0:
            raise ParameterError(
                f"it ends before {iso(tick_s)}, the first second that can be armed"
            )
        return dataclasses.replace(
            draft, tick_s=tick_s, expected=draft.setup.integrations_in(length_s)
        )

    def _first_tick(self, now: float) -> int:
        return math.ceil(now + self._config.server.start_lead)

    def _warn(self) -> None:
        warnings = warnings_for(self.parameters)
        try:
            self.parameters.check_cabled(self.cabled)
        except ParameterError as error:
            warnings[catalogue.SETUP_PORTS] = f"No scan can start: {error}"
        for kind in _WARNINGS:
            self._messages.keep(kind, warnings.get(kind))
