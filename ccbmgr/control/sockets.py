"""Socket options and connection errors, shared by the daemon and its clients."""

from typing import Any

import zmq

from ccbmgr.base import keepalive
from ccbmgr.base.errors import ConfigError
from ccbmgr.control.endpoints import is_ipv6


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
