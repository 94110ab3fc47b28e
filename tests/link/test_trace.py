import asyncio
import logging
import os

import pytest

from ccbmgr.base.errors import ConfigError
from ccbmgr.link import codec
from ccbmgr.link.trace import MOST_WAITING_BYTES, Trace
from tests.link.test_driver import GREETING, linked_to
from tests.support.scans import StillClock
from tests.support.tools import wait_until

TIME = "2026-01-05T03:00:00.000"


@pytest.fixture(autouse=True)
def patience_with_the_writer(monkeypatch):
    monkeypatch.setattr("ccbmgr.link.trace.CLOSE_PATIENCE_S", 30)


def test_each_frame_gets_a_line_however_its_bytes_arrive(tmp_path):
    path = tmp_path / "trace"
    path.write_text("earlier\n")
    trace = Trace(path, StillClock())
    for byte in GREETING:
        trace.record("control", "received", bytes([byte]))
    trace.record("telemetry", "received", bytes.fromhex("00000006 7777 00000008 0090 00"))
    trace.record("control", "received", b"login: ")
    trace.record("telemetry", "closed")
    trace.record("telemetry", "received", GREETING)
    trace.close()
    assert path.read_text().splitlines() == [
        "earlier",
        f"{TIME} control received Greeting 0000000d008043434231000100",
        f"{TIME} telemetry received Unknown 000000067777",
        f"{TIME} control received NotAFrame 6c6f67696e3a20",
        f"{TIME} telemetry received Incomplete 00000008009000",
        f"{TIME} telemetry closed",
        f"{TIME} telemetry received Greeting 0000000d008043434231000100",
    ]


def test_the_driver_traces_both_directions(tmp_path):
    trace = Trace(tmp_path / "trace", StillClock())

    def accept(request):
        return codec.encode(codec.Ack(request.id, 0))

    async def scenario():
        async with linked_to(GREETING, accept, trace=trace) as (driver, news):
            await news.get()
            await driver.send(codec.StopScan())

    asyncio.run(scenario())
    trace.close()
    assert (tmp_path / "trace").read_text().splitlines()[2:] == [
        f"{TIME} control sent StopScan 0000000a000600000001",
        f"{TIME} control received Ack 0000000c0081000000010000",
        f"{TIME} telemetry closed",
        f"{TIME} control closed",
    ]


def test_the_file_stops_at_its_limit_which_counts_earlier_runs(tmp_path, caplog):
    for _ in range(2):
        trace = Trace(tmp_path / "trace", StillClock(), limit_bytes=1000)
        trace.record("control", "received", GREETING * 100)
        trace.close()
    assert 900 < (tmp_path / "trace").stat().st_size <= 1000
    assert caplog.text.count("the file has reached 0.001 MB") == 2


def test_a_stalled_file_ends_the_trace_and_holds_up_nobody(tmp_path, caplog):
    os.mkfifo(tmp_path / "pipe")
    never_read = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    trace = Trace(tmp_path / "pipe", StillClock())
    for _ in range(2 * MOST_WAITING_BYTES // 2**20):
        trace.record("telemetry", "received", b"\xff" * 2**20)
    (record,) = caplog.records
    assert (record.levelno, "the disk cannot keep up" in record.message) == (logging.WARNING, True)
    os.close(never_read)
    wait_until(lambda: "it cannot be written: Broken pipe" in caplog.text)
    trace.close()


def test_a_file_that_cannot_be_opened_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"cannot write the trace .*: No such file"):
        Trace(tmp_path / "absent" / "trace", StillClock())
