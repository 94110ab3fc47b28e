"""The byte strings here are written out from the protocol's tables."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccbmgr.base.severity import Severity
from ccbmgr.instrument.setup import Setup
from ccbmgr.link import codec
from ccbmgr.link.codec import Request
from tests.support.scans import START_S, make_batch

TIME = "0000ee75 00002a30 000001f4"  # MJD 61045, second 10800, nanosecond 500
TIME_NS = START_S * 10**9 + 500
WORDS = "".join(f"{word:08x}" for word in [0xFFFFFFFF, *range(1, 64)])
INTEGRATION = f"0000011c 0090 {TIME} 0000004d 00000102 00d6 {WORDS}"
FRAMES = {
    "0000000e 0001 00000001 01 02 04e2": Request(1, codec.SetPhaseSwitch(1, 2, 1250)),
    "00000016 0002 00000002 0002 00 00000010 03 00000003": Request(
        2, codec.SetCalDiode(((0, 16), (3, 3)))
    ),
    "0000001a 0003 00000003 00fa 0000000a 00000005 0014 0006 0007": Request(
        3, codec.SetTiming(250, 10, 5, 20, 6, 7)
    ),
    "0000000b 0004 00000004 01": Request(4, codec.SetSampleType(1)),
    "00000016 0005 00000005 0000004d 0000ee75 00002a30": Request(5, codec.StartScan(77, START_S)),
    "0000000a 0006 00000006": Request(6, codec.StopScan()),
    "0000000a 0007 ffffffff": Request(2**32 - 1, codec.Ping()),
    "0000000b 0008 00000008 00": Request(8, codec.SetStandby(0)),
    "0000000d 0080 43434231 0001 01": codec.Greeting(1, True),
    "00000010 0081 00000009 0001 6e6fc3a9": codec.Ack(9, 1, "noé"),
    f"00000028 0091 {TIME} 0001 7070735f6f6b{'00' * 10} 3fc00000": codec.Monitor(
        TIME_NS, {"pps_ok": 1.5}
    ),
    f"00000016 0092 {TIME} 02 686f74": codec.Log(TIME_NS, Severity.WARNING, "hot"),
}


def decode(*pieces):
    """The messages of a stream, with each integration on its own."""
    decoder, messages = codec.Decoder(), []
    for message in (message for piece in pieces for message in decoder.feed(piece)):
        if isinstance(message, codec.Integrations):
            messages += [codec.encode(codec.Integrations(row)) for row in message.batch[:, None]]
        else:
            messages.append(message)
    return messages


@pytest.mark.parametrize(("frame", "message"), FRAMES.items())
def test_each_frame_in_both_directions(frame, message):
    assert codec.encode(message) == bytes.fromhex(frame)
    assert decode(bytes.fromhex(frame)) == [message]


def test_an_integration():
    (message,) = codec.Decoder().feed(bytes.fromhex(INTEGRATION))
    (record,) = message.batch
    assert (record["time_ns"], record["tag"], record["number"]) == (TIME_NS, 77, 258)
    assert (record["cal_a"], record["cal_b"], record["usable"]) == (False, True, True)
    assert record["slave_ok"].tolist() == [True, False, True, True]
    assert record["words"].tolist() == [2**32 - 1, *range(1, 64)]
    assert codec.encode(message) == bytes.fromhex(INTEGRATION)


def test_a_set_up_is_four_commands_with_no_empty_cal_step():
    setup = Setup(active_switches="B", closed_switches="A", YR_on_integs=2, selftest=True)
    assert codec.setup_commands(setup, "YR") == [
        codec.SetPhaseSwitch(2, 1, 1250),
        codec.SetCalDiode(((0, 10), (1, 2))),
        codec.SetTiming(250, 10, 5, 10, 5, 7),
        codec.SetSampleType(1),
    ]


BAD_TIME = INTEGRATION.replace("00002a30", "00ffffff")
STREAM = bytes.fromhex(
    "".join([INTEGRATION * 3, *FRAMES, "00000007 7777 00", INTEGRATION, BAD_TIME, INTEGRATION])
)


@given(st.lists(st.integers(0, len(STREAM)), max_size=12))
def test_the_same_messages_however_the_stream_is_cut(cuts):
    edges = [0, *sorted(cuts), len(STREAM)]
    assert decode(*(STREAM[a:b] for a, b in itertools.pairwise(edges))) == decode(STREAM)


def test_a_byte_at_a_time():
    messages = decode(*(bytes([byte]) for byte in STREAM))
    assert messages == decode(STREAM)
    assert len(messages) == len(FRAMES) + 7


def test_words_that_look_like_frames_are_only_words():
    batch = make_batch(range(3))
    batch["words"] = np.frombuffer(bytes.fromhex("0000011c 00900000") * 32, ">u4")
    (message,) = codec.Decoder().feed(codec.encode(codec.Integrations(batch)))
    assert np.array_equal(message.batch, batch)


@pytest.mark.parametrize(
    ("frame", "known"),
    [
        ("00000006 7777", False),
        ("00000008 0090 0000", True),
        ("00000007 0081 00", True),
        (BAD_TIME, True),
    ],
)
def test_a_frame_that_is_not_understood_is_skipped(frame, known):
    skipped, after = decode(bytes.fromhex(frame + "0000000d 0080 43434231 0001 00"))
    assert isinstance(skipped, codec.Skipped)
    assert bool(skipped.problem) == known
    assert after == codec.Greeting(1, False)


@pytest.mark.parametrize("length", [0, 5, 4097, 2**32 - 1])
def test_an_impossible_length_ends_the_stream(length):
    good = bytes.fromhex(INTEGRATION)
    assert decode(good + length.to_bytes(4) + good, good) == [good, codec.FramingLost(length)]


def framed(kind, payload):
    return (6 + len(payload)).to_bytes(4) + kind.to_bytes(2) + payload


KINDS = st.sampled_from([*range(10), 0x80, 0x81, 0x90, 0x91, 0x92])
PAYLOADS = st.binary(max_size=60) | st.binary(min_size=278, max_size=278)


@given(st.lists(st.binary(max_size=20) | st.builds(framed, KINDS, PAYLOADS), max_size=8))
def test_any_bytes_give_only_typed_messages(pieces):
    decoder = codec.Decoder()
    assert all(isinstance(m, codec.Message) for piece in pieces for m in decoder.feed(piece))
    assert repr(decode(*pieces)) == repr(decode(b"".join(pieces)))


def only(raw):
    (message,) = codec.Decoder().feed(raw)
    return message


@pytest.mark.parametrize(
    ("mjd", "second", "ns", "possible"),
    [
        (61045, 86400, 999_999_999, True),  # in a leap second
        (140_000, 0, 0, True),
        (140_001, 0, 0, False),
        (61045, 86401, 0, False),
        (61045, 0, 10**9, False),
    ],
)
@pytest.mark.parametrize(("kind", "rest"), [(0x90, bytes(266)), (0x91, bytes(2)), (0x92, b"\5")])
def test_the_edges_of_a_time(kind, rest, mjd, second, ns, possible):
    payload = b"".join(part.to_bytes(4) for part in (mjd, second, ns)) + rest
    message = only(framed(kind, payload))
    if possible:
        time_ns = message.batch["time_ns"][0] if kind == 0x90 else message.time_ns
        assert time_ns == ((mjd - 40587) * 86400 + second) * 10**9 + ns
    else:
        assert (message.type, message.payload) == (kind, payload)
        assert "impossible time" in message.problem


@pytest.mark.parametrize(
    ("kind", "payload", "problem"),
    [
        (0x7777, b"", None),
        (0x7777, bytes(4090), None),
        (0x81, b"\0", "it is 7 bytes long, where 12 are expected"),
        (0x80, b"DCR1\0\1\0", "a greeting begins b'DCR1', not b'CCB1'"),
        (0x91, bytes.fromhex(TIME + "0001"), "it is 20 bytes long, where 40 are expected"),
        (0x91, bytes.fromhex(TIME + "0000 0000"), "it is 22 bytes long, where 20 are expected"),
        (0x90, bytes(280), "it is 286 bytes long, where 284 are expected"),
        (0x80, b"CCB1\0\1\0\0\0", "it is 15 bytes long, where 13 are expected"),
        (0x92, bytes(12), "it is 18 bytes long, where 19 are expected"),
        (0x02, bytes.fromhex("00000001 0002"), "it is 12 bytes long, where 22 are expected"),
        (0x07, b"", "it is 6 bytes long, where 10 are expected"),
        (0x92, bytes.fromhex(TIME + "06"), "there is no level 6"),
    ],
)
def test_what_is_wrong_with_a_frame_is_said_in_our_own_words(kind, payload, problem):
    assert only(framed(kind, payload)) == codec.Skipped(kind, payload, problem)


@pytest.mark.parametrize(("kind", "extra"), [(0x7777, b""), (0x90, b"\0")])
def test_a_run_of_integrations_ends_at_a_frame_that_only_looks_like_one(kind, extra):
    good = bytes.fromhex(INTEGRATION)
    run, odd = codec.Decoder().feed(good + framed(kind, good[6:] + extra))
    assert (len(run.batch), odd.type) == (1, kind)


def test_frames_of_a_wrong_length_do_not_each_cost_a_pass_over_the_backlog(monkeypatch):
    monkeypatch.delattr(codec, "_unpack_integrations")
    messages = codec.Decoder().feed(framed(0x90, bytes(280)) * 3)
    assert [message.type for message in messages] == [0x90] * 3


def test_long_text_is_cut_to_fit_its_frame():
    assert only(codec.encode(codec.Ack(1, 0, "x" * 5000))).text == "x" * 4084


@pytest.mark.parametrize(("cal_a", "diodes"), [("XL", 1), ("YR", 2)])
def test_the_xl_step_lights_the_line_that_cal_a_says(cal_a, diodes):
    assert codec.setup_commands(Setup(XL_on_integs=3), cal_a)[1].steps == ((0, 10), (diodes, 3))
