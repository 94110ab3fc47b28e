"""The daemon's two ZeroMQ sockets: calls on a ROUTER, and events on a PUB."""

import asyncio
import errno
import itertools
import logging
import os
import re
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import zmq
import zmq.asyncio

from ccbmgr.base.errors import CcbError, ConfigError, RequestError
from ccbmgr.base.times import Clock, iso
from ccbmgr.control.access import Access, Gatekeeper
from ccbmgr.control.caller import name_caller
from ccbmgr.control.endpoints import host_of
from ccbmgr.control.protocol import CALLER, MAX_REQUEST_BYTES, Methods, parse_request, refusal
from ccbmgr.control.sockets import prepare

log = logging.getLogger(__name__)

MAX_CALLS_UNDER_WAY = 256
# Up to this size a request is told that it is too large. Past it, ZeroMQ drops the connection.
MAX_FRAME_BYTES = 8 * MAX_REQUEST_BYTES
MAX_FRAMES = 32  # with the envelope; ZeroMQ itself has no limit
QUEUED_REQUESTS = 16  # for each client; after that, TCP holds it back
QUEUED_EVENTS = 500  # for each subscriber; after that, it misses events
LINGER_MS = 300


class ControlServer:
    """Binds both sockets at once. `close` must follow."""

    def __init__(self, requests: str, events: str, access: Access, clock: Clock) -> None:
        self._clock = clock
        self._sequence = itertools.count(1)
        self._under_way = 0
        self._context = zmq.asyncio.Context()
        self._context.linger = LINGER_MS
        self._gatekeeper = Gatekeeper(self._context, access)
        self._router = self._context.socket(zmq.ROUTER)
        self._router.maxmsgsize = MAX_FRAME_BYTES
        self._router.rcvhwm = QUEUED_REQUESTS
        # The same socket, for the frames after the first, which never have to be waited for.
        self._rest: zmq.Socket[bytes] = zmq.Socket.shadow(self._router)
        # A plain socket, since a send on a PUB never waits.
        self._publisher: zmq.Socket[bytes] = zmq.Socket(self._context, zmq.PUB)
        self._publisher.maxmsgsize = 1024  # all that comes in is subscriptions
        self._publisher.sndhwm = QUEUED_EVENTS
        try:
            self.requests_url = _bind(self._router, requests, access)
            self.events_url = _bind(self._publisher, events, access)
        except ConfigError:
            self.close()
            raise

    def close(self) -> None:
        self._publisher.close(LINGER_MS)
        self._context.destroy()

    def publish(self, topic: str, content: Mapping[str, Any]) -> None:
        stamp = {"seq": next(self._sequence), "time": iso(self._clock.now(), "milliseconds")}
        self._publisher.send_multipart([topic.encode(), msgspec.json.encode({**content, **stamp})])

    async def serve(self, methods: Methods) -> None:
        """Answer each request in a task of its own, so that a slow call holds up nobody."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._gatekeeper.run())
            while True:
                message = await self._receive()
                frames = [frame.bytes for frame in message]
                group.create_task(self._answer(methods, frames, _address_of(message[-1])))
                await asyncio.sleep(0)  # a flood of requests must not starve the telemetry

    async def _receive(self) -> list[zmq.Frame]:
        """Of a message with too many frames, just enough is kept to show that."""
        message = [frame := await self._router.recv(copy=False)]
        count = 1
        while frame.more:
            frame, count = self._rest.recv(copy=False), count + 1
            if len(message) <= MAX_FRAMES:
                message.append(frame)
            elif count % 1000 == 0:
                await asyncio.sleep(0)
        return message

    async def _answer(self, methods: Methods, frames: list[bytes], address: str) -> None:
        # The envelope ends at an empty frame. A bare DEALER sends none, and has only its identity.
        body_at = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        CALLER.set(name_caller(address, frames[1:body_at]))
        self._under_way += 1
        try:
            if self._under_way > MAX_CALLS_UNDER_WAY:
                raise RequestError(f"{MAX_CALLS_UNDER_WAY} calls are under way; try again")
            if len(frames) > MAX_FRAMES:
                raise RequestError(f"a request is one frame, and this has over {MAX_FRAMES} in all")
            reply = msgspec.json.encode(await methods.call(parse_request(frames[body_at:])))
        except CcbError as error:
            reply = refusal(type(error).__name__, str(error))
        except Exception:
            log.exception("A call failed because of a bug in the manager")
            reply = refusal("InternalError", "the manager has a bug; its log has the details")
        finally:
            self._under_way -= 1
        await self._router.send_multipart([*frames[:body_at], reply])


def _address_of(frame: zmq.Frame) -> str:
    try:
        address = str(frame.get("Peer-Address"))
    except zmq.ZMQError:  # the peer had gone before ZeroMQ could ask
        return "an unknown address"
    over_ipc = re.fullmatch(r"localhost:(\d+):\d+:\d+", address)  # with its uid, gid and pid
    return f"local uid {over_ipc[1]}" if over_ipc else address


def _bind(listener: Any, endpoint: str, access: Access) -> str:
    ipc = endpoint.startswith("ipc://")
    access.guard(listener, ipc)
    prepare(listener, endpoint)
    try:
        if ipc:
            _require_vacant(endpoint.removeprefix("ipc://"))
        by_number = host_of(endpoint) == "localhost"  # ZeroMQ binds to no names
        listener.bind(endpoint.replace("localhost", "127.0.0.1") if by_number else endpoint)
    except (zmq.ZMQError, OSError) as error:
        cause = zmq.strerror(error.errno) if error.errno else str(error)
        hint = "; is another manager running?" if error.errno == errno.EADDRINUSE else ""
        raise ConfigError(f"cannot listen on {endpoint}: {cause}{hint}") from None
    return str(listener.last_endpoint.decode())


def _require_vacant(path: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path. Only the socket of a dead process may go."""
    if not os.path.exists(path):
        return
    if not Path(path).is_socket():
        raise OSError("a file that is not a socket is there")
    with socket.socket(socket.AF_UNIX) as trial:
        trial.setblocking(False)
        try:
            trial.connect(path)
        except ConnectionRefusedError:
            return
    raise OSError(errno.EADDRINUSE, path)
