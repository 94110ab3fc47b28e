"""The one account of a scan. Its status, header, saved state and events are views of this."""

from collections.abc import Iterable

from msgspec import Struct

from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.plan import End, Progress, ScanPlan
from ccbmgr.instrument.troubles import DROPPED, GAPS, LATE, RESUMED, Trouble, merged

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
    late_s: float = 0.0  # how much of its beginning a followed scan lacks


class Account(Struct):
    """Each integration that the scan has spanned is committed, pending or missing."""

    plan: ScanPlan
    path: str | None = None  # None once it has ended with no file
    once: bool = False  # its parameters were for it alone, so it uses up no scan number
    start_ns: int | None = None  # when integration 0 began, whether or not it came
    spanned: int = 0  # the next number due
    pending: int = 0  # accepted, and on their way to the disk
    committed: int = 0
    lost_on_link: int = 0  # of the missing
    dropped: int = 0  # of the missing, for want of room in the buffer
    rejected: int = 0  # repeated, out of order, or with a number that its time contradicts
    troubles: dict[str, Trouble] = {}  # replaced, never changed, so that a view of it stays true
    host_start_s: float | None = None  # its start by the host's clock, for a restart to go by
    server_behind_s: float = 0.0  # its clock, until the start; negative if it is ahead
    restarts: int = 0  # of the manager, in quick succession
    resuming: bool = False  # nothing has been heard of the scan since the latest
    end: End | None = None  # set when the file is told to close
    reason: str = ""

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
        """By the host's clock, when there can be no more of it to come."""
        behind_s = max(0, self.server_behind_s) if self.host_start_s is None else 0
        return self.due_s + behind_s + self.plan.length_s

    @property
    def late_s(self) -> float:
        late_s = self.start_s - self.plan.tick_s
        return late_s if abs(late_s) > ON_TIME_S else 0.0

    @property
    def reached_s(self) -> float:
        """The end of the last integration spanned."""
        return self.start_s + self.spanned * self.plan.setup.duration_s

    # Entries

    def begin(self, starts_ns: Iterable[int]) -> None:
        """Take the starts that the first few stamps imply. A wild one is the furthest off."""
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
        """The file now holds this many."""
        self.pending -= rows - self.committed
        self.committed = rows

    def write_off(self) -> None:
        """What is pending will never reach the disk."""
        self.pending = 0

    def lose_file(self) -> None:
        self.path, self.committed = None, 0

    def note(self, name: str, trouble: Trouble) -> None:
        self.troubles = merged(self.troubles, [(name, trouble)])

    def during(self, first: int, end: int, ports: tuple[int, ...] = ()) -> Trouble:
        """A trouble from the start of one integration to the start of another."""
        duration_s = self.plan.setup.duration_s
        return Trouble(ports, first * duration_s, end * duration_s)

    def restate(self, rows: int, found: Progress | None) -> None:
        """After a restart, go by what reached the file."""
        self.committed, self.pending = rows, 0
        self.spanned = rows + (found.missing if found else 0)
        self.lost_on_link = self.dropped = self.rejected = 0
        # A gap that was noted after the last commit lies beyond what the scan now spans.
        others = [each for each in self.troubles.items() if each[0] not in (GAPS, DROPPED, RESUMED)]
        self.troubles = merged(found.troubles if found else {}, others)
        if found:
            self.start_ns = found.start_ns

    def cut_to(self, rows: int) -> None:
        """While the manager was away, the file lost all its rows but these."""
        if rows < self.committed:
            self.committed = rows
            self.note(RESUMED, self.during(rows, self.spanned))

    # Views

    def progress(self, closing: bool = False) -> Progress:
        """What the header is to say once all that is pending is committed."""
        ending = (self.end, self.reason) if closing else (None, "")
        return Progress(self.start_ns or 0, self.missing, self.troubles, *ending)

    def record(self, closed: bool = False) -> ScanRecord:
        plan, troubles = self.plan, self.troubles.items()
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
            troubles={name: list(trouble.ports) for name, trouble in troubles},
            trouble_times={n: (round(t.first_s, 3), round(t.last_s, 3)) for n, t in troubles},
            started_by=plan.started_by,
            end=self.end.value if closed and self.end else None,
            reason=self.reason if closed else None,
            late_s=float(plan.tick_s - plan.start_s),
        )
