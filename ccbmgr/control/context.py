"""A ZeroMQ context whose closing cannot hang a shutdown."""

import threading

import zmq.asyncio

CLOSE_PATIENCE_S = 2.0  # longer than any of our sockets lingers


class Context(zmq.asyncio.Context):
    def term(self) -> None:
        """Wait only so long for ZeroMQ, which on rare occasions never finishes closing.

        libzmq 4.3.5 has done that when a stalled subscriber left just as its publisher closed.
        """
        closing = threading.Thread(target=super().term, name="zmq-term", daemon=True)
        closing.start()
        closing.join(CLOSE_PATIENCE_S)
