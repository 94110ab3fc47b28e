"""The byte strings here are written out by hand from the protocol's tables."""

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
