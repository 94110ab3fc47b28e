"""The socket driver: keeps both TCP links up, sends commands, and hands telemetry on."""

import asyncio
import contextlib
import itertools
import os
import socket
import traceback
from dataclasses import dataclass
from typing import Protocol

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.base.text import printable
from ccbmgr.instrument.integrations import Batch, joined
from ccbmgr.link import codec
from ccbmgr.link.host_lookup import Addresses, NameNotFound, Resolver

FIRST_RETRY_S, LAST_RETRY_S = 0.1, 1.0
WATCH_STEP_S = 0.25

# Telemetry is read in gulps with naps between, so that the cost of a read is shared by many
# integrations. A big gulp means a backlog, and then there is no nap. While the listener is
# congested, sips still drain five times what the hardware can send, and hold back only a source
# that runs faster than real time.
GULP_BYTES, NAP_S = 2**20, 0.1
SIP_BYTES, SIP_EVERY_S = 2**14, 0.01
BACKLOG_BYTES = 2**16


class Listener(Protocol):
    """Who the driver tells. None of these may block."""

    @property
    def congested(self) -> bool: ...
    def link_up(self, simulated: bool) -> None: ...
    def link_down(self, cause: LinkError) -> None:
        """The link was lost, or an attempt to make it failed."""

    def integrations(self, batch: Batch) -> None: ...
    def monitor(self, readings: codec.Monitor, prompt: bool) -> None:
        """They are `prompt` unless they have waited for us."""

    def server_log(self, line: codec.Log) -> None: ...
    def skipped(self, frame: codec.Skipped) -> None: ...


@dataclass(frozen=True)
class Address:
    host: str
    control_port: int
    telemetry_port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.control_port}"


class Driver:
    def __init__(self, address: Address, timeout_s: float, listener: Listener) -> None:
        self._address = address
        self._timeout_s = timeout_s
        self._listener = listener
        self._resolver = Resolver(address.host)
        self._enabled = asyncio.Event()
        self._enabled.set()
        self._attempt: asyncio.Task[None] | None = None
        self._session: _Session | None = None

    def close(self) -> None:
        self._resolver.close()

    def enable(self) -> None:
        self._enabled.set()

    async def disable(self) -> None:
        """Close the links, and leave them closed until `enable`."""
        self._enabled.clear()
        if self._attempt:
            self._attempt.cancel()
            await asyncio.wait([self._attempt])

    async def send(self, *commands: codec.Command) -> None:
        """Send each command once the one before it is accepted. Raises LinkError if one is not."""
        session = self._session
        if session is None:
            raise LinkError(f"there is no link to the CCB server at {self._address}")
        for command in commands:
            await session.send(command)

    async def run(self) -> None:
        """Connect and reconnect, with back-off, until cancelled."""
        retry_s = FIRST_RETRY_S
        loop = asyncio.get_running_loop()
        while True:
            await self._enabled.wait()
            began = loop.time()
            async with asyncio.TaskGroup() as group:
                self._attempt = group.create_task(self._connect_and_serve())
            if loop.time() - began > LAST_RETRY_S:
                retry_s = FIRST_RETRY_S
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    async def _connect_and_serve(self) -> None:
        cause = LinkError("it was switched off")
        try:
            with contextlib.ExitStack() as sockets:
                hosts, address = await self._resolver.addresses(self._timeout_s), self._address
                control = await self._open("control", hosts, address.control_port, sockets)
                telemetry = await self._open("telemetry", hosts, address.telemetry_port, sockets)
                self._session = _Session(control, telemetry, self._timeout_s, self._listener)
                self._listener.link_up(control.simulated)
                await self._session.run()
        except* LinkError as errors:
            first = errors.exceptions[0]
            cause = (NameNotFound if isinstance(first, NameNotFound) else LinkError)(str(first))
            # A TaskGroup's error is a reference cycle, which would keep the dead session for hours.
            traceback.clear_frames(errors.__traceback__)
        finally:
            session, self._session = self._session, None
            if session:
                session.end(str(cause))
        self._listener.link_down(cause)

    async def _open(
        self, name: str, hosts: Addresses, port: int, sockets: contextlib.ExitStack
    ) -> "_Channel":
        try:
            async with asyncio.timeout(self._timeout_s):
                channel = _Channel(name, await _connect(hosts, port, sockets))
                await channel.await_greeting()
        except TimeoutError:
            raise LinkError(
                f"no greeting on {name} port {port} within {self._timeout_s:g} s"
            ) from None
        except OSError as error:
            raise LinkError(f"cannot connect to {name} port {port}: {_why(error)}") from None
        return channel


async def _connect(hosts: Addresses, port: int, sockets: contextlib.ExitStack) -> socket.socket:
    loop = asyncio.get_running_loop()
    failure = OSError("it has no address")
    for family, (host, _, *scope) in hosts:
        try:
            sock = sockets.enter_context(socket.socket(family, socket.SOCK_STREAM))
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.sock_connect(sock, (host, port, *scope))
        except OSError as error:
            failure = error
        else:
            return sock
    raise failure


def _why(error: OSError) -> str:
    # asyncio puts its own words in strerror.
    return os.strerror(error.errno) if error.errno else str(error)


class _Channel:
    """One of the two TCP links."""

    def __init__(self, name: str, sock: socket.socket) -> None:
        self.name = name
        self.simulated = False
        self.quiet_s = 0.0
        self.behind = False  # the latest read found a backlog, or was late
        self._socket = sock
        self._buffer = memoryview(bytearray(GULP_BYTES))
        self._decoder = codec.Decoder()
        self._after_greeting: list[codec.Message] = []

    async def await_greeting(self) -> None:
        while not (messages := await self.read(SIP_BYTES)):
            pass
        match messages[0]:
            case codec.Greeting(version=codec.VERSION, simulated=simulated):
                self.simulated = simulated
            case codec.Greeting(version=version):
                raise LinkError(f"the server speaks version {version}, not {codec.VERSION}")
            case codec.Ack(status=codec.Status.BUSY):
                raise LinkError("the server is busy with another manager")
            case _:
                raise LinkError(f"what answers on the {self.name} port is not a CCB server")
        self._after_greeting = messages[1:]

    async def read(self, limit: int) -> list[codec.Message]:
        if self._after_greeting:
            messages, self._after_greeting = self._after_greeting, []
            return messages
        loop = asyncio.get_running_loop()
        try:
            size = await loop.sock_recv_into(self._socket, self._buffer[:limit])
        except OSError as error:
            raise LinkError(f"the {self.name} link broke: {_why(error)}") from None
        if not size:
            raise LinkError(f"the server closed the {self.name} link")
        self.quiet_s, self.behind = 0.0, size >= min(limit, BACKLOG_BYTES)
        return self._decoder.feed(self._buffer[:size])

    async def write(self, frame: bytes) -> None:
        try:
            await asyncio.get_running_loop().sock_sendall(self._socket, frame)
        except OSError as error:
            raise LinkError(f"the {self.name} link broke: {_why(error)}") from None


@dataclass
class _Pending:
    command: codec.Command
    answer: "asyncio.Future[codec.Ack | str]"  # the Ack, or why none will come
    waited_s: float = 0.0


class _Session:
    """Both links, from their greetings until either fails."""

    def __init__(
        self, control: _Channel, telemetry: _Channel, timeout_s: float, listener: Listener
    ) -> None:
        self._control, self._telemetry = control, telemetry
        self._timeout_s = timeout_s
        self._listener = listener
        self._ids = itertools.count()
        self._pending: dict[int, _Pending] = {}
        self._ended: str | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for job in (self._read_control, self._read_telemetry, self._ping, self._watch):
                group.create_task(job())

    def end(self, reason: str) -> None:
        self._ended = reason
        for command_id in list(self._pending):
            self._answer(command_id, reason)

    async def send(self, command: codec.Command) -> None:
        answer: codec.Ack | str | None = self._ended
        if answer is None:
            command_id = next(self._ids) % (2**32 - 1) + 1
            pending = _Pending(command, asyncio.get_running_loop().create_future())
            self._pending[command_id] = pending
            await self._control.write(codec.encode(codec.Request(command_id, command)))
            answer = await pending.answer
        name = type(command).__name__
        if isinstance(answer, str):
            raise LinkError(f"the link was lost before the server accepted {name}: {answer}")
        if answer.status != codec.Status.OK:
            statuses = {status.value: status.name for status in codec.Status}
            why = statuses.get(answer.status, f"status {answer.status}").lower().replace("_", " ")
            detail = f": {printable(answer.text)}" if answer.text else ""
            raise ServerRefused(f"the CCB server refused {name} ({why}){detail}")

    def _answer(self, command_id: int, answer: codec.Ack | str) -> None:
        pending = self._pending.pop(command_id, None)
        if pending and not pending.answer.done():
            pending.answer.set_result(answer)

    async def _read_control(self) -> None:
        while True:
            try:
                self._deliver(self._control, await self._control.read(SIP_BYTES))
            except LinkError:
                await asyncio.sleep(2 * NAP_S)  # telemetry that has arrived is still to be read
                raise
            await asyncio.sleep(0)

    async def _read_telemetry(self) -> None:
        loop, overslept = asyncio.get_running_loop(), False
        while True:
            congested = self._listener.congested
            messages = await self._telemetry.read(SIP_BYTES if congested else GULP_BYTES)
            self._telemetry.behind |= overslept
            self._deliver(self._telemetry, messages)
            nap_s = SIP_EVERY_S if congested else 0 if self._telemetry.behind else NAP_S
            wake_at = loop.time() + nap_s
            await asyncio.sleep(nap_s)
            overslept = loop.time() > wake_at + NAP_S  # as on a host that is overloaded

    def _deliver(self, channel: _Channel, messages: list[codec.Message]) -> None:
        # One batch for each read, however many other frames lie between its integrations. It takes
        # the place of the last of them, so that it cannot end a scan ahead of the scan's readings.
        runs = [each for each in messages if isinstance(each, codec.Integrations)]
        for message in messages:
            match message:
                case codec.Integrations() if message is runs[-1]:
                    self._listener.integrations(joined([run.batch for run in runs]))
                case codec.Ack():
                    self._answer(message.id, message)
                case codec.Monitor():
                    self._listener.monitor(message, prompt=not channel.behind)
                case codec.Log():
                    self._listener.server_log(message)
                case codec.FramingLost():
                    raise LinkError(
                        f"framing was lost on the {channel.name} link "
                        f"(a frame claims {message.length} bytes)"
                    )
                case codec.Skipped():
                    self._listener.skipped(message)
                case codec.Request(command=frame) | (codec.Frame() as frame):
                    self._listener.skipped(codec.Skipped(frame.TYPE, b"", "it is out of place"))

    async def _ping(self) -> None:
        while True:
            await asyncio.sleep(self._timeout_s / 3)
            with contextlib.suppress(ServerRefused):  # a refusal shows life too
                await self.send(codec.Ping())

    async def _watch(self) -> None:
        """Notice silence, counted in steps so that a pause of ours is not blamed on the peer."""
        while True:
            await asyncio.sleep(WATCH_STEP_S)
            self._telemetry.quiet_s += WATCH_STEP_S
            if self._telemetry.quiet_s > self._timeout_s:
                raise LinkError(f"the server sent no telemetry for {self._timeout_s:g} s")
            for pending in self._pending.values():
                pending.waited_s += WATCH_STEP_S
                if pending.waited_s > self._timeout_s:
                    name = type(pending.command).__name__
                    raise LinkError(f"the server did not answer {name} in {self._timeout_s:g} s")
