"""The simulator's end of the two TCP links. It serves one manager at a time."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.times import Clock
from ccbmgr.link import codec

# With this much telemetry unsent, any more is thrown away, as a server with a full queue would.
MAX_UNSENT_BYTES = 32 * 2**20
CONTROL, TELEMETRY = "control", "telemetry"
Answerer = Callable[[codec.Message], codec.Ack | None]


class Links:
    """`on_message` answers each message from the manager. `faults` holds those now in force."""

    def __init__(self, on_message: Answerer, faults: Mapping[str, Any], clock: Clock) -> None:
        self._on_message, self._faults, self._clock = on_message, faults, clock
        self._cut_until = self._silent_until = 0.0
        self._servers: list[asyncio.Server] = []
        self._writers: dict[str, asyncio.StreamWriter] = {}
        self._handlers: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    @property
    def connected(self) -> bool:
        return TELEMETRY in self._writers

    @property
    def silent(self) -> bool:
        return self._clock.monotonic() < self._silent_until

    @property
    def unsent_bytes(self) -> int:
        writer = self._writers.get(TELEMETRY)
        return writer.transport.get_write_buffer_size() if writer else 0

    async def listen(self, host: str, name: str, port: int) -> int:
        try:
            server = await asyncio.start_server(functools.partial(self._serve, name), host, port)
        except OSError as error:
            raise ConfigError(f"cannot listen on {name} port {port}: {error.strerror}") from None
        self._servers.append(server)
        return int(server.sockets[0].getsockname()[1])

    def send(self, frames: bytes) -> None:
        """Send telemetry, unless no manager is connected or it is not keeping up."""
        writer = self._writers.get(TELEMETRY)
        full = self.unsent_bytes >= MAX_UNSENT_BYTES
        if writer and not (writer.is_closing() or self.silent or full):
            writer.write(frames)

    def stop_responding(self, seconds: float) -> None:
        self._silent_until = self._clock.monotonic() + seconds

    def cut(self, seconds: float) -> None:
        """Close both links, and refuse new connections for this long."""
        self._cut_until = self._clock.monotonic() + seconds
        self._hang_up()

    def _hang_up(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    async def close(self) -> None:
        for server in self._servers:
            server.close()
        for writer in self._handlers.values():
            writer.transport.abort()
        await asyncio.gather(*self._handlers, return_exceptions=True)

    async def _serve(
        self, name: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._handlers[task] = writer
        try:
            if self._admit(name, writer):
                with contextlib.suppress(OSError):
                    await self._converse(reader, writer)
        finally:
            if self._writers.get(name) is writer:
                self._hang_up()
            writer.close()
            del self._handlers[task]

    def _admit(self, name: str, writer: asyncio.StreamWriter) -> bool:
        if self._clock.monotonic() < self._cut_until:
            return False
        if "busy" in self._faults or name in self._writers:
            writer.write(codec.encode(codec.Ack(0, codec.Status.BUSY, "another manager is served")))
            return False
        self._writers[name] = writer
        if not self.silent:
            writer.write(codec.encode(codec.Greeting(codec.VERSION, simulated=True)))
        return True

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        decoder = codec.Decoder()
        while data := await reader.read(2**16):
            for message in decoder.feed(data):
                if isinstance(message, codec.FramingLost):
                    return
                if self.silent or self._writers.get(CONTROL) is not writer:
                    continue
                answer = self._on_message(message)
                if delay_s := self._faults.get("slow-acks"):
                    await asyncio.sleep(delay_s)
                if answer and not writer.is_closing():
                    writer.write(codec.encode(answer))
            await writer.drain()
