"""The request socket, with bare pyzmq and with whatever a client might send."""

import asyncio
import json

import psutil
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from ccbmgr.base.errors import RequestError
from ccbmgr.base.times import Clock
from ccbmgr.control.access import Access
from ccbmgr.control.protocol import MAX_REQUEST_BYTES, parse_request
from ccbmgr.control.server import ControlServer
from ccbmgr.scan.parameters import FIELDS
from tests.support.rig import Rig
from tests.support.tools import wait_until

OUR_ERRORS = {"RequestError", "ParameterError", "ConfigError", "StateError"}
STATUS = b'{"name": "ccb", "proc": "get_status", "args": [], "kwargs": {}}'


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("daemon")) as rig:
        yield rig


def connect(daemon, kind):
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvtimeo = 0, 20_000
    socket.connect(daemon.url)
    return socket


@pytest.fixture(scope="module")
def ask(daemon):
    def ask(*frames):
        socket.send_multipart(frames)
        reply = socket.recv_json()
        socket.send(STATUS)
        assert socket.recv_json()["device"] == "CCB26_40"
        return reply

    with connect(daemon, zmq.REQ) as socket:
        yield ask


def request(proc, *args, name="ccb", **kwargs):
    return json.dumps({"name": name, "proc": proc, "args": args, "kwargs": kwargs}).encode()


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([b""], "a request reads"),
        ([b"\xff\xfe"], "a request reads"),
        ([b"[]"], "Expected `object`"),
        ([b'{"name": "ccb"}'], "missing required field `proc`"),
        ([b'{"name": "ccb", "proc": "x", "args": ' + b"[" * 100_000], "a request reads"),
        ([b'{"name": "ccb", "proc": "start", "arg": [1]}'], "unknown field `arg`"),
        ([STATUS, STATUS], "one frame, not 2"),
        ([STATUS] * 5000, "over 32 in all"),
        ([STATUS + b" " * MAX_REQUEST_BYTES], f"the limit is {MAX_REQUEST_BYTES}"),
        ([request("get_status", name="dcr")], "name must be ccb or CCB26_40"),
        ([request("get_stats")], "did you mean get_status"),
        ([request("__init__")], "there is no call"),
        ([request("_set")], "there is no call"),
        ([request("stop", 1)], "the call is stop()"),
        ([request("set_param", 1)], "the call is set_param(next=False, **values)"),
        ([request("standby", "yes")], "next must be true or false, not 'yes'"),
        ([request("configure", 5)], "text must be text"),
        ([request("get_param", ["tint"])], "name must be text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_one_clear_error(ask, frames, cause):
    kind, text, traceback = ask(*frames)["EXCEPTION"]
    assert (kind, traceback) == ("RequestError", [])
    assert cause in text


def test_the_device_s_name_is_as_good_as_ccb(ask):
    assert ask(request("get_param", "tint", name="CCB26_40")) > 0


@pytest.mark.parametrize("envelope", [[], [b""], [b"call 7", b""]])
def test_a_dealer_gets_its_envelope_back(daemon, envelope):
    with connect(daemon, zmq.DEALER) as socket:
        socket.send_multipart([*envelope, STATUS])
        *returned, reply = socket.recv_multipart()
    assert (returned, json.loads(reply)["state"]) == (envelope, "Ready")


def test_a_request_far_past_the_limit_costs_only_its_connection(daemon, ask):
    with (
        connect(daemon, zmq.REQ) as socket,
        socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as cut,
    ):
        socket.send(bytes(9 * MAX_REQUEST_BYTES))
        assert cut.poll(20_000)
        socket.disable_monitor()
    assert ask(STATUS)["state"] == "Ready"


def test_a_bug_in_a_call_is_logged_and_no_traceback_is_sent(ask, monkeypatch, caplog):
    monkeypatch.setattr("ccbmgr.daemon.calls.as_list", lambda _: {}["secret"])
    kind, text, traceback = ask(request("earliest_start"))["EXCEPTION"]
    assert (kind, traceback, "secret" in text) == ("InternalError", [], False)
    assert "KeyError: 'secret'" in caplog.text


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters())
JSON = st.recursive(
    SCALARS, lambda x: st.lists(x, max_size=7) | st.dictionaries(st.text(), x), max_leaves=8
)
PROCS = st.sampled_from(["set_param", "get_param", "help_param", "configure", "start"])
NAMES = st.sampled_from([*FIELDS, "self", "name", "text", "origin"])
CALLS = st.fixed_dictionaries(
    {
        "name": st.just("ccb"),
        "proc": st.just("set_param") | PROCS,
        "args": st.just([]) | st.lists(JSON, max_size=2),
        "kwargs": st.dictionaries(NAMES, SCALARS | JSON, min_size=1, max_size=2) | st.just({}),
    }
)


@settings(max_examples=400)
@given((CALLS | JSON).map(lambda content: json.dumps(content).encode()) | st.binary())
def test_anything_gets_a_result_or_one_of_our_errors(daemon, ask, frame):
    reply = ask(frame)
    daemon.client.abort()
    if isinstance(reply, dict) and "EXCEPTION" in reply:
        assert reply["EXCEPTION"][0] in OUR_ERRORS | {"DiskError"}, reply


@given(
    st.binary() | st.integers(0, len(STATUS)).map(lambda at: STATUS[:at] + b"\xc3" + STATUS[at:])
)
def test_the_parser_raises_only_its_own_error(frame):
    with pytest.raises(RequestError):
        parse_request([frame])


def test_the_queue_of_a_stalled_subscriber_is_bounded_and_does_not_hold_up_closing():
    async def scenario():
        server = ControlServer("tcp://127.0.0.1:*", "tcp://127.0.0.1:*", Access(), Clock())
        with zmq.Context.instance().socket(zmq.SUB) as stalled:
            stalled.rcvhwm = 1
            stalled.subscribe("")
            stalled.connect(server.events_url)
            wait_until(lambda: server.publish("status", {}) or stalled.poll(0))
            before = psutil.Process().memory_info().rss
            for _ in range(20_000):
                server.publish("status", {"padding": "x" * 10_000})
            growth = psutil.Process().memory_info().rss - before
            server.close()
        return growth

    assert asyncio.run(scenario()) < 30e6  # of the 200 MB that were published
