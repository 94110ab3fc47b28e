"""Ygor's protobuf messages, to and from plain values.

The definitions are built here, so there is no .proto file and no protoc. They are looser than the
observatory's in ways that give the same bytes: no field is required, an enum is an int32, and text
is bytes, since a C++ peer need not send UTF-8.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from ccbmgr.base.errors import CcbError
from ccbmgr.base.times import NS_PER_S, mjd_and_second

UNITS = {"s": 27, "K": 41, "C": 42, "degC": 42, "Hz": 44, "V": 48, "A": 49, "count": 61}


class YgorError(CcbError):
    """A peer is silent or makes no sense. The text says what it did, as in "does not answer"."""


class Interface(IntEnum):
    PUBLISH = 0
    SNAPSHOT = 1
    CONTROL = 2


class Quantity(NamedTuple):
    """A value with a unit. A unit that is not in UNITS is left out."""

    value: object
    unit: str


class Service(NamedTuple):
    """A question to the directory, or with URLs, its answer."""

    device: str  # Major.Minor
    interface: int | None = None
    host: str = ""
    publish: tuple[str, ...] = ()
    snapshot: tuple[str, ...] = ()


class Registration(NamedTuple):
    device: str
    interface: int
    host: str
    urls: tuple[str, ...]


# In the order of their field numbers, from 1. `type` holds the number of the one in use.
_VALUE_FIELDS = {
    "val_double": "double",
    "val_float": "float",
    "val_bool": "bool",
    "val_string": "bytes",
    "val_bytes": "bytes",
    "val_int32": "int32",
    "val_int64": "int64",
    "val_uint32": "uint32",
    "val_uint64": "uint64",
    "val_struct": "PBDataField",
}
_NUMBER_OF = {name: number for number, name in enumerate(_VALUE_FIELDS, 1)}
_NAMED = {20: "bytes major", 21: "bytes minor", 22: "int32 interface"}
_DEFINITIONS = {
    "TimeStamp": {1: "double theSec", 2: "int64 theMJD"},
    "PBDataField": {
        **{_NUMBER_OF[name]: f"repeated {kind} {name}" for name, kind in _VALUE_FIELDS.items()},
        20: "int32 id",
        21: "bytes name",
        23: "int32 type",
        26: "int32 unit",
        28: "TimeStamp timeStamp",
    },
    "PBRequestService": {
        1: "repeated bytes publish_url",
        2: "repeated bytes snapshot_url",
        19: "bytes host",
        **_NAMED,
    },
    "PBRegisterService": {**_NAMED, 24: "bytes host", 26: "repeated bytes url"},
}


def _build_classes() -> dict[str, Any]:
    proto = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="ygor.proto", syntax="proto2")
    for message_name, fields in _DEFINITIONS.items():
        message = file.message_type.add(name=message_name)
        for number, definition in fields.items():
            *repeated, kind, name = definition.split()
            field = message.field.add(name=name, number=number)
            field.label = proto.LABEL_REPEATED if repeated else proto.LABEL_OPTIONAL
            if kind in _DEFINITIONS:
                field.type, field.type_name = proto.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = proto.Type.Value(f"TYPE_{kind.upper()}")
                if repeated and kind != "bytes":
                    field.options.packed = True
    # A pool of our own, since a program may also load the observatory's messages of these names.
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {
        name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
        for name in _DEFINITIONS
    }


_CLASSES = _build_classes()


def encode_parameter(name: str, value: object) -> bytes:
    """`value` is a bool, a number, text, a list of one of those, a Quantity, or a dict of any."""
    return bytes(_wrapped(name, value).SerializeToString())


def encode_sampler(name: str, points: Mapping[str, object], unix_s: float) -> bytes:
    message = _wrapped(name, points)
    stamp = message.timeStamp
    stamp.theMJD, stamp.theSec = mjd_and_second(round(unix_s * NS_PER_S))
    return bytes(message.SerializeToString())


def decode_value(payload: bytes) -> object:
    """What a parameter or a sampler holds. A struct becomes a dict, and an array a list.

    An array has one child for each element, so an array of one cannot be told from its element.
    """
    message = _parse("PBDataField", payload)
    if not message.val_struct:
        raise YgorError("sent a message with no value in it")
    children = [_value_of(child) for child in message.val_struct]
    return children[0] if len(children) == 1 else children


def encode_service(service: Service) -> bytes:
    return _encode_named(
        "PBRequestService", service, publish_url=service.publish, snapshot_url=service.snapshot
    )


def decode_service(payload: bytes) -> Service:
    message = _parse("PBRequestService", payload)
    return Service(
        _device_of(message),
        message.interface if message.HasField("interface") else None,
        _text(message.host),
        tuple(map(_text, message.publish_url)),
        tuple(map(_text, message.snapshot_url)),
    )


def encode_registration(registration: Registration) -> bytes:
    return _encode_named("PBRegisterService", registration, url=registration.urls)


def decode_registration(payload: bytes) -> Registration:
    message = _parse("PBRegisterService", payload)
    urls = tuple(map(_text, message.url))
    return Registration(_device_of(message), message.interface, _text(message.host), urls)


def _wrapped(name: str, value: object) -> Any:
    message = _CLASSES["PBDataField"]()
    _fill(message, name, {name: value})
    return message


def _fill(message: Any, name: str, value: object) -> None:
    if isinstance(value, Quantity):
        if value.unit in UNITS:
            message.unit = UNITS[value.unit]
        value = value.value
    if isinstance(value, Mapping):
        field = "val_struct"
        for member, content in value.items():
            _fill(message.val_struct.add(), member, content)
    else:
        items = value if isinstance(value, list) else [value]
        field = _field_for(items)
        getattr(message, field).extend([i.encode() if isinstance(i, str) else i for i in items])
    message.id, message.name, message.type = 0, name.encode(), _NUMBER_OF[field]


def _field_for(items: list[Any]) -> str:
    match items:
        case [bool(), *_]:
            return "val_bool"
        case [str(), *_]:
            return "val_string"
        case [int(), *_]:
            return "val_int32" if all(-(2**31) <= i < 2**31 for i in items) else "val_int64"
    return "val_double"


def _value_of(message: Any) -> object:
    if message.val_struct:
        return {_text(member.name): _value_of(member) for member in message.val_struct}
    found = (item for field in _VALUE_FIELDS for item in getattr(message, field))
    items = [_text(item) if isinstance(item, bytes) else item for item in found]
    return items[0] if len(items) == 1 else items


def _text(raw: bytes) -> str:
    raw = raw.partition(b"\0")[0]  # a C array may come whole
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _encode_named(kind: str, about: Service | Registration, **urls: tuple[str, ...]) -> bytes:
    major, _, minor = about.device.encode().partition(b".")
    message = _CLASSES[kind](
        major=major,
        minor=minor,
        interface=about.interface,
        host=about.host.encode() or None,
        **{field: [url.encode() for url in listed] for field, listed in urls.items()},
    )
    return bytes(message.SerializeToString())


def _device_of(message: Any) -> str:
    if not (message.major and message.minor):
        raise YgorError("sent a message that names no device")
    return f"{_text(message.major)}.{_text(message.minor)}"


def _parse(kind: str, payload: bytes) -> Any:
    try:
        return _CLASSES[kind].FromString(payload)
    except DecodeError:
        raise YgorError(f"sent bytes that are no {kind}") from None
