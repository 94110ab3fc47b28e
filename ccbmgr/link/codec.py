"""The messages of the link and their bytes, in both directions. No other module knows the bytes.

They are this project's own, and have never been tried on the real CCB server. docs/link-protocol.md
describes them. `encode` turns a message into a frame, and a `Decoder` turns a stream into messages.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ccbmgr.base.severity import Severity
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_S, S_PER_DAY
from ccbmgr.instrument.integrations import INTEGRATION, NWORDS, Batch
from ccbmgr.instrument.setup import NSLAVES, CalStep, Diode, Setup
from ccbmgr.link.interface import LogLine, Readings

VERSION = 1
_MAGIC = b"CCB1"
_HEADER = struct.Struct(">IH")  # the length of the whole frame, and its type
_MAX_FRAME_BYTES = 4096
_TIME = struct.Struct(">III")  # MJD, second of the day, nanosecond
_ID = struct.Struct(">I")
_COUNT = struct.Struct(">H")
_TEXT = "text"  # UTF-8, to the end of the frame
_MAX_MJD = 140_000  # the year 2242; soon after it, nanoseconds since 1970 overflow 64 bits


class Frame:
    """A message whose payload is a head, in the `struct` format `LAYOUT`, and perhaps a tail.

    `TAIL` is `_TEXT`, or else the format of each entry in a list that starts with its count.
    """

    TYPE: ClassVar[int]
    LAYOUT: ClassVar[str] = ">"
    TAIL: ClassVar[str] = ""

    def to_wire(self) -> tuple[Any, ...]:
        """The values of the head, and then the tail. Usually they are the dataclass's fields."""
        return tuple(vars(self).values())

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        """The reverse of `to_wire`. Raises ValueError."""
        return cls(*values)


class Command(Frame):
    """A frame from the manager. On the wire, its id comes before its payload."""


@dataclass(frozen=True)
class SetPhaseSwitch(Command):
    TYPE, LAYOUT = 0x01, ">BBH"
    active: int
    closed: int
    samp_per_state: int


@dataclass(frozen=True)
class SetCalDiode(Command):
    TYPE, TAIL = 0x02, ">BI"
    steps: tuple[CalStep, ...]

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        (steps,) = values
        return cls(tuple(CalStep(*step) for step in steps))


@dataclass(frozen=True)
class SetTiming(Command):
    TYPE, LAYOUT = 0x03, ">HIIHHH"
    phase_switch_dt: int
    diode_rise_dt: int
    diode_fall_dt: int
    integ_period: int
    roundtrip_dt: int
    holdoff_dt: int


@dataclass(frozen=True)
class SetSampleType(Command):
    TYPE, LAYOUT = 0x04, ">B"
    pattern: int


@dataclass(frozen=True)
class StartScan(Command):
    TYPE, LAYOUT = 0x05, ">III"
    tag: int
    start_s: int

    def to_wire(self) -> tuple[Any, ...]:
        mjd, second, _ = _wire_time(self.start_s * NS_PER_S)
        return self.tag, mjd, second

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        tag, mjd, second = values
        return cls(tag, _unix_ns(mjd, second, 0) // NS_PER_S)


@dataclass(frozen=True)
class StopScan(Command):
    TYPE = 0x06


@dataclass(frozen=True)
class Ping(Command):
    TYPE = 0x07


@dataclass(frozen=True)
class SetStandby(Command):
    TYPE, LAYOUT = 0x08, ">B"
    standby: int


@dataclass(frozen=True)
class Greeting(Frame):
    TYPE, LAYOUT = 0x80, ">4sHB"
    version: int
    simulated: bool

    def to_wire(self) -> tuple[Any, ...]:
        return _MAGIC, self.version, self.simulated

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        magic, version, simulated = values
        if magic != _MAGIC:
            raise ValueError(f"a greeting begins {magic!r}, not {_MAGIC!r}")
        return cls(version, bool(simulated))


class Status(IntEnum):
    OK = 0
    BAD_VALUE = 1
    UNKNOWN_COMMAND = 2
    BUSY = 3


@dataclass(frozen=True)
class Ack(Frame):
    TYPE, LAYOUT, TAIL = 0x81, ">IH", _TEXT
    id: int
    status: int
    text: str = ""


@dataclass(frozen=True)
class Monitor(Frame, Readings):
    TYPE, LAYOUT, TAIL = 0x91, ">III", ">16sf"

    def to_wire(self) -> tuple[Any, ...]:
        points = [(name.encode(), value) for name, value in self.values.items()]
        return *_wire_time(self.time_ns), points

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        *time, points = values
        readings = {_decode_text(name.partition(b"\0")[0]): value for name, value in points}
        return cls(_unix_ns(*time), readings)


@dataclass(frozen=True)
class Log(Frame, LogLine):
    TYPE, LAYOUT, TAIL = 0x92, ">IIIB", _TEXT

    def to_wire(self) -> tuple[Any, ...]:
        return *_wire_time(self.time_ns), self.severity, self.text

    @classmethod
    def from_wire(cls, *values: Any) -> Self:
        *time, severity, text = values
        if severity > max(Severity):
            raise ValueError(f"there is no level {severity}")
        return cls(_unix_ns(*time), Severity(severity), text)


@dataclass(frozen=True)
class Request:
    """A command with the id that its Ack will carry."""

    id: int
    command: Command


@dataclass(frozen=True, eq=False)
class Integrations:
    """Consecutive INTEGRATION frames, decoded together. A run ends where the bytes at hand do."""

    batch: Batch


@dataclass(frozen=True)
class Skipped:
    """A whole frame that was not understood. Decoding continues with the next frame."""

    type: int
    payload: bytes
    problem: str | None = None  # None when the type is unknown

    @property
    def command_id(self) -> int:
        return int.from_bytes(self.payload[: _ID.size])


@dataclass(frozen=True)
class FramingLost:
    """A frame had an impossible length. The next one cannot be found, so decoding stops."""

    length: int


F = TypeVar("F", bound=Frame)
Message = Frame | Request | Integrations | Skipped | FramingLost

_COMMANDS = {kind.TYPE: kind for kind in Command.__subclasses__()}
_REPLIES = {kind.TYPE: kind for kind in (Greeting, Ack, Monitor, Log)}

_INTEGRATION_TYPE = 0x90
_NAMES = {kind.TYPE: kind.__name__ for kind in (*_COMMANDS.values(), *_REPLIES.values())}
_NAMES[_INTEGRATION_TYPE] = "Integration"

_INTEGRATION_FRAME = np.dtype(
    [
        ("length", ">u4"),
        ("type", ">u2"),
        ("mjd", ">u4"),
        ("second", ">u4"),
        ("ns", ">u4"),
        ("tag", ">u4"),
        ("number", ">u4"),
        ("flags", ">u2"),
        ("words", ">u4", (NWORDS,)),
    ]
)
INTEGRATION_BYTES = _INTEGRATION_FRAME.itemsize
_FLAG_BITS = {"cal_a": 1, "cal_b": 2, "usable": 4}
_SLAVE_BITS = np.array([16 << slave for slave in range(NSLAVES)], dtype=np.uint16)


def _blank_records() -> Batch:
    """A record for each value of the low byte of `flags`, with only its flags filled in."""
    flags, records = np.arange(256), np.zeros(256, INTEGRATION)
    for name, bit in _FLAG_BITS.items():
        records[name] = flags & bit
    records["slave_ok"] = flags[:, None] & _SLAVE_BITS
    return records


_BLANK_RECORDS = _blank_records()  # one look-up costs less than unpacking each flag


def setup_commands(setup: Setup, cal_a: Diode) -> list[Command]:
    """The four commands that load a set-up."""
    return [
        SetPhaseSwitch(setup.active, setup.closed, setup.samp_per_state),
        SetCalDiode(setup.cal_steps(cal_a)),
        SetTiming(**{name: getattr(setup, name) for name in SetTiming.__dataclass_fields__}),
        SetSampleType(setup.selftest),
    ]


def encode(message: Frame | Request | Integrations) -> bytes:
    if isinstance(message, Integrations):
        return _pack_integrations(message.batch)
    if isinstance(message, Request):
        kind, payload = message.command.TYPE, _ID.pack(message.id) + _pack(message.command)
    else:
        kind, payload = message.TYPE, _pack(message)
    return _HEADER.pack(_HEADER.size + len(payload), kind) + payload


class Decoder:
    """Decodes one direction of one link. Bytes may be fed in any pieces, and never raise."""

    def __init__(self) -> None:
        self._incomplete = b""  # the start of a frame whose end has not arrived
        self._framing_lost = False

    def feed(self, data: bytes | memoryview) -> list[Message]:
        if self._framing_lost:
            return []
        stream, offset = self._incomplete + data, 0
        messages: list[Message] = []
        while len(stream) - offset >= _HEADER.size:
            length, kind = _HEADER.unpack_from(stream, offset)
            if not _HEADER.size <= length <= _MAX_FRAME_BYTES:
                self._framing_lost = True
                return [*messages, FramingLost(length)]
            if len(stream) - offset < length:
                break
            may_begin_run = kind == _INTEGRATION_TYPE and length == INTEGRATION_BYTES
            if may_begin_run and len(batch := _unpack_integrations(stream, offset)):
                messages.append(Integrations(batch))
                offset += len(batch) * INTEGRATION_BYTES
            else:
                messages.append(_unpack(kind, stream[offset + _HEADER.size : offset + length]))
                offset += length
        self._incomplete = stream[offset:]
        return messages


def name_of(kind: int) -> str:
    return _NAMES.get(kind, "Unknown")


def named_frames(stream: bytes) -> tuple[list[tuple[str, bytes]], bytes]:
    """Cut `stream` into frames without decoding them. Also returns the start of the next frame."""
    frames: list[tuple[str, bytes]] = []
    offset = 0
    while len(stream) - offset >= _HEADER.size:
        length, kind = _HEADER.unpack_from(stream, offset)
        if not _HEADER.size <= length <= _MAX_FRAME_BYTES:
            return [*frames, ("NotAFrame", stream[offset:])], b""
        if len(stream) - offset < length:
            break
        frames.append((name_of(kind), stream[offset : offset + length]))
        offset += length
    return frames, stream[offset:]


def _unpack(kind: int, payload: bytes) -> Message:
    try:
        if kind in _REPLIES:
            return _unpack_frame(_REPLIES[kind], payload, head_at=0)
        if kind in _COMMANDS:
            command = _unpack_frame(_COMMANDS[kind], payload, head_at=_ID.size)
            return Request(_ID.unpack_from(payload)[0], command)
        if kind == _INTEGRATION_TYPE:  # a valid one does not get here, so one of these raises
            _check_length(payload, INTEGRATION_BYTES - _HEADER.size)
            _unix_ns(*_TIME.unpack_from(payload))
    except ValueError as error:
        return Skipped(kind, payload, str(error))
    return Skipped(kind, payload)


def _unpack_frame(kind: type[F], payload: bytes, head_at: int) -> F:
    """Raises ValueError."""
    tail_at = head_at + struct.calcsize(kind.LAYOUT)
    tail: list[object] = []
    if kind.TAIL == _TEXT:
        _check_length(payload[:tail_at], tail_at)
        tail = [_decode_text(payload[tail_at:])]
    elif kind.TAIL:
        entries_at = tail_at + _COUNT.size
        count = int.from_bytes(payload[tail_at:entries_at])
        _check_length(payload, entries_at + count * struct.calcsize(kind.TAIL))
        tail = [struct.iter_unpack(kind.TAIL, payload[entries_at:])]
    else:
        _check_length(payload, tail_at)
    return kind.from_wire(*struct.unpack_from(kind.LAYOUT, payload, head_at), *tail)


def _pack(frame: Frame) -> bytes:
    if not frame.TAIL:
        return struct.pack(frame.LAYOUT, *frame.to_wire())
    *head, tail = frame.to_wire()
    if frame.TAIL == _TEXT:
        rest: bytes = tail.encode()
    else:
        rest = _COUNT.pack(len(tail)) + b"".join(struct.pack(frame.TAIL, *each) for each in tail)
    return (struct.pack(frame.LAYOUT, *head) + rest)[: _MAX_FRAME_BYTES - _HEADER.size]


def _check_length(payload: bytes, expected_size: int) -> None:
    if len(payload) != expected_size:
        length, expected = _HEADER.size + len(payload), _HEADER.size + expected_size
        raise ValueError(f"it is {length} bytes long, where {expected} are expected")


def _unpack_integrations(stream: bytes, offset: int) -> Batch:
    """Decode INTEGRATION frames from `offset`, up to the first frame that is not a valid one."""
    room = (len(stream) - offset) // INTEGRATION_BYTES
    frames = np.frombuffer(stream, _INTEGRATION_FRAME, room, offset)
    mjd, second, ns = (frames[part].astype(np.int64) for part in ("mjd", "second", "ns"))
    wrong_header = (frames["length"] != INTEGRATION_BYTES) | (frames["type"] != _INTEGRATION_TYPE)
    impossible_time = (mjd > _MAX_MJD) | (second > S_PER_DAY) | (ns >= NS_PER_S)
    (invalid,) = (wrong_header | impossible_time).nonzero()
    if len(invalid):
        frames = frames[: invalid[0]]

    batch = _BLANK_RECORDS.take(frames["flags"].astype(np.uint8))
    unix_s = (mjd - MJD_OF_UNIX_EPOCH) * S_PER_DAY + second
    batch["time_ns"] = (unix_s * NS_PER_S + ns)[: len(frames)]
    for name in ("tag", "number", "words"):
        batch[name] = frames[name]
    return batch


def _pack_integrations(batch: Batch) -> bytes:
    frames = np.empty(len(batch), _INTEGRATION_FRAME)
    frames["length"], frames["type"] = INTEGRATION_BYTES, _INTEGRATION_TYPE
    unix_s, frames["ns"] = np.divmod(batch["time_ns"], NS_PER_S)
    frames["mjd"], frames["second"] = np.divmod(unix_s + MJD_OF_UNIX_EPOCH * S_PER_DAY, S_PER_DAY)
    for name in ("tag", "number", "words"):
        frames[name] = batch[name]
    flags = sum(batch[name] * bit for name, bit in _FLAG_BITS.items())
    frames["flags"] = flags + batch["slave_ok"] @ _SLAVE_BITS
    return frames.tobytes()


def _unix_ns(mjd: int, second: int, ns: int) -> int:
    if mjd > _MAX_MJD or second > S_PER_DAY or ns >= NS_PER_S:  # second 86400 is a leap second
        raise ValueError(f"it has an impossible time: MJD {mjd}, second {second}, nanosecond {ns}")
    return ((mjd - MJD_OF_UNIX_EPOCH) * S_PER_DAY + second) * NS_PER_S + ns


def _wire_time(time_ns: int) -> tuple[int, int, int]:
    unix_s, ns = divmod(time_ns, NS_PER_S)
    return *divmod(unix_s + MJD_OF_UNIX_EPOCH * S_PER_DAY, S_PER_DAY), ns


def _decode_text(raw: bytes) -> str:
    return raw.decode(errors="replace")
