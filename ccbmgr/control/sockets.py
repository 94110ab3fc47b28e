"""Socket options and connection errors, shared by the daemon and its clients."""

import errno
import os
from pathlib import Path
from socket import AF_UNIX
from socket import socket as plain_socket
from typing import Any

import zmq

from ccbmgr.base import keepalive
from ccbmgr.base.errors import ConfigError
from ccbmgr.control.endpoints import host_of, is_ipv6


def publishing_socket(context: zmq.Context[Any], linger_ms: int) -> zmq.Socket[bytes]:
    """A PUB socket with the context's options. It needs no asyncio, since a send never blocks.

    A listener copies the linger when it binds, so setting it at `close` is too late. With the
    default, which is for ever, a stalled subscriber that leaves can hang the context's closing.
    """
    socket: zmq.Socket[bytes] = context.socket(zmq.PUB, socket_class=zmq.Socket)
    socket.linger = linger_ms
    return socket


def prepare(socket: zmq.Socket[Any], endpoint: str) -> None:
    """Set the options that a socket needs before it binds or connects to `endpoint`."""
    socket.ipv6 = is_ipv6(endpoint)
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = keepalive.IDLE_S
    socket.tcp_keepalive_intvl = keepalive.PROBE_EVERY_S
    socket.tcp_keepalive_cnt = keepalive.PROBES


def connect(socket: zmq.Socket[bytes], url: str) -> zmq.Socket[bytes]:
    """Connect `socket` and return it. If `url` is malformed, close it and raise ConfigError."""
    try:
        socket.connect(url)
    except zmq.ZMQError as error:
        socket.close()
        raise ConfigError(f"cannot connect to {url}: {zmq.strerror(error.errno or 0)}") from None
    return socket


def bind(socket: zmq.Socket[Any], endpoint: str) -> str:
    """Return the address that was bound, with the real port for a `*`. Raises ConfigError."""
    prepare(socket, endpoint)
    try:
        if endpoint.startswith("ipc://"):
            _require_vacant(endpoint.removeprefix("ipc://"))
        is_named = host_of(endpoint) == "localhost"  # ZeroMQ cannot bind to a host name
        socket.bind(endpoint.replace("localhost", "127.0.0.1") if is_named else endpoint)
    except (zmq.ZMQError, OSError) as error:
        cause = zmq.strerror(error.errno) if error.errno else str(error)
        hint = (
            "; is another manager or program using it?" if error.errno == errno.EADDRINUSE else ""
        )
        raise ConfigError(f"cannot listen on {endpoint}: {cause}{hint}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _require_vacant(path: str) -> None:
    """Raise OSError unless `path` is free or holds a dead process's socket.

    When it binds, ZeroMQ deletes whatever is at the path, even another daemon's socket.
    """
    if not os.path.exists(path):
        return
    if not Path(path).is_socket():
        raise OSError("a file that is not a socket is there")
    with plain_socket(AF_UNIX) as trial:
        trial.setblocking(False)
        try:
            trial.connect(path)
        except ConnectionRefusedError:
            return
    raise OSError(errno.EADDRINUSE, path)
