"""The driver against peers that the simulator is too well behaved to be."""

import asyncio
import contextlib
import gc

import pytest

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.link import codec
from ccbmgr.link.driver import Driver
from ccbmgr.link.settings import LinkSettings
from tests.support.scans import START_S, make_batch
from tests.support.site import free_port

GREETING = bytes.fromhex("0000000d 0080 43434231 0001 00")

pytestmark = pytest.mark.usefixtures("no_stalls")  # some tests must link within a short time-out


class Listener:
    congested = False

    def __init__(self):
        self.news = asyncio.Queue()

    def __getattr__(self, name):
        return lambda detail, **_: self.news.put_nowait((name, detail))

    def link_down(self, cause):
        self.news.put_nowait(("link_down", str(cause)))


@contextlib.asynccontextmanager
async def linked_to(first_bytes, answer=lambda request: b"", timeout_s=20, trace=None):
    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            writer.write(first_bytes)
            decoder = codec.Decoder()
            while data := await reader.read(4096):
                writer.write(b"".join(map(answer, decoder.feed(data))))

    servers = [await asyncio.start_server(serve, "127.0.0.1", 0) for _ in range(2)]
    ports = [server.sockets[0].getsockname()[1] for server in servers]
    listener = Listener()
    driver = Driver(LinkSettings("127.0.0.1", *ports, timeout_s), listener, trace)
    running = asyncio.create_task(driver.run())
    try:
        yield driver, listener.news
    finally:
        running.cancel()
        for server in servers:
            server.close()


@pytest.mark.parametrize(
    ("first_bytes", "cause"),
    [
        (b"", "no greeting on control port"),
        (b"SSH-2.0-OpenSSH_9.2\r\n", "is not a CCB server"),
        (GREETING.replace(b"CCB1", b"DCR1"), "is not a CCB server"),
        (bytes.fromhex("0000000d 0080 43434231 0002 00"), "speaks version 2, not 1"),
        (bytes.fromhex("0000000c 0081 00000000 0003"), "busy with another manager"),
    ],
)
def test_a_bad_first_word_is_named(first_bytes, cause):
    async def scenario():
        async with linked_to(first_bytes, timeout_s=20 if first_bytes else 0.6) as (_, news):
            return await news.get()

    what, reason = asyncio.run(scenario())
    assert what == "link_down"
    assert cause in reason


@pytest.mark.parametrize(
    ("first_bytes", "shown"),
    [
        (
            b"Welcome to the CCB server, version 13\r\n",
            "57 65 6c 63 6f 6d 65 20 74 6f 20 74 68 65 20 43 43 42 20 73 65 72 76 65 72 2c 20 76 "
            '65 72 73 69, or as text "Welcome to the CCB server, versi")',
        ),
        (
            bytes.fromhex("0d000000 8000 43434231 0100 00"),
            '0d 00 00 00 80 00 43 43 42 31 01 00 00, or as text "......CCB1...")',
        ),
        (b"\x1b[2J", '1b 5b 32 4a, or as text ".[2J")'),  # too short for a frame, so it times out
    ],
)
def test_a_strange_greeting_is_shown_as_hex_and_as_text(first_bytes, shown):
    async def scenario():
        async with linked_to(first_bytes, timeout_s=20 if first_bytes[6:] else 0.6) as (_, news):
            return await news.get()

    assert asyncio.run(scenario())[1].endswith(f" (it began with {shown}")


def test_a_frame_that_is_two_bytes_too_long_is_named_with_both_lengths():
    async def scenario():
        async with linked_to(GREETING + bytes.fromhex("0000011e 0090") + bytes(280)) as (_, news):
            return [await news.get() for _ in range(2)]

    said = "has type 0x90 (Integration), and it is 286 bytes long, where 284 are expected"
    assert asyncio.run(scenario())[1] == ("skipped", said)


def test_a_command_that_is_never_answered_fails_and_the_link_is_made_again():
    async def scenario():
        async with linked_to(GREETING, timeout_s=0.6) as (driver, news):
            assert await news.get() == ("link_up", False)
            with pytest.raises(LinkError, match="lost before the server accepted StopScan"):
                await driver.send(codec.StopScan())
            return [(await news.get())[0] for _ in range(2)]

    assert asyncio.run(scenario()) == ["link_down", "link_up"]


def test_a_lost_link_is_freed_without_a_garbage_collection():
    def decoders():
        return sum(type(thing) is codec.Decoder for thing in gc.get_objects())

    async def scenario():
        async with linked_to(GREETING + bytes(8)) as (_, news):
            assert [(await news.get())[0] for _ in range(6)] == ["link_up", "link_down"] * 3

    gc.disable()
    try:
        before = decoders()
        asyncio.run(scenario())
        assert decoders() <= before
    finally:
        gc.enable()


def test_a_refusal_stops_the_commands_after_it_and_cannot_steer_a_terminal():
    heard = []

    def refuse(request):
        heard.append(request.command)
        return codec.encode(codec.Ack(request.id, 1, "too \x1b[31mfast"))

    async def scenario():
        async with linked_to(GREETING, refuse) as (driver, news):
            await news.get()
            await driver.send(codec.SetSampleType(1), codec.StopScan())

    with pytest.raises(ServerRefused, match=r"SetSampleType \(bad value\): too \\x1b\[31mfast"):
        asyncio.run(scenario())
    assert codec.StopScan() not in heard


def test_readings_keep_their_side_of_a_read_s_last_integration_which_may_end_a_scan():
    def rows(number):
        return codec.Integrations(make_batch([number]))

    def pps(ok):
        return codec.Monitor(START_S * 10**9, {"pps_ok": ok})

    def burst(request):
        frames = (rows(0), pps(0), rows(1), pps(1), codec.Ack(request.id, 0, ""))
        return b"".join(map(codec.encode, frames))

    async def scenario():
        async with linked_to(GREETING, burst) as (driver, news):
            await news.get()
            await driver.send(codec.Ping())
            return [(await news.get())[1] for _ in range(3)]

    before, batch, after = asyncio.run(scenario())
    assert (before, after) == (pps(0), pps(1))
    assert batch["number"].tolist() == [0, 1]


def test_nobody_listening():
    async def scenario():
        listener, port = Listener(), free_port()
        driver = Driver(LinkSettings("127.0.0.1", port, free_port(), 5), listener)
        running = asyncio.create_task(driver.run())
        _, reason = await listener.news.get()
        running.cancel()
        assert reason == f"cannot connect to control port {port}: Connection refused"
        await driver.send(codec.Ping())

    with pytest.raises(LinkError, match="there is no link"):
        asyncio.run(scenario())
