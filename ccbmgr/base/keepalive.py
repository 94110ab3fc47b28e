"""Detects a peer that vanishes without closing its connection, as when its host loses power.

This uses TCP keepalive probes, which the peer's kernel answers however busy its program is.
ZeroMQ's own heartbeats are not used: they time out on a subscriber that is merely slow, and libzmq
then aborts that process (zeromq/libzmq#3937).
"""

import socket

# With these values, a dead peer is noticed after 4 + 3 * 2 = 10 seconds.
IDLE_S = 4
PROBE_EVERY_S = 2
PROBES = 3


def keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, IDLE_S)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, PROBE_EVERY_S)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, PROBES)
