"""The byte strings here came from the observatory's own encoders, or are spelled out by hand."""

import contextlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccbmgr.ygor import messages
from ccbmgr.ygor.messages import Interface, Quantity, Registration, Service, YgorError
from ccbmgr.ygor.scans import PARAMETERS as NAMES
from ccbmgr.ygor.scans import scan_of

PARAMETERS = {
    "state": (
        "Committed",
        "Committed",
        "52192209436f6d6d6974746564a00100aa01057374617465b80104a00100aa01057374617465b8010a",
    ),
    "scanNumber": (
        305,
        305,
        "52173202b102a00100aa010a7363616e4e756d626572b80106a00100aa010a7363616e4e756d626572b8010a",
    ),
    "scanLength": (
        {"seconds": Quantity(30.0, "s")},
        {"seconds": 30.0},
        "5232521d0a080000000000003e40a00100aa01077365636f6e6473b80101d0011ba00100aa010a7363616e4c"
        "656e677468b8010aa00100aa010a7363616e4c656e677468b8010a",
    ),
    "startTime": (
        {"seconds": Quantity(11107.0, "s"), "MJD": 61045},
        {"seconds": 11107.0, "MJD": 61045},
        "5244521d0a080000000080b1c540a00100aa01077365636f6e6473b80101d0011b52113203f5dc03a00100aa"
        "01034d4a44b80106a00100aa0109737461727454696d65b8010aa00100aa0109737461727454696d65b8010a",
    ),
}
SERVICES = {
    "a2010843434232365f3430aa010843434232365f3430b00101": Service(
        "CCB26_40.CCB26_40", Interface.SNAPSHOT
    ),
    "0a097463703a2f2f683a310a076970633a2f2f700a0a696e70726f633a2f2f7012097463703a2f2f683a32120769"
    "70633a2f2f73120a696e70726f633a2f2f739a010168a2010141aa010142": Service(
        "A.B",
        None,
        "h",
        ("tcp://h:1", "ipc://p", "inproc://p"),
        ("tcp://h:2", "ipc://s", "inproc://s"),
    ),
}
VECTORS = [bytes.fromhex(text) for text in (*(v[2] for v in PARAMETERS.values()), *SERVICES)]
DECODERS = (messages.decode_value, messages.decode_service, messages.decode_registration)


def wrapped(child):
    return b"\x52" + bytes([len(child)]) + child


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_parameter_is_the_observatorys_bytes(name):
    value, plain, text = PARAMETERS[name]
    assert messages.encode_parameter(name, value).hex() == text
    assert messages.decode_value(bytes.fromhex(text)) == plain


@pytest.mark.parametrize(("text", "service"), SERVICES.items())
def test_a_look_up_and_its_reply_are_the_observatorys_bytes(text, service):
    assert messages.encode_service(service).hex() == text
    assert messages.decode_service(bytes.fromhex(text)) == service


def test_a_registration_is_the_observatorys_bytes():
    entry = Registration("A.B", Interface.SNAPSHOT, "h", ("u",))
    text = "a2010141aa010142b00101c2010168d2010175"
    assert messages.encode_registration(entry).hex() == text
    assert messages.decode_registration(bytes.fromhex(text)) == entry


def test_the_publish_interface_is_sent_though_its_number_is_zero():
    assert b"\xb0\x01\x00" in messages.encode_registration(Registration("A.B", 0, "h", ()))


def test_a_sampler_has_its_time_and_its_units():
    payload = messages.encode_sampler("m", {"v": Quantity(5.0, "V")}, 1_767_582_307.5)
    point = "0a08" + struct.pack("<d", 5).hex() + "a00100aa010176b80101d00130"
    name = "a00100aa01016db8010a"
    stamp = "e2010d09" + struct.pack("<d", 11107.5).hex() + "10f5dc03"
    assert payload.hex() == f"52235217{point}{name}{name}{stamp}"


@pytest.mark.parametrize(
    ("child", "value"),
    [
        (b"\x3a\x02\xb1\x02", 305),  # int64
        (b"\x42\x02\xb1\x02", 305),  # uint32
        (b"\x4a\x02\xb1\x02", 305),  # uint64
        (b"\x30\xb1\x02", 305),  # not packed
        (b"\x12\x04" + struct.pack("<f", 2.5), 2.5),
        (b"\x22\x04caf\xe9", "café"),  # not UTF-8
        (b"\x22\x063C48\0x", "3C48"),  # a C array
        (b"\x22\x01a\xd0\x01\x63\xb2\x01\x01d", "a"),  # an unknown unit, and a description
    ],
)
def test_other_spellings_of_a_value_are_read(child, value):
    assert messages.decode_value(wrapped(child)) == value


def test_a_message_nested_without_end_is_refused():
    payload = b""
    for _ in range(5000):
        size = len(payload)
        payload = b"\x52" + bytes([size & 127 | 128, size >> 7 & 127 | 128, size >> 14]) + payload
    with pytest.raises(YgorError, match="no PBDataField"):
        messages.decode_value(payload)


@st.composite
def damaged(draw):
    raw = bytearray(draw(st.sampled_from(VECTORS)))
    for _ in range(draw(st.integers(1, 3))):
        raw[draw(st.integers(0, len(raw) - 1))] = draw(st.integers(0, 255))
    return bytes(raw[: draw(st.none() | st.integers(0, len(raw)))])


@given(st.binary() | damaged())
def test_any_bytes_give_a_value_or_a_plain_error(payload):
    for decode in DECODERS:
        with contextlib.suppress(YgorError):
            assert isinstance(decode(payload), int | float | str | list | dict | tuple)


TEXT = st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"]))
NUMBERS = st.integers(-(2**63), 2**63 - 1)


def values(floats):
    leaves = st.booleans() | NUMBERS | floats | TEXT | st.lists(NUMBERS, min_size=2)
    names = st.sampled_from(["seconds", "MJD", "x"])
    return st.recursive(leaves, lambda inner: st.dictionaries(names, inner, min_size=1))


@given(values(st.floats(allow_nan=False)))
def test_any_value_comes_back(value):
    assert messages.decode_value(messages.encode_parameter("p", value)) == value


@given(st.dictionaries(st.sampled_from(NAMES), values(st.floats())))
def test_any_values_describe_a_scan_that_can_be_named_and_compared(given):
    scan = scan_of(given, 1_767_582_000.0)
    assert 0 < scan.length_s <= 86_400
    assert str(scan).startswith("scan ")
    assert scan == scan_of(given, 1_767_582_000.0)


def test_an_array_has_a_child_for_each_element():
    # Field 10 three times over, each child holding one packed int32 in field 6.
    payload = b"".join(b"\x52\x03\x32\x01" + bytes([value]) for value in (9, 10, 11))
    assert messages.decode_value(payload) == [9, 10, 11]
