import copy
import itertools
import json
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import ccbmgr
from ccbmgr import CallRefused, CcbError, Client, NoReply
from ccbmgr.base.times import iso
from tests.support.site import free_port
from tests.support.tools import wait_until


@pytest.fixture
def router():
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        yield socket


def answer(router, reply):
    *envelope, request = router.recv_multipart()
    router.send_multipart([*envelope, json.dumps(reply).encode()])
    return json.loads(request)["proc"]


def test_after_a_time_out_the_client_works_again_and_has_not_repeated_the_call(router):
    url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    with Client(url, timeout=1) as client, ThreadPoolExecutor() as pool:
        with pytest.raises(NoReply, match="did not answer start", check=lambda error: error.sent):
            client.start()
        assert answer(router, "too late") == "start"
        client.timeout = 20
        second = pool.submit(answer, router, 0.005)
        assert (client.get_param("tint"), second.result()) == (0.005, "get_param")


def test_a_call_ends_as_soon_as_its_daemon_has_gone(router):
    url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    with Client(url) as client, ThreadPoolExecutor() as pool:
        pool.submit(lambda: router.recv_multipart() and router.close())
        with pytest.raises(NoReply, match="connection closed", check=lambda error: error.sent):
            client.get_report()


def test_a_call_is_never_queued_for_a_daemon_that_comes_later(router, monkeypatch):
    url = f"tcp://127.0.0.1:{free_port()}"
    with Client(url) as client, ThreadPoolExecutor() as pool:
        with monkeypatch.context() as patch:
            patch.setattr("ccbmgr.control.client.CONNECT_TIMEOUT_S", 0.1)
            with pytest.raises(NoReply, match="not running", check=lambda error: not error.sent):
                client.start()
        router.bind(url)
        first = pool.submit(answer, router, 1)
        assert (client.get_param("tint"), first.result()) == (1, "get_param")


def test_datetimes_and_numpy_values_can_be_sent(rig):
    assert rig.client.set_param(ports=np.array([9, 10]), tint=np.float64(0.01))["ports"] == [9, 10]
    when = datetime.now(UTC).replace(microsecond=0) + timedelta(hours=1)
    assert rig.client.start(when)["scan"]["start"] == when.isoformat()[:19]
    with pytest.raises(TimeoutError, match="still Committed"):
        rig.client.wait_for_scan(timeout=0)


def test_a_script_needs_no_address_and_can_write_values_as_they_are_typed(rig, monkeypatch):
    monkeypatch.setenv("CCBMGR_URL", rig.url)
    with Client(timeout=20) as client, rig.clock.held():
        assert client.set_param(tint="20ms")["tint"] == 0.02
        offer = client.call("earliest_start")
        status = client.start(offer, {"ports": "9-11,13-16", "scanLength": "2min"})
    assert status["scan"]["start"] == "{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*offer[1])
    assert (status["scan"]["expected"], 12 in status["setup"]["ports"]) == (6000, False)


@pytest.mark.parametrize("url", ["5570", "http://127.0.0.1:5570", "tcp://*:5570"])
def test_a_bad_address(url):
    with pytest.raises(CcbError, match="is not an address"):
        Client(url)


def test_the_public_api():
    names = ["CallRefused", "CcbError", "Client", "FileError", "NoReply"]
    names += ["calibrate", "fit_nod", "measure_noise", "read_scan", "summarize"]
    assert ccbmgr.__all__ == names
    assert all(callable(getattr(ccbmgr, name)) for name in names)


def test_commanding_the_daemon_loads_neither_numpy_nor_fitsio(rig):
    command = ["status", "--url", rig.url, "--config", rig.config]
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ccbmgr", *command],
        capture_output=True,
        text=True,
    )
    assert "Ready" in result.stdout
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert loaded & {"zmq", "numpy", "fitsio", "rich"} == {"zmq"}


@pytest.mark.parametrize("error", [CallRefused("StateError", "not now"), NoReply("silence", True)])
def test_errors_can_cross_between_processes(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


FORKING = """
import os, signal, sys, ccbmgr
with ccbmgr.Client(sys.argv[1], timeout=20) as client, client.subscribe() as events:
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
    signal.alarm(40)
    print(client.get_status()["state"], bool(events.receive(20)), flush=True)
"""


def test_a_forked_child_and_its_parent_can_both_go_on(rig):
    output = subprocess.check_output([sys.executable, "-c", FORKING, rig.url], text=True)
    assert output == "Ready True\n" * 2


def test_waiting_for_a_scan_rides_through_a_restart(site):
    site.requests = f"ipc://{site.folder}/requests"
    site.start()
    with Client(site.url, timeout=20) as client, ThreadPoolExecutor() as pool:
        ours = site.start_scan(scanLength=600)
        site.wait_rows(1)
        client.get_status()
        site.kill_daemon()
        client.timeout = 0.3
        assert client.poll_status() is None
        client.timeout = 20
        waiting = pool.submit(client.wait_for_scan, 60)
        with pytest.raises(NoReply), Client(site.url, timeout=0.3) as ignorant:
            ignorant.wait_for_scan(60)
        site.start_daemon("Running")
        site.client.stop()
        assert waiting.result()["path"] == ours["path"]


@pytest.mark.parametrize(
    ("start_in_s", "rows", "left_s"), [(500, 0, 600), (-9, 6000, 70), (3600, 6000, 70)]
)
def test_a_silent_daemon_is_waited_for_until_a_minute_past_the_planned_end(
    router, monkeypatch, start_in_s, rows, left_s
):
    """In the last case, the client's time of day is an hour behind."""
    clock = SimpleNamespace(time=lambda: 0, monotonic=lambda: 0, sleep=time.sleep)
    monkeypatch.setattr("ccbmgr.control.client.time", clock)
    scan = {"start": iso(start_in_s), "tint": 0.005, "expected": 20_000, "rows": rows, "missing": 0}
    url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    with Client(url, timeout=20) as client, ThreadPoolExecutor() as pool:
        pool.submit(answer, router, {"scan": scan})
        client.start()
        client.timeout = 0.05
        clock.monotonic = itertools.count().__next__
        with pytest.raises(TimeoutError, match="not answering after 5 s"):
            client.wait_for_scan(timeout=5)
        clock.monotonic = lambda: left_s + 59
        assert client.poll_status() is None
        clock.monotonic = lambda: left_s + 61
        with pytest.raises(NoReply):
            client.wait_for_scan()


@pytest.mark.parametrize(
    ("call", "kwargs"),
    [
        (lambda client: client.set_param(selftest=False), {"selftest": False}),
        (lambda client: client.set_param(tint=1, next=True), {"tint": 1, "next": True}),
        (lambda client: client.configure("tint = 1"), {}),
        (lambda client: client.configure("tint = 1", next=True), {"next": True}),
        (lambda client: client.standby(), {}),
        (lambda client: client.standby(next=True), {"next": True}),
        (lambda client: client.get_report(project="A"), {"project": "A"}),
    ],
)
def test_an_option_is_sent_only_when_used_since_release_1_1_refuses_it(router, call, kwargs):
    url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    with Client(url, timeout=20) as client, ThreadPoolExecutor() as pool:
        calling = pool.submit(call, client)
        *envelope, request = router.recv_multipart()
        router.send_multipart([*envelope, b"{}"])
        assert (calling.result(), json.loads(request)["kwargs"]) == ({}, kwargs)


def test_a_copy_of_a_client_has_its_own_socket(rig):
    rig.client.get_status()
    with copy.copy(rig.client) as other:
        assert other.get_status()["state"] == "Ready"
    assert rig.client.get_status()["state"] == "Ready"


FIRST, OURS, NEXT = (
    {"number": n, "start": iso(n), "path": "f", "tint": 1, "expected": 9, "rows": 1, "missing": 0}
    for n in (1, 2, 3)
)
ENDED = OURS | {"end": "recovered"}


def wait_with_replies(router, *replies):
    url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    with Client(url, timeout=20) as client, ThreadPoolExecutor(1) as pool:
        for reply in (status(OURS, FIRST), *replies):
            pool.submit(answer, router, reply)
        client.start()
        return client.wait_for_scan(timeout=5)


def status(scan, last_scan):
    return {"state": "Running" if scan else "Ready", "scan": scan, "last_scan": last_scan}


@pytest.mark.parametrize(
    "replies", [[status(NEXT, ENDED)], [status(None, NEXT), [FIRST, ENDED, NEXT]]]
)
def test_the_wait_gives_its_own_scan_though_another_has_followed(router, replies):
    assert wait_with_replies(router, status(OURS, FIRST), *replies) == ENDED


def test_with_no_scan_under_way_the_wait_gives_the_last_one(router):
    assert wait_with_replies(router, status(None, NEXT)) == NEXT


@pytest.mark.parametrize("before", [[], [status(OURS, FIRST)]])
@pytest.mark.parametrize("last", [None, FIRST])
def test_a_scan_that_the_daemon_has_forgotten_is_an_error_and_not_the_one_before(
    router, before, last
):
    with pytest.raises(CcbError, match="no longer knows of scan 2"):
        wait_with_replies(router, *before, status(None, last), [last] if last else [])


def test_an_interrupted_scan_command_stops_no_scan_but_its_own(site):
    site.start()
    command = site.spawn("scan", "--url", site.url, "--json", "scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    command.send_signal(signal.SIGSTOP)
    ours = site.client.stop()["last_scan"]
    other = site.client.start("+1h")["scan"]
    command.terminate()
    command.send_signal(signal.SIGCONT)
    assert json.loads(command.communicate(timeout=30)[0]) == ours
    assert site.client.get_status()["scan"] == other


def test_a_scan_command_that_cannot_stop_its_scan_says_that_it_may_go_on(site):
    site.start()
    command = site.spawn("scan", "--url", site.url, "scanLength=600")
    site.wait_state("Running")
    site.kill_daemon()
    wait_until(lambda: "The manager does not answer" in site.log.read_text())
    command.send_signal(signal.SIGINT)
    assert command.wait(30) == 1
    assert "it may go on if the manager restarts" in site.log.read_text()
