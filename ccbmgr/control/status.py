"""The status object, as a client gets it."""

from typing import NotRequired, TypedDict


class Message(TypedDict):
    id: str
    level: str
    text: str
    since: str
    ports: NotRequired[list[int]]


class ScanStatus(TypedDict):
    number: int
    path: str | None  # None once a scan has ended with no file
    start: str
    project: str
    source: str
    tint: float
    expected: int
    rows: int
    missing: int
    troubles: NotRequired[dict[str, list[int]]]  # the ports of each; none means all
    trouble_times: NotRequired[dict[str, list[float]]]  # first and last, in seconds of the scan
    started_by: NotRequired[str]
    end: NotRequired[str]
    reason: NotRequired[str]


class PortStatus(TypedDict):
    port: int
    label: str
    tsys_k: NotRequired[float]


class Following(TypedDict):
    coordinator: str
    reachable: bool
    state: str | None  # the coordinator's own, if it is reachable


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


def is_same_scan(scan: ScanStatus | None, ours: ScanStatus) -> bool:
    return scan is not None and (scan["number"], scan["start"]) == (ours["number"], ours["start"])
