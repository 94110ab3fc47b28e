"""ZeroMQ sockets that bound what a peer can cost us: in size, in frames, and in time."""

import asyncio
import contextlib
import ipaddress
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import zmq
import zmq.asyncio

from ccbmgr.base.worker import within
from ccbmgr.control.access import Network
from ccbmgr.control.sockets import prepare
from ccbmgr.ygor.messages import YgorError

MAX_FRAME_BYTES = 64 * 1024  # past it, ZeroMQ drops the connection
MAX_FRAMES = 128
QUEUED_MESSAGES = 200  # for each peer, each way
FRAMES_PER_S = 1000
SHORTEST_NAP_S = 0.01  # since waking costs more than a frame does


def new_context() -> zmq.asyncio.Context:
    """Each peer gets its own, since a slow look-up of a host's name stops a context's traffic."""
    context = zmq.asyncio.Context()
    context.linger = 0
    context.maxmsgsize = MAX_FRAME_BYTES
    context.rcvhwm = context.sndhwm = QUEUED_MESSAGES
    return context


@contextlib.contextmanager
def connect(context: zmq.asyncio.Context, kind: int, url: str) -> Iterator[zmq.asyncio.Socket]:
    """While it is open, a failure of ZeroMQ's, such as for want of descriptors, is a YgorError."""
    try:
        with context.socket(kind) as socket:
            prepare(socket, url)
            socket.connect(url)
            yield socket
    except zmq.ZMQError as error:
        raise YgorError(f"cannot be reached: {error.strerror}") from None


def admit_only(socket: Any, networks: Sequence[Network], ipv6: bool) -> None:
    """Make a socket that is not yet bound refuse every client outside `networks`.

    This filters TCP connections as they are accepted. ZAP, which guards the daemon's own sockets,
    would also shut out the observatory's old clients, which speak ZMTP 1.0 or 2.0.
    """
    socket.ipv6 = ipv6  # ZeroMQ reads each filter in the socket's address family
    # No client has this address. It is here because an empty filter would let everyone in.
    for network in (ipaddress.IPv4Network("255.255.255.255/32"), *networks):
        if ipv6 and network.version == 4:
            mapped = f"::ffff:{network.network_address}/{96 + network.prefixlen}"
            socket.tcp_accept_filter = mapped.encode()
        elif ipv6 or network.version == 4:
            socket.tcp_accept_filter = str(network).encode()
    socket.ipc_filter_uid = os.getuid()  # an ipc client has no address to check


class Throttle:
    """Lets a burst of steps through, and then holds them to a steady rate."""

    def __init__(self, burst: int, per_s: float) -> None:
        self._credit_s, self._step_s = burst / per_s, 1 / per_s
        self._paid_until = 0.0

    async def step(self) -> None:
        now = asyncio.get_running_loop().time()
        self._paid_until = max(self._paid_until, now) + self._step_s
        if (owed_s := self._paid_until - now - self._credit_s) > 0:
            await asyncio.sleep(max(owed_s, SHORTEST_NAP_S))


class Reader:
    """Reads one socket, no faster than FRAMES_PER_S, so that a flood starves nothing else."""

    def __init__(self, socket: zmq.asyncio.Socket) -> None:
        self.socket = socket
        self._throttle = Throttle(FRAMES_PER_S // 5, FRAMES_PER_S)

    async def receive(self) -> list[bytes]:
        """The next message. Past MAX_FRAMES its frames are thrown away, and one more is kept."""
        frames: list[bytes] = []
        while not frames or self.socket.rcvmore:
            await self._throttle.step()
            frames[MAX_FRAMES:] = [await self.socket.recv()]
        return frames

    async def ask(self, requests: Sequence[bytes], timeout_s: float) -> list[list[bytes]]:
        """Send requests to a REP and return its replies. After a YgorError, close the socket.

        Unlike a REQ, a DEALER can send every request at once, and so waits out one round trip.
        """
        try:
            async with asyncio.timeout(timeout_s):
                for request in requests:
                    await self.socket.send_multipart([b"", request])
                replies = [await self.receive() for _ in requests]
        except TimeoutError:
            raise YgorError(f"gave no answer in {timeout_s:g} s") from None
        if not all(1 < len(reply) <= MAX_FRAMES for reply in replies):
            raise YgorError(f"sent a reply with no frame, or with more than {MAX_FRAMES} frames")
        return [reply[1:] for reply in replies]


async def subscribe(
    context: zmq.asyncio.Context,
    url: str,
    keys: Iterable[bytes],
    hear: Callable[[list[bytes]], None],
) -> None:
    """Pass each publication to `hear`, until the connection breaks. Then raise YgorError.

    Left to itself, ZeroMQ would hide a restart, and never reconnect after too large a frame.
    """
    with connect(context, zmq.SUB, url) as socket, contextlib.ExitStack() as stack:
        try:
            breaks = stack.enter_context(socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
            for key in keys:
                socket.subscribe(key)
            reader, poller = Reader(socket), zmq.asyncio.Poller()
            for each in (socket, breaks):
                poller.register(each, zmq.POLLIN)
            while socket in dict(await poller.poll()):
                hear(await reader.receive())
        finally:
            socket.disable_monitor()
    raise YgorError("closed the connection, or sent too large a message")


async def wait_for(event: asyncio.Event, timeout_s: float) -> bool:
    """Whether `event` came in time. It is cleared."""
    if came := await within(timeout_s, event.wait()):
        event.clear()
    return came
