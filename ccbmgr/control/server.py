"""The daemon's two ZeroMQ sockets: calls on a ROUTER, and events on a PUB."""

import asyncio
import itertools
import logging
import re
from collections.abc import Mapping
from typing import Any

import msgspec
import zmq
import zmq.asyncio

from ccbmgr.base.errors import CcbError, ConfigError, RequestError
from ccbmgr.base.times import Clock, iso
from ccbmgr.control.access import Access, Gatekeeper
from ccbmgr.control.caller import name_caller
from ccbmgr.control.protocol import CALLER, MAX_REQUEST_BYTES, Methods, parse_request, refusal
from ccbmgr.control.sockets import bind, publishing_socket

log = logging.getLogger(__name__)

MAX_CALLS_UNDER_WAY = 256
# A request that is too large gets an error reply up to this size. Beyond it, ZeroMQ disconnects.
MAX_FRAME_BYTES = 8 * MAX_REQUEST_BYTES
MAX_FRAMES = 32  # in a request, including its envelope; ZeroMQ itself sets no limit
QUEUED_REQUESTS = 16  # for each client; beyond that, TCP makes the client wait
QUEUED_EVENTS = 500  # for each subscriber; beyond that, the subscriber misses events
LINGER_MS = 300


class ControlServer:
    """Binds both sockets when it is created, or raises ConfigError. The owner must `close` it."""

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
        # The same socket without asyncio. A message arrives whole, so only its first frame needs
        # to be awaited.
        self._plain_router: zmq.Socket[bytes] = zmq.Socket.shadow(self._router)
        self._publisher = publishing_socket(self._context, LINGER_MS)
        self._publisher.maxmsgsize = 1024  # it receives nothing but subscriptions
        self._publisher.sndhwm = QUEUED_EVENTS
        try:
            access.guard(self._router, requests)
            access.guard(self._publisher, events)
            self.requests_url = bind(self._router, requests)
            self.events_url = bind(self._publisher, events)
        except ConfigError:
            self.close()
            raise

    def close(self) -> None:
        self._context.destroy()

    def publish(self, topic: str, content: Mapping[str, Any]) -> None:
        """Send an event, adding its sequence number and the time."""
        stamp = {"seq": next(self._sequence), "time": iso(self._clock.now(), "milliseconds")}
        body = msgspec.json.encode({**content, **stamp})
        self._publisher.send(topic.encode(), zmq.SNDMORE)  # cheaper than `send_multipart`
        self._publisher.send(body)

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
        """Receive one message. Frames beyond MAX_FRAMES + 1 are read and thrown away."""
        message = [frame := await self._router.recv(copy=False)]
        count = 1
        while frame.more:
            frame, count = self._plain_router.recv(copy=False), count + 1
            if len(message) <= MAX_FRAMES:
                message.append(frame)
            elif count % 1000 == 0:  # let other tasks run during an enormous message
                await asyncio.sleep(0)
        return message

    async def _answer(self, methods: Methods, frames: list[bytes], address: str) -> None:
        # The envelope ends at an empty frame. A bare DEALER sends none, so its envelope is just the
        # first frame, which is the identity that ZeroMQ adds.
        body_start = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        envelope, body = frames[:body_start], frames[body_start:]
        CALLER.set(name_caller(address, envelope[1:]))
        self._under_way += 1
        try:
            self._check_limits(len(frames))
            reply = msgspec.json.encode(await methods.call(parse_request(body)))
        except CcbError as error:
            reply = refusal(type(error).__name__, str(error))
        except Exception:
            log.exception("A call failed because of a bug in the manager")
            reply = refusal("InternalError", "the manager has a bug; its log has the details")
        finally:
            self._under_way -= 1
        await self._router.send_multipart([*envelope, reply])

    def _check_limits(self, frame_count: int) -> None:
        if self._under_way > MAX_CALLS_UNDER_WAY:
            raise RequestError(f"{MAX_CALLS_UNDER_WAY} calls are under way; try again")
        if frame_count > MAX_FRAMES:
            raise RequestError(f"a request is one frame, and this has over {MAX_FRAMES} in all")


def _address_of(frame: zmq.Frame) -> str:
    try:
        address = str(frame.get("Peer-Address"))
    except zmq.ZMQError:  # the peer had gone before ZeroMQ could ask
        return "an unknown address"
    over_ipc = re.fullmatch(r"localhost:(\d+):\d+:\d+", address)  # localhost:UID:GID:PID
    return f"local uid {over_ipc[1]}" if over_ipc else address
