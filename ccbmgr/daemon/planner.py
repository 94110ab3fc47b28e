"""The parameters and the cabling as they stand, and the scan plan that follows from them."""

import secrets
from collections.abc import Mapping
from typing import Any

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.severity import Severity
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.disk_thread import DiskThread
from ccbmgr.daemon.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import U32_MAX
from ccbmgr.scan.parameters import Parameters, updated, values_of, warnings_for


class Planner:
    def __init__(self, config: Config, state_file: StateFile, messages: Messages) -> None:
        self._config, self._state_file, self._messages = config, state_file, messages
        self.cabled = config.read_cabling()
        self._thread = DiskThread("cabling")
        # Counted from a random place, so that a restart does not reuse a recent id.
        self._tag = secrets.randbelow(U32_MAX)
        self._warn(keep=["setup.saved_state"])

    def close(self) -> None:
        self._thread.close()

    @property
    def parameters(self) -> Parameters:
        return self._state_file.state.parameters

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.parameters.ports_in_use(self.cabled)

    def values(self) -> dict[str, Any]:
        return values_of(self.parameters, self.cabled)

    async def read_cabling(self) -> tuple[Port, ...]:
        return await self._thread.ask(self._config.read_cabling)

    async def recable(self) -> None:
        cabled = await self.read_cabling()
        self.parameters.check_cabled(cabled)
        self.cabled = cabled
        self._warn(keep=["setup.saved_state"])

    def change(self, changes: Mapping[str, object], cabled: tuple[Port, ...]) -> None:
        parameters = updated(self.parameters, changes)
        if "ports" in changes:
            parameters.check_cabled(cabled)
        self._state_file.state.parameters, self.cabled = parameters, cabled
        self._state_file.save()
        self._warn(keep=[])

    def plan(self, start_s: int, simulated: bool) -> ScanPlan:
        parameters = self.parameters
        self._tag = self._tag % U32_MAX + 1
        return ScanPlan(
            device=self._config.device,
            project=parameters.projectId,
            source=parameters.source,
            obsid=parameters.scanId,
            number=parameters.scanNumber,
            tag=self._tag,
            start_s=start_s,
            expected=parameters.integrations,
            setup=parameters,
            ports=self.ports,
            cabled=self.cabled,
            cal_a=self._config.cal_a,
            simulated=simulated,
        )

    def _warn(self, keep: list[str]) -> None:
        warnings = warnings_for(self.parameters)
        try:
            self.parameters.check_cabled(self.cabled)
        except ParameterError as error:
            warnings["setup.ports"] = f"No scan can start: {error}."
        self._messages.clear_group("setup.", [*keep, *warnings])
        for message_id, text in warnings.items():
            self._messages.post(message_id, Severity.WARNING, text)
