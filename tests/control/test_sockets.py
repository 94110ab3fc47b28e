"""Addresses, and peers that vanish or stall."""

import contextlib
import ipaddress
import socket
import sys

import pytest
import zmq

from ccbmgr import CcbError, Client, NoReply
from ccbmgr.base.errors import ConfigError
from ccbmgr.control.access import Access
from ccbmgr.control.endpoints import is_on_this_host
from ccbmgr.control.keys import make_keys, read_key_pair
from tests.control.serving import FREE, serving
from tests.support.blackout import Relay, probe_quickly
from tests.support.scans import check_pattern_scan
from tests.support.site import free_port
from tests.support.tools import wait_until

ELSEWHERE = (ipaddress.ip_network("192.0.2.0/24"),)
WITH_A_SHORT_QUEUE = """
import ccbmgr.cli.main, ccbmgr.control.server
ccbmgr.control.server.QUEUED_EVENTS = 20
ccbmgr.cli.main.main()
"""


def subscription_to(events_url, client):
    client.get_status = lambda: {"events": events_url}
    return client.subscribe()


def hears(server, events, word):
    def heard():
        server.publish("status", {"word": word})
        return (event := events.receive(0.05)) and event.data["word"] == word

    return wait_until(heard)


def test_a_subscription_finds_a_host_again_that_lost_power(monkeypatch):
    probe_quickly(monkeypatch)
    with (
        serving() as server,
        Relay(server.events_url) as relay,
        subscription_to(relay.url, Client(server.requests_url)) as events,
    ):
        assert hears(server, events, "before")
        relay.black_out()
        assert hears(server, events, "after")


def test_a_kept_client_loses_no_call_to_a_host_that_lost_power(monkeypatch):
    probe_quickly(monkeypatch)
    with (
        serving() as server,
        Relay(server.requests_url) as relay,
        Client(relay.url, timeout=20) as client,
    ):
        name = client.call("who")
        relay.black_out()
        wait_until(lambda: relay.accepted == 2)
        assert client.call("who") == name


def test_a_subscriber_that_never_reads_costs_the_scan_nothing_and_cannot_hold_up_exit(site):
    site.events = f"ipc://{site.folder}/events"  # where TCP would first take megabytes
    client = site.start(program=[sys.executable, "-c", WITH_A_SHORT_QUEUE])
    with contextlib.ExitStack() as stack:
        stalled, witness = (
            stack.enter_context(zmq.Context.instance().socket(zmq.SUB)) for _ in "12"
        )
        for subscriber in (stalled, witness):
            subscriber.rcvhwm, subscriber.rcvtimeo = 1, 20_000
            subscriber.subscribe("")
            subscriber.connect(site.events)
            assert subscriber.poll(20_000)
        for _ in range(120):  # each call sends two events
            client.prepare()
        assert check_pattern_scan(site.scan(tint=0.001, scanLength=1)) == list(range(1000))

        # A jump in `seq` proves that the queues were full.
        numbers = (witness.recv() and witness.recv_json()["seq"] for _ in range(240))
        assert any(number != due for due, number in enumerate(numbers, next(numbers) + 1))
        site.daemon.terminate()
        assert site.daemon.wait(30) == 0


@pytest.mark.parametrize("taken", ["requests", "events"])
def test_a_second_daemon_cannot_take_an_ipc_address(tmp_path, taken):
    url = f"ipc://{tmp_path}/s"
    with serving(url), Client(url, timeout=20) as client:
        with pytest.raises(ConfigError, match="is another manager"), serving(**{taken: url}):
            pass
        assert client.call("who")


def test_a_dead_daemon_s_ipc_socket_is_replaced_but_no_other_file(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "s"))
    with (
        serving(f"ipc://{tmp_path}/s") as server,
        Client(server.requests_url, timeout=20) as client,
    ):
        assert client.call("who")
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(ConfigError, match="not a socket"), serving(f"ipc://{tmp_path}/notes"):
        pass
    assert (tmp_path / "notes").read_text() == "kept"


def test_an_allow_list_lets_ipc_clients_in_and_still_guards_tcp(tmp_path):
    ipc, access = f"ipc://{tmp_path}/s", Access(networks=ELSEWHERE)
    with serving(ipc, FREE, access), Client(ipc, timeout=20) as client:
        assert client.call("who")
    with serving(FREE, ipc, access) as server, Client(server.requests_url, timeout=0.5) as client:
        with pytest.raises(NoReply):
            client.call("who")
        with subscription_to(ipc, client) as events:
            assert hears(server, events, "in")


def test_keys_guard_ipc_too(tmp_path):
    url = f"ipc://{tmp_path}/s"
    own, friend, stranger = (make_keys(tmp_path, name) for name in ("own", "friend", "stranger"))
    admitted = frozenset([zmq.utils.z85.decode(read_key_pair(friend[1])[0])])
    with serving(url, access=Access(read_key_pair(own[1])[1], admitted, ELSEWHERE)):
        with Client(url, timeout=20, key=friend[1], server_key=own[0]) as client:
            assert client.call("who")
        with pytest.raises(NoReply):
            Client(url, timeout=0.5, key=stranger[1], server_key=own[0]).call("who")


def test_a_remote_client_is_not_sent_to_its_own_loopback(tmp_path):
    remote = Client("tcp://192.0.2.1:5570")  # it never connects
    for events in (FREE, f"ipc://{tmp_path}/events"):
        with serving(events=events) as server, pytest.raises(CcbError, match=r"control\.events"):
            subscription_to(server.events_url, remote)


def test_a_host_s_own_name_is_not_remote():
    try:
        socket.gethostbyname(socket.gethostname())
    except OSError:
        pytest.skip("this host cannot look up its own name")
    assert is_on_this_host(f"tcp://{socket.gethostname()}:5570")


def greet_with_keys(port):
    greeting = b"\xff" + bytes(8) + b"\x7f\3\1" + b"CURVE".ljust(52, b"\0")  # ZeroMQ's RFC 23
    with socket.create_server(("127.0.0.1", port)) as guarded, guarded.accept()[0] as peer:
        peer.sendall(greeting)
        wait_until(lambda: not peer.recv(100))


def test_a_kept_client_that_once_met_a_daemon_with_keys_loses_no_call_afterwards():
    port = free_port()
    with Client(f"tcp://127.0.0.1:{port}", timeout=20) as client:
        with serving(client.url):
            assert client.call("who")
        greet_with_keys(port)
        with serving(client.url):
            assert client.call("who")


@pytest.mark.parametrize("guard", ["allow", "keys"])
def test_a_subscription_that_was_once_turned_away_hears_the_next_daemon(caplog, guard):
    port = free_port()
    url = f"tcp://127.0.0.1:{port}"
    with subscription_to(url, Client(url)) as events:
        if guard == "keys":
            greet_with_keys(port)
        else:
            with serving(events=url, access=Access(networks=ELSEWHERE)):
                wait_until(lambda: "Turned away" in caplog.text)
        with serving(events=url) as server:
            assert hears(server, events, "let in")
