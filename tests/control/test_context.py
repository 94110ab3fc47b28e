import zmq

from ccbmgr.control.context import Context
from tests.support.tools import wait_until


def test_closing_returns_even_if_zeromq_does_not_finish(monkeypatch):
    monkeypatch.setattr("ccbmgr.control.context.CLOSE_PATIENCE_S", 0.01)
    context = Context()
    with zmq.Socket(context, zmq.PUB):  # ZeroMQ waits for as long as this is open
        context.term()
        assert not context.closed
    wait_until(lambda: context.closed)
