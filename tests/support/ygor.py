"""Ygor peers made of bare sockets, so that a test can have them misbehave."""

import contextlib
import threading

import zmq

from ccbmgr.ygor.messages import encode_parameter

KEY = b"ScanCoordinator.ScanCoordinator:P:"


def field(number, content):
    """A protobuf field of up to 127 bytes."""
    tag = number << 3 | 2
    head = bytes([tag]) if tag < 128 else bytes([tag & 127 | 128, tag >> 7])
    return head + bytes([len(content)]) + content


def listing(publish, snapshot, name=b"ScanCoordinator"):
    """The directory's reply for a device."""
    urls = field(1, publish.encode()) + field(2, snapshot.encode())
    return urls + field(20, name) + field(21, name)


@contextlib.contextmanager
def bare_socket(kind, connect=None, **options):
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 20_000, 20_000
        for name, value in options.items():
            setattr(socket, name, value)
        if connect:
            socket.connect(connect)
        else:
            socket.bind("tcp://127.0.0.1:*")
        yield socket


def ask(url, *frames):
    with bare_socket(zmq.REQ, url) as socket:
        socket.send_multipart(frames)
        return socket.recv_multipart()


@contextlib.contextmanager
def answering(reply_to):
    """The URL of a server that answers with the frames `reply_to(request)`, if there are any."""
    done = threading.Event()

    def serve():
        while not done.is_set():
            if socket.poll(20):
                peer, empty, request = socket.recv_multipart()
                if reply := reply_to(request):
                    socket.send_multipart([peer, empty, *reply])

    with bare_socket(zmq.ROUTER) as socket:
        url = socket.last_endpoint.decode()
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield url
        finally:
            done.set()
            thread.join()


def serving(values):
    """For `answering`: a coordinator's snapshots of a dict, as it stands at each request."""

    def reply_to(key):
        name = key.removeprefix(KEY).decode()
        return [key, encode_parameter(name, values[name])] if name in values else [b"E_NOKEY"]

    return reply_to
