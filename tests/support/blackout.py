"""A loopback peer that falls silent as a host without power does: no FIN, no reset, no ACK."""

import contextlib
import ctypes
import select
import socket
import struct
import threading

SO_ATTACH_FILTER = 26
RETURN_NOTHING = struct.pack("HBBI", 0x06, 0, 0, 0)  # a whole BPF program: ret #0


def probe_quickly(monkeypatch):
    for name in ("IDLE_S", "PROBE_EVERY_S", "PROBES"):
        monkeypatch.setattr(f"ccbmgr.base.keepalive.{name}", 1)


def black_out(connection):
    """The kernel drops all that comes for this socket, before TCP can answer it."""
    program = ctypes.create_string_buffer(RETURN_NOTHING)
    connection.setsockopt(
        socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(program))
    )


class Relay:
    """Passes connections on to a ZeroMQ address. After `black_out`, only new ones work."""

    def __init__(self, url):
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.accepted = 0
        self._other_end = {}
        self._sockets = [self._listener]
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        for each in self._sockets:
            each.close()

    def black_out(self):
        with self._lock:
            for each in self._other_end:
                black_out(each)
            self._other_end.clear()

    def _run(self):
        while not self._stopping.wait(0.002):
            with self._lock, contextlib.suppress(ConnectionError):
                for each in select.select([self._listener, *self._other_end], [], [], 0)[0]:
                    if each is self._listener:
                        near, far = each.accept()[0], socket.create_connection(self._target)
                        self._other_end |= {near: far, far: near}
                        self._sockets += [near, far]
                        self.accepted += 1
                    else:
                        self._other_end[each].sendall(each.recv(65536))
