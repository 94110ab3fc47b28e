"""A listener that binds with ZeroMQ's default linger can hang the closing of its context."""

import pytest
import zmq

from ccbmgr.base.times import Clock
from ccbmgr.control.access import Access
from ccbmgr.control.server import ControlServer
from ccbmgr.sim.directory import StandInDirectory
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.publisher import Publisher

FREE = "tcp://127.0.0.1:*"
LISTENERS = {
    "control": lambda: ControlServer(FREE, FREE, Access(), Clock()),
    "publisher": lambda: Publisher("A.B", "127.0.0.1", [], print),
    "directory": lambda: StandInDirectory(Endpoints(FREE, FREE, FREE)),
}


@pytest.mark.parametrize("name", LISTENERS)
def test_every_socket_has_a_short_linger_before_it_binds(monkeypatch, name):
    bound, bind = [], zmq.Socket.bind

    def spy(socket, url):
        bound.append((socket, socket.type, socket.linger))
        return bind(socket, url)

    monkeypatch.setattr(zmq.Socket, "bind", spy)
    LISTENERS[name]().close()
    sockets, kinds, lingers_ms = zip(*bound, strict=True)
    assert zmq.PUB in kinds
    assert all(0 <= linger_ms <= 1000 for linger_ms in lingers_ms), lingers_ms
    assert all(socket.closed for socket in sockets)
