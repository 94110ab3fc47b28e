"""All that the daemon knows of the CCB server, in the instrument's terms and not the protocol's.

The daemon commands a `Server`, which reports to a `Listener`. `tcp_server.py` is the real one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ccbmgr.base.errors import LinkError
from ccbmgr.base.severity import Severity
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup


class NameNotFound(LinkError):
    """The server's name could not be looked up. The server itself may be working."""


@dataclass(frozen=True)
class Readings:
    """The value of each monitor point, at one time by the server's clock."""

    time_ns: int
    values: dict[str, float]


@dataclass(frozen=True)
class LogLine:
    time_ns: int
    severity: Severity
    text: str


class Listener(Protocol):
    """Receives what the server sends. Its methods run in the event loop, and must not block."""

    @property
    def congested(self) -> bool:
        """Whether integrations are arriving faster than the listener can store them."""

    def link_up(self, simulated: bool) -> None:
        """The server can now be given commands. It may have rebooted, or may still be scanning."""

    def link_down(self, cause: LinkError) -> None:
        """The link was lost, or an attempt to connect failed."""

    def integrations(self, batch: Batch) -> None:
        """One or more integrations, in order of arrival."""

    def monitor(self, readings: Readings, prompt: bool) -> None:
        """`prompt` is false if the readings waited in a backlog, which makes their time old."""

    def server_log(self, line: LogLine) -> None:
        """A line of the server's own log."""

    def skipped(self, description: str, malformed: bool) -> None:
        """Something that the server sent was ignored. If not malformed, it is merely unknown."""

    def refused(self, text: str) -> None:
        """The server refused part of a `rest` or a `rearm`, which have no caller to raise to."""

    def rested(self) -> None:
        """The server accepted the whole of a `rest`."""


class Server(Protocol):
    """Carries out commands one at a time, in the order given.

    `load`, `arm` and `set_standby` return once the server has accepted them, or raise LinkError.
    `rest` and `rearm` return at once. Each replaces one that is still waiting, and is dropped if
    there is no link, so the daemon gives it again at `link_up`. `cal_a` is the diode that cal A
    drives.
    """

    async def run(self) -> None:
        """Keep the link up while it is switched on, as it is at first, until cancelled."""

    def close(self) -> None:
        """Free what is left once `run` has ended."""

    def switch_on(self) -> None:
        """Connect again. The listener is told how each attempt ends."""

    async def switch_off(self) -> None:
        """Close the link until `switch_on`. The listener is not told, and any scan goes on."""

    async def load(self, setup: Setup, cal_a: Diode) -> None:
        """Find out whether the server accepts a set-up, without starting anything."""

    async def arm(
        self, setup: Setup, idle: Setup, cal_a: Diode, plan: Callable[[], ScanPlan]
    ) -> ScanPlan:
        """Load `setup` and arm a scan, with intra-scans under `idle` until it starts.

        `plan` picks the start, so it is called at the last moment. Its result is returned.
        """

    def rearm(self, plan: ScanPlan) -> None:
        """Arm a scan again, in case the server has forgotten it."""

    def rest(self, setup: Setup, cal_a: Diode, standby: bool) -> None:
        """Stop any scan, armed or running, and go on with intra-scans under `setup`, or standby."""

    async def set_standby(self, standby: bool) -> None:
        """Stop or resume the intra-scans."""

    async def flush(self) -> None:
        """Return once any `rest` or `rearm` has been carried out or dropped."""

    def intra_scan_setup(self, now: float) -> Setup | None:
        """The set-up of the intra-scans that arrive at this monotonic time, if it is certain."""


MakeServer = Callable[[Listener], Server]
