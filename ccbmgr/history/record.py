"""The record of one recording, as the status, the events, the saved state and the history hold it.

Its fields are facts. Text for people is made from them, and nothing is decided by `reason`.
"""

from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.text import name_ports
from ccbmgr.base.times import from_iso
from ccbmgr.catalogue import short_name
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.troubles import Trouble, Troubles

Seconds = Annotated[float, Meta(ge=0, le=1e9)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class EndedBy(StrEnum):
    """Who ended a recording before its planned end."""

    CALLER = "caller"  # the user who started it by hand
    OPERATOR = "operator"  # any other user
    COORDINATOR = "coordinator"
    MANAGER = "manager"  # because of a fault, a restart or a shutdown


class ScanRecord(Struct, omit_defaults=True):
    """One file of a scan, or one attempt to record it. It has an `end` once it is over."""

    number: int
    path: str | None  # None once it has ended with no file
    start: str  # the second that the file is named for
    project: str
    source: str
    tint: Seconds
    expected: Count
    rows: Count
    missing: Count
    # Both are keyed by message id. An empty list of ports means all ports. The times are the first
    # and the last at which the trouble was seen, in seconds from the first integration.
    troubles: dict[str, list[int]] = {}
    trouble_times: dict[str, tuple[float, float]] = {}
    started_by: str | None = None
    end: End | None = None
    reason: str | None = None
    ended_by: EndedBy | None = None
    followed: bool = False  # it is for a scan of the coordinator's
    part: int = 1
    late_s: Seconds = 0  # from `start` to its first integration, if a scan was joined late
    spoiled_rows: Count | None = None  # on its worst port, if any are spoiled and were counted
    selftest: bool = False
    simulated: bool = False
    no_cal_cycle: bool = False
    checks_off: list[str] = []
    ports_left_out: list[int] = []  # cabled, but not recorded

    def __post_init__(self) -> None:
        from_iso(self.start)  # raises if a stored record has no usable start
        if self.ended_by is None:
            _upgrade_from_1_2(self)

    @property
    def start_s(self) -> float:
        return from_iso(self.start)

    @property
    def began_s(self) -> float:
        """When its first integration was due to begin."""
        return self.start_s + self.late_s

    @property
    def reached_s(self) -> float:
        """The end of the last integration that it got past, whether or not that has a row."""
        return self.began_s + (self.rows + self.missing) * self.tint

    @property
    def planned_end_s(self) -> float:
        return self.began_s + self.expected * self.tint

    @property
    def cut_short(self) -> bool:
        """Whether it ended early against the wish of whoever started it."""
        return self.ended_by in (EndedBy.OPERATOR, EndedBy.MANAGER)

    def describe_troubles(self) -> list[str]:
        """As in `no signal on port 10`."""
        return [
            short_name(name) + (f" on {name_ports(ports)}" if ports else "")
            for name, ports in self.troubles.items()
        ]

    def timed_troubles(self) -> dict[str, Trouble]:
        """Release 1.0 stored no times, so its troubles are taken to last the whole recording."""
        whole = (0.0, self.reached_s - self.began_s)
        return {
            name: Trouble(tuple(ports), *self.trouble_times.get(name, whole))
            for name, ports in self.troubles.items()
        }

    def with_troubles(self, troubles: Troubles) -> "ScanRecord":
        return replace(
            self,
            troubles={name: list(trouble.ports) for name, trouble in troubles.items()},
            trouble_times={
                name: (round(trouble.first_s, 3), round(trouble.last_s, 3))
                for name, trouble in troubles.items()
            },
        )


def _upgrade_from_1_2(record: ScanRecord) -> None:
    """Releases up to 1.2 stored `followed` and `ended_by` only as these fixed words."""
    record.followed = record.followed or record.started_by == COORDINATOR_NAME
    words = record.reason or ""
    if record.end in (End.FAULT, End.RECOVERED):
        record.ended_by = EndedBy.MANAGER
    elif record.end in (End.STOPPED, End.ABORTED):
        if words.startswith("the manager was shut down"):
            record.ended_by = EndedBy.MANAGER
        elif words.startswith(COORDINATOR_NAME):
            record.ended_by = EndedBy.COORDINATOR
        else:
            record.ended_by = EndedBy.OPERATOR if record.followed else EndedBy.CALLER
