"""Passes what the CCB server reports to the state machine, and to the parts that watch it."""

from typing import TYPE_CHECKING

from ccbmgr.base.errors import LinkError
from ccbmgr.catalogue import SERVER_REFUSED
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch
from ccbmgr.link.interface import LogLine, Readings
from ccbmgr.scan.states import State

if TYPE_CHECKING:
    from ccbmgr.daemon.manager import Manager


class ServerListener:
    """The `Listener` of `link/interface.py`."""

    def __init__(self, manager: "Manager") -> None:
        self._manager, self._machine, self._clock = manager, manager.machine, manager.clock
        self.received = 0  # integrations, of any scan or none

    @property
    def congested(self) -> bool:
        return self._manager.run is not None and self._manager.run.congested

    def link_up(self, simulated: bool) -> None:
        manager, now = self._manager, self._clock.monotonic()
        manager.link.up(simulated)
        manager.note_change()
        manager.server_watch.sensors.set_linked(True, now)
        if manager.run:
            manager.run.link_up(simulated)
        self._machine.link_up(now)

    def link_down(self, cause: LinkError) -> None:
        if self._machine.wanted is not State.OFF:
            self.lose_link(cause)
            self.note_faults()
            self._machine.link_down(self._clock.monotonic())

    def integrations(self, batch: Batch) -> None:
        manager, now = self._manager, self._clock.monotonic()
        self.received += len(batch)
        manager.data_watch.arrival(now)
        self._machine.integrations(batch, now)
        if batch["tag"][-1] == INTRA_SCAN and (idle := manager.server.intra_scan_setup(now)):
            between = batch["tag"] == INTRA_SCAN
            batch = batch if between.all() else batch[between]
            manager.data_watch.see_intra_scan(batch, idle, manager.planner.ports, now)

    def monitor(self, readings: Readings, prompt: bool) -> None:
        self._manager.server_watch.monitor(readings, self._manager.link.simulated, prompt)
        if prompt:
            self.note_server_clock()
        self.note_faults()

    def server_log(self, line: LogLine) -> None:
        self._manager.server_watch.server_log(line)

    def skipped(self, description: str, malformed: bool) -> None:
        self._manager.server_watch.skipped(description, malformed)

    def refused(self, text: str) -> None:
        self._manager.messages.post(SERVER_REFUSED, text)

    def rested(self) -> None:
        self._manager.messages.clear(SERVER_REFUSED)

    def lose_link(self, cause: LinkError | None) -> None:
        """`cause` is None when the link is closed on purpose."""
        self._manager.link.down(cause)
        self._manager.note_change()
        self._manager.server_watch.sensors.set_linked(False, self._clock.monotonic())

    def note_faults(self) -> None:
        """Note the troubles that a scan's rows cannot show, such as a lost link."""
        manager = self._manager
        if self._machine.account:
            for kind in filter(None, [manager.link.fault, *manager.server_watch.faults()]):
                self._machine.trouble(kind.id, self._clock.monotonic())

    def note_server_clock(self) -> None:
        behind_s = self._manager.server_watch.clock_check.behind_s
        self._machine.server_behind(behind_s, self._clock.monotonic())
