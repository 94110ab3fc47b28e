"""The history's format: the entries in a day's file, and the content of `heartbeat.json`.

An entry describes a span of time, and is written once that span is over. It therefore makes
sense alone, and a damaged line costs only itself. What is not over yet (the daemon's run, and the
messages that still stand) is in the heartbeat file, from which the next run finishes it.

A later release may add fields. It must raise FORMAT only if this release would misread them.
"""

from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.times import from_iso, utc

FORMAT = 1
EARLIEST, LATEST = datetime(1900, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)

Instant = Annotated[datetime, Meta(tz=True)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class Span(Struct, tag_field="kind", kw_only=True):
    format: int = FORMAT
    since: Instant
    until: Instant

    def __post_init__(self) -> None:
        _require_known_format(self.format)
        if not EARLIEST <= self.since <= self.until <= LATEST:
            raise ValueError("its times are impossible")


class ScanFacts(Struct):
    """The fields of a scan's record that the history needs in order to judge it."""

    number: int
    project: str
    source: str
    start: str
    tint: Seconds
    expected: Count
    rows: Count
    missing: Count
    path: str | None = None
    late_s: Seconds = 0.0
    selftest: bool = False
    troubles: dict[str, list[int]] = {}
    started_by: str | None = None
    end: str | None = None
    reason: str | None = None

    @property
    def followed_without_file(self) -> bool:
        return self.started_by == COORDINATOR_NAME and not self.path

    @property
    def ran_s(self) -> float:
        """From the scan's start to the end of its last integration, including any gaps."""
        return self.late_s + (self.rows + self.missing) * self.tint


class ArmedScan(Span, tag="scan"):
    """A scan that the manager armed. `record` is kept whole, as `last_scan` gave it."""

    record: dict[str, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        datetime.fromisoformat(self.facts().start)  # either raises if the record is unusable

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ArmedScan":
        facts = msgspec.convert(record, ScanFacts)
        start_s = from_iso(facts.start)
        return cls(since=utc(start_s), until=utc(start_s + facts.ran_s), record=record)

    def facts(self) -> ScanFacts:
        return msgspec.convert(self.record, ScanFacts)

    @property
    def project(self) -> str:
        return str(self.record["project"])

    @property
    def number(self) -> int:
        return int(self.record["number"])

    @property
    def start_known(self) -> bool:
        return True


class MissedScan(Span, tag="missed"):
    """A scan of the coordinator's that the manager did not take.

    If its start is not known, the span is the moment at which the manager noticed it.
    """

    number: int
    project: str
    source: str
    reason: str
    start_known: bool
    length_s: Seconds | None
    unseen_since: Instant | None = None  # with no known start, it may have run as early as this


class PastMessage(Span, tag="message"):
    """A time for which a message stood with one level and one set of ports."""

    id: str
    level: str
    ports: tuple[int, ...]
    text: str  # the latest wording, which has the final counts
    first_text: str | None = None  # if the wording changed while the message stood


class Downtime(Span, tag="down"):
    """From the end of one run of the daemon to the start of the next."""

    shut_down: bool  # otherwise it was killed, or it crashed, or the host did


class LostEntries(Span, tag="lost"):
    """Entries that were dropped because the history could not be written for too long."""

    count: Count


Scan = ArmedScan | MissedScan
Entry = ArmedScan | MissedScan | PastMessage | Downtime | LostEntries


class Heartbeat(Struct, kw_only=True):
    """The daemon's latest sign of life, and the messages that stood then."""

    format: int = FORMAT
    time: Instant
    shut_down: bool
    messages: list[PastMessage]
    unwritten: list[Entry] = []  # entries that no day's file had yet

    def __post_init__(self) -> None:
        _require_known_format(self.format)
        if not EARLIEST <= self.time <= LATEST:
            raise ValueError("its time is impossible")

    def entries_at_restart(self, restart: datetime) -> list[Entry]:
        """Finish the run that left this heartbeat: its messages end, and down time begins."""
        until = max(restart, self.time)  # the clock may have been set back since
        downtime = Downtime(since=self.time, until=until, shut_down=self.shut_down)
        return [*self.unwritten, *self.messages, downtime]


def scan_identity(scan: Scan) -> tuple[str, int, int | None]:
    """The project, number and starting second. Two entries that share them are of one scan."""
    return scan.project, scan.number, int(scan.since.timestamp()) if scan.start_known else None


def _require_known_format(version: int) -> None:
    if version != FORMAT:
        raise ValueError(f"it has format {version}, and this release reads format {FORMAT}")
