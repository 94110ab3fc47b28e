"""The running totals of one scan: which rows arrived, which are on disk, and what went wrong.

The status, the file's header, the saved state and the events are all made from this one account.
Only the state machine and the scan's `ScanRun` change it. It is saved, so its keys must not change.
"""

from collections.abc import Iterable

from msgspec import Struct, field

from ccbmgr import catalogue
from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.history.record import EndedBy, ScanRecord
from ccbmgr.instrument.plan import End, Progress, ScanPlan
from ccbmgr.instrument.troubles import Trouble, merged

GAPS, DROPPED = catalogue.SCAN_GAPS.id, catalogue.SCAN_BUFFER_FULL.id
RESUMED, LATE = catalogue.SCAN_RESUMED.id, catalogue.SCAN_LATE.id
UNCONFIRMED = catalogue.YGOR_UNCONFIRMED.id
ON_TIME_S = 0.001
CONFIRM_MARGIN_S = 0.5  # a row may end this long after the last confirmation, and still be clean


class Account(Struct):
    """Each integration that the scan has got past is committed, pending or missing."""

    plan: ScanPlan
    path: str | None = None  # None once it has ended with no file
    once: bool = False  # its parameters were for this scan only, so it uses no scan number
    start_ns: int | None = None  # when integration 0 began, whether or not it came
    next_number: int = field(default=0, name="spanned")  # all before it have come or are lost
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
    ended_by: EndedBy | None = None
    reason: str = ""
    spoiled_rows: int | None = None  # on its worst port; None if they could not all be counted
    # These two are for a followed scan.
    confirmed_s: float = 0.0  # the coordinator has confirmed the rows up to this time in the file
    # The coordinator may still call it off, so its rows wait and no file is begun.
    provisional: bool = field(default=False, name="withheld")

    @property
    def late_join_s(self) -> int:
        """How long after the coordinator's start we joined the scan."""
        return self.plan.tick_s - self.plan.start_s

    @property
    def first_unconfirmed(self) -> int | None:
        """The first integration that ends too long after the coordinator's last confirmation."""
        confirmed_s = self.confirmed_s + CONFIRM_MARGIN_S if self.confirmed_s else 0
        first = int(round(confirmed_s / self.plan.setup.duration_s, 6))
        has_such_rows = self.plan.followed and self.accepted > 0 and first < self.next_number
        return first if has_such_rows else None

    @property
    def accepted(self) -> int:
        return self.committed + self.pending

    @property
    def missing(self) -> int:
        return self.next_number - self.accepted

    @property
    def finished(self) -> bool:
        return self.next_number >= self.plan.expected

    @property
    def true_start_s(self) -> float:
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
        late_s = self.true_start_s - self.plan.tick_s
        return late_s if abs(late_s) > min(ON_TIME_S, self.plan.setup.duration_s / 2) else 0.0

    @property
    def reached_s(self) -> float:
        """The end of the last integration that it has got past."""
        return self.true_start_s + self.next_number * self.plan.setup.duration_s

    # Entries

    def begin(self, starts_ns: Iterable[int]) -> None:
        """Set the true start from those that the first stamps imply. A corrupt one is far off."""
        self.start_ns = min(starts_ns, key=lambda ns: abs(ns - self.plan.tick_s * NS_PER_S))
        if self.late_s:
            self.note(LATE, Trouble((), 0, 0))

    def accept(self, first: int, count: int) -> None:
        """Enter a run of integrations that begins at or after the next number due."""
        self.span_to(first)
        self.next_number += count
        self.pending += count
        self.resuming = False

    def span_to(self, number: int) -> None:
        """Count as missing whatever is still due before this number."""
        number = min(number, self.plan.expected)
        if number > self.next_number:
            self.note(RESUMED if self.resuming else GAPS, self.during(self.next_number, number))
            self.lost_on_link += 0 if self.resuming else number - self.next_number
            self.next_number = number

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

    def note_unconfirmed_rows(self) -> None:
        if (first := self.first_unconfirmed) is not None:
            self.note(UNCONFIRMED, self.during(first, self.next_number))
            if self.spoiled_rows is not None:
                self.spoiled_rows += min(self.next_number - first, self.accepted)

    def discard_rows(self) -> None:
        """The scan was called off, so its rows belong to no scan."""
        self.next_number = self.pending = self.lost_on_link = self.dropped = 0
        self.troubles, self.spoiled_rows = {}, None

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
        self.next_number = rows + (found.missing if found else 0)
        self.lost_on_link = self.dropped = self.rejected = 0
        self.spoiled_rows = None
        # A gap that was noted after the last commit lies beyond where the scan has now got to.
        others = [each for each in self.troubles.items() if each[0] not in (GAPS, DROPPED, RESUMED)]
        self.troubles = merged(found.troubles if found else {}, others)
        if found:
            self.start_ns = found.start_ns

    def cut_to(self, rows: int) -> None:
        """Note that the file was cut down to this many rows while the manager was away."""
        if rows < self.committed:
            self.committed = rows
            self.note(RESUMED, self.during(rows, self.next_number))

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
            end=self.end if closed else None,
            reason=self.reason if closed else None,
            ended_by=self.ended_by if closed else None,
            followed=plan.followed,
            part=plan.part,
            late_s=self.late_join_s,
            spoiled_rows=self.spoiled_rows or None,
            selftest=plan.setup.selftest,
            simulated=plan.simulated,
            no_cal_cycle=len(plan.setup.cal_steps(plan.cal_a)) < 2,
            checks_off=list(plan.quality.off),
            ports_left_out=[port.number for port in plan.cabled if port not in plan.ports],
        ).with_troubles(self.troubles)
