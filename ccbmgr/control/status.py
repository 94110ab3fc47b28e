"""The shape of the status object that the daemon gives to its clients.

A key marked `NotRequired` may be absent, either because it does not apply or because the daemon is
of an older release than the client. Read such keys with `.get`.
"""

from typing import Any, NotRequired, TypedDict


class Message(TypedDict):
    """Something that the operator should know, for as long as it is true."""

    id: str
    level: str
    text: str
    since: str
    ports: NotRequired[list[int]]


class AlarmStatus(TypedDict):
    """A message at Error or worse that nobody has acknowledged."""

    id: str
    level: str
    text: str
    since: str
    latest: str
    count: int
    standing: bool  # false once its message has gone


class Shelved(TypedDict):
    """A message id that raises no alarm for a time."""

    id: str
    until: str
    by: str


class ScanStatus(TypedDict):
    """A scan that is under way, or one that has ended (which has an `end`)."""

    number: int
    path: str | None  # None once a scan has ended with no file
    start: str
    project: str
    source: str
    tint: float
    expected: int
    rows: int
    missing: int
    # Both are keyed by message id. An empty list of ports means all ports. The times are the first
    # and the last at which the trouble was seen, in seconds from the start of the scan.
    troubles: NotRequired[dict[str, list[int]]]
    trouble_times: NotRequired[dict[str, list[float]]]
    started_by: NotRequired[str]
    end: NotRequired[str]
    reason: NotRequired[str]


class PortStatus(TypedDict):
    port: int
    label: str
    tsys_k: NotRequired[float]


class SetupStatus(TypedDict):
    """The set-up of the scan under way. Between scans, the set-up that the parameters give."""

    tint: float
    swtype: str
    bswfreq: float
    active_switches: str
    closed_switches: str
    cal_off_integs: int
    XL_on_integs: int
    both_on_integs: int
    YR_on_integs: int
    ports: list[int]


class NextChange(TypedDict):
    """What will be applied when the scan under way ends, and who asked for it."""

    parameters: dict[str, Any]
    standby: bool
    by: str
    since: str


class RequestedState(TypedDict):
    """An operator's request for Standby or Off, which lasts until someone calls `on`."""

    state: str
    by: str
    since: str


class Following(TypedDict):
    coordinator: str
    reachable: bool
    state: str | None  # the coordinator's own state; None if it is not reachable
    selected: NotRequired[bool | None]  # whether it has selected the CCB; None if unknown


class Status(TypedDict):
    device: str
    state: str
    status: str
    messages: list[Message]
    scan: ScanStatus | None
    last_scan: ScanStatus | None
    simulated: bool
    selftest: bool
    ports: list[PortStatus]
    counters: dict[str, float]
    events: str
    following: Following | None
    setup: NotRequired[SetupStatus]
    next: NotRequired[NextChange | None]
    requested: NotRequired[RequestedState | None]
    checks_off: NotRequired[list[str]]  # the message ids of the data checks that are turned off
    alarms: NotRequired[list[AlarmStatus]]
    shelved: NotRequired[list[Shelved]]
    free_bytes: NotRequired[int | None]  # on the data disk; None if that is not known
    version: NotRequired[str]


def is_same_scan(scan: ScanStatus | None, ours: ScanStatus) -> bool:
    """Scan numbers can be reused, so a scan is identified by its number and its start."""
    return scan is not None and (scan["number"], scan["start"]) == (ours["number"], ours["start"])
