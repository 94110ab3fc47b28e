"""The running totals of one scan: which rows arrived, which are on disk, and what went wrong.

The status, the file's header, the saved state and the events are all made from this one account.
The daemon saves it, so its field names must not change.
"""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from ccbmgr import catalogue
from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.plan import End, Progress, ScanPlan
from ccbmgr.instrument.troubles import Trouble, Troubles, merged

GAPS, DROPPED = catalogue.SCAN_GAPS.id, catalogue.SCAN_BUFFER_FULL.id
RESUMED, LATE = catalogue.SCAN_RESUMED.id, catalogue.SCAN_LATE.id
UNCONFIRMED = catalogue.YGOR_UNCONFIRMED.id
ON_TIME_S = 0.001


class ScanRecord(Struct, omit_defaults=True):
    """A scan as callers see it. It has an `end` once it is over."""

    number: int
    path: str | None
    start: str
    project: str
    source: str
    tint: float
    expected: int
    rows: int
    missing: int
    troubles: dict[str, list[int]] = {}
    trouble_times: dict[str, tuple[float, float]] = {}
    started_by: str | None = None
    end: str | None = None
    reason: str | None = None
    late_s: int = 0  # how much of its beginning a followed scan lacks
    selftest: bool = False

    def with_troubles(self, troubles: Troubles) -> "ScanRecord":
        return replace(
            self,
            troubles={name: list(trouble.ports) for name, trouble in troubles.items()},
            trouble_times={
                name: (round(trouble.first_s, 3), round(trouble.last_s, 3))
                for name, trouble in troubles.items()
            },
        )


class Account(Struct):
    """Each integration that the scan has got past is committed, pending or missing."""

    plan: ScanPlan
    path: str | None = None  # None once it has ended with no file
    once: bool = False  # its parameters were for this scan only, so it uses no scan number
    start_ns: int | None = None  # when integration 0 began, whether or not it came
    spanned: int = 0  # how many integrations it has got past, which is the next number due
    pending: int = 0  # accepted, and on their way to the disk
    committed: int = 0
    lost_on_link: int = 0  # how many of the missing ones never reached us
    dropped: int = 0  # how many of the missing ones did not fit in the buffer
    rejected: int = 0  # repeated, out of order, or with a number that its time contradicts
    troubles: dict[str, Trouble] = {}  # always replaced, so that a header can keep the old one
    host_start_s: float | None = None  # its start by the host's clock, for a restart to go by
    server_behind_s: float = 0.0  # how slow its clock was at the start; negative if fast
    restarts: int = 0  # of the manager, in quick succession
    resuming: bool = False  # no row has arrived since the latest restart
    end: End | None = None  # set when the file is told to close
    reason: str = ""
    # These two are for a followed scan.
    confirmed_s: float = 0.0  # the coordinator has confirmed the rows up to this time in the file
    withheld: bool = False  # it may still be called off, so its rows wait and no file is begun

    @property
    def followed(self) -> bool:
        return self.plan.started_by == COORDINATOR_NAME

    @property
    def late_join_s(self) -> int:
        """How long after the coordinator's start we joined the scan."""
        return self.plan.tick_s - self.plan.start_s

    @property
    def has_file(self) -> bool:
        """Whether it has a file, or rows on their way to one."""
        return self.accepted > 0 and not self.withheld

    @property
    def unconfirmed(self) -> bool:
        """Whether it has rows that began after the coordinator last confirmed the scan."""
        last_row_s = (self.spanned - 1) * self.plan.setup.duration_s
        return self.followed and self.has_file and last_row_s >= self.confirmed_s

    @property
    def accepted(self) -> int:
        return self.committed + self.pending

    @property
    def missing(self) -> int:
        return self.spanned - self.accepted

    @property
    def finished(self) -> bool:
        return self.spanned >= self.plan.expected

    @property
    def start_s(self) -> float:
        """The true start by the server's clock, or until that is known, the second armed for."""
        return self.plan.tick_s if self.start_ns is None else self.start_ns / NS_PER_S

    @property
    def due_s(self) -> float:
        """The start by the host's clock."""
        return self.plan.tick_s if self.host_start_s is None else self.host_start_s

    @property
    def over_s(self) -> float:
        """The time, by the host's clock, after which no more of the scan can come."""
        behind_s = max(0, self.server_behind_s) if self.host_start_s is None else 0
        return self.due_s + behind_s + self.plan.length_s

    @property
    def late_s(self) -> float:
        """How long after its second the server began the scan, or 0 if it was on time."""
        late_s = self.start_s - self.plan.tick_s
        return late_s if abs(late_s) > min(ON_TIME_S, self.plan.setup.duration_s / 2) else 0.0

    @property
    def reached_s(self) -> float:
        """The end of the last integration spanned."""
        return self.start_s + self.spanned * self.plan.setup.duration_s

    # Entries

    def begin(self, starts_ns: Iterable[int]) -> None:
        """Set the true start from those that the first stamps imply. A corrupt one is far off."""
        self.start_ns = min(starts_ns, key=lambda ns: abs(ns - self.plan.tick_s * NS_PER_S))
        if self.late_s:
            self.note(LATE, Trouble((), 0, 0))

    def accept(self, first: int, count: int) -> None:
        """Enter a run of integrations that begins at or after the next number due."""
        self.span_to(first)
        self.spanned += count
        self.pending += count
        self.resuming = False

    def span_to(self, number: int) -> None:
        """Count as missing whatever is still due before this number."""
        number = min(number, self.plan.expected)
        if number > self.spanned:
            self.note(RESUMED if self.resuming else GAPS, self.during(self.spanned, number))
            self.lost_on_link += 0 if self.resuming else number - self.spanned
            self.spanned = number

    def drop(self, first: int, last: int, count: int) -> None:
        self.pending -= count
        self.dropped += count
        self.note(DROPPED, self.during(first, last + 1))

    def commit(self, rows: int) -> None:
        """Note that the file now holds this many rows."""
        self.pending -= rows - self.committed
        self.committed = rows

    def write_off(self) -> None:
        """Count the pending rows as missing, because they will never reach the disk."""
        self.pending = 0

    def confirm(self, until_s: float) -> None:
        self.confirmed_s = max(self.confirmed_s, until_s)

    def note_unconfirmed_rows(self) -> None:
        if self.unconfirmed:
            first = int(self.confirmed_s / self.plan.setup.duration_s)
            self.note(UNCONFIRMED, self.during(first, self.spanned))

    def close_books(self) -> None:
        """Settle what could not be known until the scan ended."""
        self.note_unconfirmed_rows()
        if self.withheld:  # it was called off, so its rows belong to no scan
            self.spanned = self.pending = self.lost_on_link = self.dropped = 0
            self.troubles = {}
            if self.end is End.COMPLETE:
                self.end, self.reason = End.ABORTED, f"{COORDINATOR_NAME} called the scan off"

    def lose_file(self) -> None:
        self.path, self.committed = None, 0

    def note(self, name: str, trouble: Trouble) -> None:
        self.troubles = merged(self.troubles, [(name, trouble)])

    def during(self, first: int, end: int, ports: tuple[int, ...] = ()) -> Trouble:
        """A trouble from the start of one integration to the start of another."""
        duration_s = self.plan.setup.duration_s
        return Trouble(ports, first * duration_s, end * duration_s)

    def restate(self, rows: int, found: Progress | None) -> None:
        """After a restart, replace the saved totals with what really reached the file."""
        self.committed, self.pending = rows, 0
        self.spanned = rows + (found.missing if found else 0)
        self.lost_on_link = self.dropped = self.rejected = 0
        # A gap that was noted after the last commit lies beyond what the scan now spans.
        others = [each for each in self.troubles.items() if each[0] not in (GAPS, DROPPED, RESUMED)]
        self.troubles = merged(found.troubles if found else {}, others)
        if found:
            self.start_ns = found.start_ns

    def cut_to(self, rows: int) -> None:
        """Note that the file was cut down to this many rows while the manager was away."""
        if rows < self.committed:
            self.committed = rows
            self.note(RESUMED, self.during(rows, self.spanned))

    # Views

    def progress(self, closing: bool = False) -> Progress:
        """What the header is to say once all that is pending is committed."""
        ending = (self.end, self.reason) if closing else (None, "")
        return Progress(self.start_ns or 0, self.missing, self.troubles, *ending)

    def record(self, closed: bool = False) -> ScanRecord:
        plan = self.plan
        return ScanRecord(
            number=plan.number,
            path=self.path,
            start=iso(plan.start_s),
            project=plan.project,
            source=plan.source,
            tint=plan.setup.duration_s,
            expected=plan.expected,
            rows=self.committed,
            missing=self.missing,
            started_by=plan.started_by,
            end=self.end.value if closed and self.end else None,
            reason=self.reason if closed else None,
            late_s=self.late_join_s,
            selftest=plan.setup.selftest,
        ).with_troubles(self.troubles)
