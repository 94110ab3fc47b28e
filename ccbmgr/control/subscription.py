"""Receives the daemon's events, for a client."""

import json
import math
import os
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import zmq

from ccbmgr.control import sockets

RETRY_REFUSED_S = 0.5


class Event(NamedTuple):
    topic: str
    data: Any


class Subscription:
    """A stream of events. It reconnects by itself. A jump in `seq` means events were missed."""

    def __init__(
        self, new_socket: Callable[[], zmq.Socket[bytes]], url: str, topics: tuple[str, ...]
    ) -> None:
        self._new_socket, self._url, self._topics = new_socket, url, topics
        self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._pid == os.getpid() and not self._socket.closed:
            # Do this first, because ZeroMQ blocks on a monitor event that nobody can receive.
            self._socket.disable_monitor()
        self._refusals.close()
        self._socket.close()

    def receive(self, timeout: float | None = None) -> Event | None:
        """The next event, or None if none comes within `timeout` seconds."""
        if self._pid != os.getpid():  # a ZeroMQ socket cannot be used after a fork
            self._open()
        remaining_s = math.inf if timeout is None or timeout < 0 else timeout
        while not self._socket.poll(int(1000 * min(remaining_s, RETRY_REFUSED_S))):
            if self._refusals.poll(0):  # once it is refused, ZeroMQ never tries again
                self.close()
                self._open()
            if (remaining_s := remaining_s - RETRY_REFUSED_S) <= 0:
                return None
        topic, content = self._socket.recv_multipart()
        return Event(topic.decode(), json.loads(content))

    def _open(self) -> None:
        self._socket, self._pid = self._new_socket(), os.getpid()
        refused = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        self._refusals = self._socket.get_monitor_socket(refused, f"inproc://{uuid.uuid4()}")
        for topic in self._topics:
            self._socket.subscribe(topic)
        sockets.connect(self._socket, self._url)
