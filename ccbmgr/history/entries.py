"""The history's format: the entries in a day's file, and the content of `heartbeat.json`.

An entry describes a span of time, and is written once that span is over. It therefore makes
sense alone, and a damaged line costs only itself. What is not over yet (the daemon's run, and the
messages and outages that still stand) is in the heartbeat file, and the next run finishes it.

A later release may add fields and kinds. It must raise FORMAT only if this one would misread them.
"""

from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from ccbmgr.base.times import utc
from ccbmgr.history.record import Count, ScanRecord, Seconds

FORMAT = 1
EARLIEST, LATEST = datetime(1900, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
NOT_OVER = LATEST  # the `until` of a message or an outage that still stands

Instant = Annotated[datetime, Meta(tz=True)]


class Span(Struct, tag_field="kind", kw_only=True):
    format: int = FORMAT
    since: Instant
    until: Instant

    def __post_init__(self) -> None:
        _require_known_format(self.format)
        if not EARLIEST <= self.since <= self.until <= LATEST:
            raise ValueError("its times are impossible")


class Recording(Span, tag="scan"):
    """A file that the manager wrote, or an attempt that left none."""

    record: ScanRecord

    @classmethod
    def of(cls, record: ScanRecord) -> "Recording":
        return cls(since=utc(record.start_s), until=utc(record.reached_s), record=record)


class TelescopeScan(Span, tag="telescope"):
    """A scan of the coordinator's, whether or not we recorded it.

    The span runs from its start to its announced end, or to the end that it was seen to have. If
    its start is not known, the span is the time within which it must have run.
    """

    number: int
    project: str
    source: str
    start_known: bool = True
    length_s: Seconds | None = None  # as announced
    for_us: bool = True  # also if we refused it although the CCB was selected
    why_not: str = ""  # why the configuration kept us from following it
    ran: bool = True  # as far as we can tell; otherwise it was called off
    not_before: Instant | None = None  # when it really began, if that was long after its start
    last_seen_running: Instant | None = None
    end: str | None = None  # "stopped" or "aborted", if we saw that


class MissedScan(Span, tag="missed"):
    """What release 1.2 stored for a scan of the coordinator's that had no file."""

    number: int
    project: str
    source: str
    reason: str
    start_known: bool
    length_s: Seconds | None
    unseen_since: Instant | None = None

    def upgraded(self) -> TelescopeScan:
        return TelescopeScan(
            since=min(self.since, self.unseen_since or self.since),
            until=self.until,
            number=self.number,
            project=self.project,
            source=self.source,
            start_known=self.start_known,
            length_s=self.length_s,
            why_not=self.reason,
        )


class UnseenTime(Span, tag="unseen"):
    """A break in contact in which the coordinator may have run scans that we cannot name."""


class Obstacle(StrEnum):
    """Why we could not record. If two overlap a loss equally, the earlier here is its cause."""

    STANDBY = "standby"
    OFF = "off"
    OPERATOR = "operator"  # an operator stopped our part in this one scan
    DOWN = "down"
    STALLED = "stalled"
    NO_LINK = "no link"
    NO_CONTACT = "no contact"
    DISK = "disk"
    BUSY = "busy"
    REFUSED = "refused"  # by the server, or because of the scan's own values

    @property
    def by_request(self) -> bool:
        return self in (Obstacle.STANDBY, Obstacle.OFF, Obstacle.OPERATOR)


class Outage(Span, tag="outage"):
    """A time in which we could not record."""

    obstacle: Obstacle
    text: str


class Downtime(Span, tag="down"):
    """From the end of one run of the daemon to the start of the next."""

    shut_down: bool  # otherwise it was killed, or it crashed, or the host did

    def as_outage(self) -> Outage:
        text = "the manager was not running"
        return Outage(since=self.since, until=self.until, obstacle=Obstacle.DOWN, text=text)


class PastMessage(Span, tag="message"):
    """A time for which a message stood with one level and one set of ports."""

    id: str
    level: str
    ports: tuple[int, ...]
    text: str  # the latest wording, which has the final counts
    first_text: str | None = None  # if the wording changed while the message stood


class Action(Span, tag="action"):
    """Something that a person did, such as a change of the set-up. It takes no time."""

    action: str  # such as "set-up"
    by: str
    text: str


class LostEntries(Span, tag="lost"):
    """A hole in the history, which could not be written for too long or until a restart."""

    count: Count  # 0 if it is not known


Entry = (
    Recording
    | TelescopeScan
    | MissedScan
    | UnseenTime
    | Outage
    | Downtime
    | PastMessage
    | Action
    | LostEntries
)


class Heartbeat(Struct, kw_only=True):
    """The daemon's latest sign of life, and the messages and outages that stood then."""

    format: int = FORMAT
    time: Instant
    shut_down: bool
    messages: list[PastMessage]
    outages: list[Outage] = []
    unwritten: list[Entry] = []  # only release 1.2 kept entries here

    def __post_init__(self) -> None:
        _require_known_format(self.format)
        if not EARLIEST <= self.time <= LATEST:
            raise ValueError("its time is impossible")

    def unfinished(self) -> list[Entry]:
        return [*self.unwritten, *self.messages, *self.outages]

    def downtime(self, restart: datetime) -> Downtime:
        until = max(restart, self.time)  # the clock may have been set back since
        return Downtime(since=self.time, until=until, shut_down=self.shut_down)


def _require_known_format(version: int) -> None:
    if version != FORMAT:
        raise ValueError(f"it has format {version}, and this release reads format {FORMAT}")
