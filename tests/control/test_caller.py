"""Each call knows who made it."""

import getpass
import os
import socket

import pytest
import zmq

from ccbmgr import Client
from ccbmgr.control.caller import MAX_CLAIM_CHARACTERS
from tests.control.serving import serving

WHO = b'{"name": "ccb", "proc": "who"}'
THIS_PROCESS = f"{getpass.getuser()}@{socket.gethostname()}, pid {os.getpid()}"


def test_our_client_is_named_by_its_address_and_its_claim(tmp_path):
    with serving() as server, Client(server.requests_url, timeout=20) as client:
        assert client.call("who") == f"127.0.0.1 ({THIS_PROCESS})"
    with serving(f"ipc://{tmp_path}/s") as server, Client(server.requests_url) as client:
        assert client.call("who") == f"local uid {os.getuid()} ({THIS_PROCESS})"


@pytest.mark.parametrize(
    ("envelope", "name"),
    [
        ([], "127.0.0.2"),
        ([b"call 7", b""], "127.0.0.2"),
        ([b"caller=a\n\x1b[2J\xff", b""], "127.0.0.2 (a\\n\\x1b[2J\ufffd)"),
        (
            [b"caller=" + b"\t" * 10**6, b""],
            "127.0.0.2 (" + "\\t" * (MAX_CLAIM_CHARACTERS // 2) + ")",
        ),
    ],
    ids=["bare", "its own envelope", "control characters", "endless"],
)
def test_any_other_client_gets_a_short_printable_name(envelope, name):
    with serving() as server, zmq.Context.instance().socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.rcvtimeo = 0, 20_000
        dealer.connect(server.requests_url.replace("//", "//127.0.0.2:0;"))
        dealer.send_multipart([*envelope, WHO])
        assert dealer.recv_multipart() == [*envelope, f'"{name}"'.replace("\\", "\\\\").encode()]


def test_calls_that_overlap_keep_their_own_callers():
    with serving() as server, zmq.Context.instance().socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.rcvtimeo = 0, 20_000
        dealer.connect(server.requests_url)
        for name in (b"caller=A", b"caller=B"):
            dealer.send_multipart([name, b"", WHO.replace(b"who", b"who_after_meeting")])
        replies = dict(dealer.recv_multipart()[::2] for _ in range(2))
    assert replies == {b"caller=A": b'"127.0.0.1 (A)"', b"caller=B": b'"127.0.0.1 (B)"'}
