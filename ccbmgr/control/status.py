"""The status object. The daemon builds it, and our screens convert the JSON of it back.

A field that release 1.0 lacked has a default, so that an older daemon's status converts too.
`Client` returns plain dicts and does not import this, so that `import ccbmgr` stays quick.
"""

from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from ccbmgr.control.client import NoReply
from ccbmgr.history.record import ScanRecord

T = TypeVar("T")


class MessageStatus(Struct, omit_defaults=True):
    """Something that the operator should know, for as long as it is true."""

    id: str
    level: str
    text: str
    since: str
    ports: tuple[int, ...] = ()


class AlarmStatus(Struct):
    """A message at Error or worse that nobody has acknowledged."""

    id: str
    level: str
    text: str
    since: str
    latest: str
    count: int
    standing: bool  # false once its message has gone


class Shelved(Struct):
    """A message id that raises no alarm for a time."""

    id: str
    until: str
    by: str


class PortStatus(Struct, omit_defaults=True):
    port: int
    label: str
    tsys_k: float | None = None


class SetupStatus(Struct):
    """The set-up of the scan under way. Between scans, the set-up that the parameters give."""

    swtype: str
    bswfreq: float
    tint: float
    active_switches: str
    closed_switches: str
    cal_off_integs: int
    XL_on_integs: int
    both_on_integs: int
    YR_on_integs: int
    ports: list[int] = []


class NextChange(Struct):
    """What will be applied when the scan under way ends, and who asked for it."""

    parameters: dict[str, Any]
    standby: bool
    by: str
    since: str


class RequestedState(Struct, frozen=True):
    """An operator's request for Standby or Off, which lasts until someone calls `on`."""

    state: Literal["Standby", "Off"]
    by: str
    since: str


class FollowingStatus(Struct):
    coordinator: str
    reachable: bool
    state: str | None  # the coordinator's own state; None if it is not reachable
    selected: bool | None = None  # whether it has selected the CCB; None if unknown


class Status(Struct):
    device: str
    state: str
    status: str
    messages: list[MessageStatus]
    scan: ScanRecord | None
    last_scan: ScanRecord | None
    simulated: bool
    selftest: bool
    ports: list[PortStatus]
    counters: dict[str, float]
    events: str
    following: FollowingStatus | None = None
    setup: SetupStatus | None = None
    next: NextChange | None = None
    requested: RequestedState | None = None
    checks_off: tuple[str, ...] = ()  # the message ids of the data checks that are turned off
    alarms: list[AlarmStatus] | None = None  # None from a daemon that keeps none
    shelved: list[Shelved] = []
    free_bytes: int | None = None  # on the data disk; None if that is not known
    version: str | None = None


def parsed(reply: object, kind: type[T]) -> T:
    """Convert what `Client` returned, as in `parsed(client.get_status(), Status)`."""
    try:
        return msgspec.convert(reply, kind)
    except msgspec.ValidationError as error:
        raise NoReply(f"the manager's answer cannot be understood: {error}", sent=True) from None
