"""What the observatory's clients would see, asked for as they ask."""

import logging
import math
import threading

import pytest
import zmq

from ccbmgr.base.errors import ConfigError
from ccbmgr.daemon.config import load_config
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.messages import decode_service, decode_value
from tests.support.followed import FollowingRig
from tests.support.tools import wait_until
from tests.support.ygor import answering, ask, bare_socket

LOOK_UP = bytes.fromhex("a2010843434232365f3430aa010843434232365f3430b00101")
US = b"CCB26_40.CCB26_40:"


@pytest.fixture
def rig(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    with FollowingRig(tmp_path, "ygor.follow = false").running() as rig:
        rig.service = wait_until(lambda: listed(rig))
        yield rig


def listed(rig):
    service = decode_service(ask(rig.endpoints.request, LOOK_UP)[0])
    return service if service.snapshot else None


def kept(rig, name):
    _, *payloads = ask(rig.service.snapshot[0], US + name.encode())
    return decode_value(payloads[-1]) if payloads else None


def subscribe(socket, rig, name):
    """Returns once the subscription works, which takes some publication of that name."""
    socket.subscribe(US + name)
    wait_until(lambda: rig.client.prepare() and socket.poll(50))


def test_every_parameter_and_sampler_is_in_the_snapshot(rig):
    values = rig.client.set_param(source="3C48", tint=0.02, ports=[9, 10], scanLength=3)
    wait_until(lambda: kept(rig, "P:source") == "3C48")
    expected = values | {"scanLength": {"seconds": 3.0}, "state": "Ready"}
    assert {name: kept(rig, f"P:{name}") for name in expected} == expected
    assert wait_until(lambda: kept(rig, "S:monitor"))["supply_5v"] == pytest.approx(5, abs=0.25)
    rig.inject("saturated=10")
    wait_until(lambda: math.isnan((kept(rig, "S:quicklook") or {"power": [0, 0]})["power"][1]))
    look = kept(rig, "S:quicklook")
    assert look["ports"] == [9, 10]
    assert 1000 < look["power"][0] < 6000
    wait_until(lambda: kept(rig, "P:status") == rig.status()["status"] != "clear")
    keys = ask(rig.service.snapshot[0], b"LIST", b"CCB26_40", b"CCB26_40")
    assert {US + b"P:status", US + b"S:monitor", US + b"cout", b"END"} < set(keys)
    assert rig.status()["following"] is None


def test_each_state_of_a_scan_is_published(rig):
    with bare_socket(zmq.SUB, rig.service.publish[0]) as socket:
        subscribe(socket, rig, b"P:state")
        rig.scan()
        states = []
        while states[-2:] != ["Stopping", "Ready"]:
            states.append(decode_value(socket.recv_multipart()[1]))
    assert states[-5:] == ["Activating", "Committed", "Running", "Stopping", "Ready"]


def test_log_lines_of_any_thread_are_published_and_a_flood_is_counted(rig):
    log = logging.getLogger("ccbmgr.test")
    with bare_socket(zmq.SUB, rig.service.publish[0]) as socket:
        socket.subscribe(US + b"cerr")
        subscribe(socket, rig, b"P:state")
        threads = [
            threading.Thread(target=lambda: [log.warning("odd\x1b") for _ in range(500)])
            for _ in range(2)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        lines = dropped = 0
        while lines + dropped < 1000:
            _, text = socket.recv_multipart()
            lines += text.endswith(rb"WARNING odd\x1b")
            dropped += int(text[1:].split()[0]) if text.startswith(b"(") else 0
    assert lines >= 90


def test_we_register_again_when_the_directory_restarts(rig):
    with bare_socket(
        zmq.SUB, rig.endpoints.publisher, subscribe=b"YgorDirectory:SERVER_UP"
    ) as news:
        wait_until(lambda: rig.tell("restart-directory") or news.poll(2000))
    assert wait_until(lambda: listed(rig)) == rig.service
    rig.wait_cleared("ygor.directory")


def test_a_client_that_talks_nonsense_raises_a_notice(rig):
    ask(rig.service.snapshot[0], b"\xff", b"\xff")
    assert rig.wait_message("ygor.client")["level"] == "Notice"


@pytest.mark.parametrize("reply", [[], [b"\xff"]], ids=["silent", "nonsense"])
def test_a_bad_directory_raises_messages_and_holds_up_no_scan(tmp_path, make_rig, reply):
    with answering(lambda _: reply) as url, bare_socket(zmq.PUB) as news:
        (tmp_path / "e.conf").write_text(Endpoints(url, url, news.last_endpoint.decode()).as_text())
        rig = make_rig('ygor.endpoints = "e.conf"\nygor.timeout = 0.5')
        rig.check_next_scan()
        assert url in rig.wait_message("ygor.directory")["text"]
        assert url in rig.wait_message("ygor.contact")["text"]
        assert rig.status()["following"]["reachable"] is False


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ('address = "0.0.0.0"', "line 2: ygor.address is not on loopback, so it needs an allow"),
        ('address = "here"', "line 2: ygor.address: 'here' does not appear"),
        ('allow = ["all"]', "line 2: ygor.allow: 'all' does not appear"),
        ('receivers = "Rcvr26_40"', "line 2: ygor.receivers cannot be .* a list of names"),
    ],
)
def test_a_bad_ygor_section_is_refused(tmp_path, toml, cause):
    (tmp_path / "c.toml").write_text(f"[ygor]\n{toml}")
    with pytest.raises(ConfigError, match=cause):
        load_config(tmp_path / "c.toml")
