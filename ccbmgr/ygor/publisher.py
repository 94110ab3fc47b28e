"""A device's two sockets: one publishes its values, and the other serves the latest of each."""

import socket
from collections.abc import Callable, Sequence
from typing import Any

import zmq

from ccbmgr.base.errors import ConfigError
from ccbmgr.control.access import Network
from ccbmgr.control.endpoints import host_of, reachable
from ccbmgr.control.sockets import bind, publishing_socket
from ccbmgr.ygor.messages import Service
from ccbmgr.ygor.sockets import Reader, admit_only, new_context

NO_KEY = b"E_NOKEY"
MAX_REQUEST_BYTES = 1024  # all that comes in is keys
LINGER_MS = 100  # for the last values to go out


class Publisher:
    """Binds to free ports of `address` when it is made. The caller must call `close`.

    If `networks` are given, only clients in them can connect. `on_trouble` is told what a client
    did wrong.
    """

    def __init__(
        self,
        device: str,
        address: str,
        networks: Sequence[Network],
        on_trouble: Callable[[str], None],
    ) -> None:
        self._device, self._on_trouble = device, on_trouble
        self._kept: dict[bytes, bytes] = {}
        self._context = new_context()
        self._context.maxmsgsize = MAX_REQUEST_BYTES
        self._networks = networks
        self._snapshots = self._context.socket(zmq.ROUTER)  # unlike a REP, it cannot get stuck
        self._values = publishing_socket(self._context, LINGER_MS)
        self._values.xpub_nodrop = True
        try:
            publish = self._listen(self._values, address, "publisher")
            snapshot = self._listen(self._snapshots, address, "snapshot")
        except ConfigError:
            self.close()
            raise
        self.service = Service(device, None, host_of(publish[0]) or "", publish, snapshot)

    def close(self) -> None:
        self._context.destroy()

    def keep(self, name: str, payload: bytes) -> bytes:
        """Put a value in the snapshot alone, and return its key. `name` is as in `P:state`."""
        key = f"{self._device}:{name}".encode()
        self._kept[key] = payload
        return key

    def forget(self, name: str) -> None:
        """Take a value out of the snapshot."""
        self._kept.pop(f"{self._device}:{name}".encode(), None)

    def publish(self, name: str, payload: bytes) -> None:
        """Send a value to the subscribers, and keep it for the snapshot. This never waits."""
        frames = [self.keep(name, payload), payload]
        try:
            self._values.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            # Send it again with dropping allowed, so that only the slow subscriber misses it.
            self._values.xpub_nodrop = False
            self._values.send_multipart(frames)
            self._values.xpub_nodrop = True
            self._on_trouble("a subscriber does not keep up, so it misses values")

    async def serve(self) -> None:
        """Answer requests for snapshots."""
        reader = Reader(self._snapshots)
        while True:
            peer, *frames = await reader.receive()
            envelope = frames[:1] if frames[0] == b"" else []  # a REQ sends one; a DEALER does not
            reply = self._answer(frames[len(envelope) :])
            await self._snapshots.send_multipart([peer, *envelope, *reply])

    def _answer(self, request: list[bytes]) -> list[bytes]:
        match request:
            case [b"ping"]:
                return [f"{self._device} is here".encode()]
            case [b"LIST", *names] if len(names) <= 2:
                prefix = b".".join(names) + (b":" if len(names) == 2 else b"")
                return [*sorted(key for key in self._kept if key.startswith(prefix)), b"END"]
            case [key] if key in self._kept:
                return [key, self._kept[key]]
            case [key] if key.isascii() and b":" in key:
                return [NO_KEY]
        self._on_trouble("a client sent a request that is not a key, LIST or ping")
        return [NO_KEY]

    def _listen(self, zmq_socket: Any, address: str, role: str) -> tuple[str, ...]:
        """Ygor's clients crash unless there are three URLs: tcp, ipc and inproc."""
        if self._networks:
            admit_only(zmq_socket, self._networks, ipv6=":" in address)
        tcp = bind(zmq_socket, f"tcp://[{address}]:*" if ":" in address else f"tcp://{address}:*")
        name = f"{role}.{tcp.removeprefix('tcp://')}"
        return (
            reachable(tcp, socket.gethostname()),
            bind(zmq_socket, f"ipc://@ccbmgr.{name}"),  # abstract, so that no file is left behind
            bind(zmq_socket, f"inproc://{name}"),
        )
