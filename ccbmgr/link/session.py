"""One connection to the CCB server: its two TCP links, from their greetings until either fails."""

import asyncio
import contextlib
import itertools
import os
import socket
from dataclasses import dataclass

from ccbmgr.base.errors import LinkError, ServerRefused
from ccbmgr.base.text import printable
from ccbmgr.base.timers import sleep_to_next
from ccbmgr.instrument.integrations import joined
from ccbmgr.link import codec
from ccbmgr.link.interface import Listener
from ccbmgr.link.trace import Trace

# A read costs about the same whether it brings one integration or a hundred. So telemetry is read
# at intervals, and at once only after a read that was large enough to show a backlog.
READ_EVERY_S, LARGE_READ_BYTES = 0.1, 2**20
BACKLOG_BYTES = 2**16
# While the listener is congested, reads are small and frequent. They still take five times what the
# hardware can send, so they slow down only a simulator that runs faster than real time.
CONGESTED_READ_EVERY_S, SMALL_READ_BYTES = 0.01, 2**14

SILENCE_STEP_S = 2 * READ_EVERY_S  # so that it needs no wake-up of its own
OPENING_BYTES_SHOWN = 32
_MAX_COMMAND_ID = 2**32 - 1  # ids start at 1, because the server uses 0 to say that it is busy


def system_error_text(error: OSError) -> str:
    """The operating system's words for `error`. asyncio puts its own in `strerror`."""
    return os.strerror(error.errno) if error.errno else str(error)


class Channel:
    """One of the two TCP links. Every failure is raised as a LinkError."""

    def __init__(self, name: str, sock: socket.socket, trace: Trace | None) -> None:
        self.name = name
        self.simulated = False  # from the greeting
        self.silent_s = 0.0  # the session adds to this, and each read resets it
        self.backlogged = False  # whether the latest read found a backlog
        self._socket, self._trace = sock, trace
        self._opening = b""  # the first bytes that the server sent
        self._buffer = memoryview(bytearray(LARGE_READ_BYTES))
        self._decoder = codec.Decoder()
        self._after_greeting: list[codec.Message] = []

    async def await_greeting(self) -> None:
        try:
            while not (messages := await self.read(SMALL_READ_BYTES)):
                pass
        except LinkError as error:
            raise LinkError(f"{error}{self.describe_opening()}") from None
        match messages[0]:
            case codec.Greeting(version=codec.VERSION, simulated=simulated):
                self.simulated = simulated
            case codec.Greeting(version=version):
                raise LinkError(f"the server speaks version {version}, not {codec.VERSION}")
            case codec.Ack(status=codec.Status.BUSY):
                raise LinkError("the server is busy with another manager")
            case _:
                stranger = f"what answers on the {self.name} port is not a CCB server"
                raise LinkError(stranger + self.describe_opening())
        self._after_greeting = messages[1:]

    def describe_opening(self) -> str:
        """The first bytes as hex and as text, to be added to an error about the greeting."""
        if not self._opening:
            return ""
        text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in self._opening)
        return f' (it began with {self._opening.hex(" ")}, or as text "{text}")'

    async def read(self, max_bytes: int) -> list[codec.Message]:
        """Wait for some bytes, and return the messages that they complete, if any."""
        if self._after_greeting:
            messages, self._after_greeting = self._after_greeting, []
            return messages
        loop = asyncio.get_running_loop()
        try:
            size = await loop.sock_recv_into(self._socket, self._buffer[:max_bytes])
        except OSError as error:
            raise self._broken(error) from None
        if not size:
            raise LinkError(f"the server closed the {self.name} link")
        self.silent_s = 0.0
        self.backlogged = size >= min(max_bytes, BACKLOG_BYTES)
        data = self._buffer[:size]
        self._opening += data[: OPENING_BYTES_SHOWN - len(self._opening)]
        if self._trace:
            self._trace.record(self.name, "received", data)
        return self._decoder.feed(data)

    async def write(self, frame: bytes) -> None:
        if self._trace:
            self._trace.record(self.name, "sent", frame)
        try:
            await asyncio.get_running_loop().sock_sendall(self._socket, frame)
        except OSError as error:
            raise self._broken(error) from None

    def _broken(self, error: OSError) -> LinkError:
        return LinkError(f"the {self.name} link broke: {system_error_text(error)}")


@dataclass
class _PendingCommand:
    name: str
    answer: "asyncio.Future[codec.Ack | str]"  # the Ack, or the reason why none will come
    waited_s: float = 0.0


class Session:
    """Reads both links, matches each command with its Ack, and notices a silent server."""

    def __init__(
        self, control: Channel, telemetry: Channel, timeout_s: float, listener: Listener
    ) -> None:
        self._control, self._telemetry = control, telemetry
        self._timeout_s = timeout_s
        self._listener = listener
        self._commands_sent = itertools.count()
        self._pending: dict[int, _PendingCommand] = {}

    async def run(self) -> None:
        """Run until a link fails, and then raise an ExceptionGroup that holds the LinkError."""
        async with asyncio.TaskGroup() as group:
            for job in (self._read_control, self._read_telemetry, self._ping, self._watch_silence):
                group.create_task(job())

    def end(self, reason: str) -> None:
        """Fail every command that is waiting for its Ack."""
        for command_id in list(self._pending):
            self._answer(command_id, reason)

    async def send(self, command: codec.Command) -> None:
        """Return once the server accepts `command`. Otherwise raise ServerRefused or LinkError."""
        name = type(command).__name__
        command_id = next(self._commands_sent) % _MAX_COMMAND_ID + 1
        pending = _PendingCommand(name, asyncio.get_running_loop().create_future())
        self._pending[command_id] = pending
        await self._control.write(codec.encode(codec.Request(command_id, command)))
        answer = await pending.answer
        if isinstance(answer, str):
            raise LinkError(f"the link was lost before the server accepted {name}: {answer}")
        if answer.status != codec.Status.OK:
            raise ServerRefused(f"the CCB server refused {name} {_describe_refusal(answer)}")

    def _answer(self, command_id: int, answer: codec.Ack | str) -> None:
        pending = self._pending.pop(command_id, None)
        if pending and not pending.answer.done():
            pending.answer.set_result(answer)

    async def _read_control(self) -> None:
        while True:
            try:
                messages = await self._control.read(SMALL_READ_BYTES)
                self._deliver(self._control, messages, prompt=not self._control.backlogged)
            except LinkError:
                # Before the session ends, let the telemetry that has already arrived be read.
                await asyncio.sleep(2 * READ_EVERY_S)
                raise
            await asyncio.sleep(0)  # a read that finds bytes waiting lets no other task run

    async def _read_telemetry(self) -> None:
        channel, woke_late = self._telemetry, False
        while True:
            congested = self._listener.congested
            messages = await channel.read(SMALL_READ_BYTES if congested else LARGE_READ_BYTES)
            prompt = not (channel.backlogged or woke_late)
            self._deliver(channel, messages, prompt)
            woke_late = await _pause_between_reads(congested, caught_up=prompt)

    def _deliver(self, channel: Channel, messages: list[codec.Message], prompt: bool) -> None:
        # The listener gets one batch for each read, even if other frames lie between integrations.
        # The batch is delivered in the position of its last integration. Any earlier, and it could
        # end a scan before the monitor readings that were taken during that scan.
        runs = [message for message in messages if isinstance(message, codec.Integrations)]
        for message in messages:
            match message:
                case codec.Integrations() if message is runs[-1]:
                    self._listener.integrations(joined([run.batch for run in runs]))
                case codec.Ack():
                    self._answer(message.id, message)
                case codec.Monitor():
                    self._listener.monitor(message, prompt=prompt)
                case codec.Log():
                    self._listener.server_log(message)
                case codec.FramingLost():
                    raise LinkError(
                        f"framing was lost on the {channel.name} link "
                        f"(a frame claims {message.length} bytes)"
                    )
                case codec.Skipped():
                    self._skip(message.type, message.problem)
                case codec.Request(command=frame) | (codec.Frame() as frame):
                    self._skip(frame.TYPE, "it is out of place")

    def _skip(self, frame_type: int, problem: str | None) -> None:
        description = f"has type 0x{frame_type:02X}"
        if problem:
            description += f" ({codec.name_of(frame_type)}), and {problem}"
        else:
            description += ", and that type is not known"
        self._listener.skipped(description, malformed=problem is not None)

    async def _ping(self) -> None:
        while True:
            await asyncio.sleep(self._timeout_s / 3)
            with contextlib.suppress(ServerRefused):  # a refusal also shows that it is alive
                await self.send(codec.Ping())

    async def _watch_silence(self) -> None:
        """Raise LinkError when telemetry, or the Ack of a command, is overdue.

        This counts its own wake-ups and does not read a clock. If the whole daemon is paused, the
        pause counts as a single step, and is not blamed on the server.
        """
        timeout_s = self._timeout_s
        while True:
            await sleep_to_next(SILENCE_STEP_S)
            self._telemetry.silent_s += SILENCE_STEP_S
            if self._telemetry.silent_s > timeout_s:
                raise LinkError(f"the server sent no telemetry for {timeout_s:g} s")
            for pending in self._pending.values():
                pending.waited_s += SILENCE_STEP_S
                if pending.waited_s > timeout_s:
                    raise LinkError(f"the server did not answer {pending.name} in {timeout_s:g} s")


async def _pause_between_reads(congested: bool, caught_up: bool) -> bool:
    """Wait until telemetry should be read again. Return whether the wait ran far over its time.

    That happens on an overloaded host, where telemetry can grow old without making a large backlog.
    """
    loop = asyncio.get_running_loop()
    paused_at = loop.time()
    if caught_up and not congested:
        longest_pause_s = READ_EVERY_S
        await sleep_to_next(READ_EVERY_S)
    else:
        longest_pause_s = CONGESTED_READ_EVERY_S if congested else 0
        await asyncio.sleep(longest_pause_s)
    return loop.time() - paused_at > longest_pause_s + READ_EVERY_S


def _describe_refusal(ack: codec.Ack) -> str:
    """For example, `(bad value): samp_per_state is too small`."""
    try:
        status = codec.Status(ack.status).name.lower().replace("_", " ")
    except ValueError:
        status = f"status {ack.status}"
    return f"({status}): {printable(ack.text)}" if ack.text else f"({status})"
