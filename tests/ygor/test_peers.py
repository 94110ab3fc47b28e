"""Our sockets, against bare ones that misbehave."""

import asyncio
import contextlib
import ipaddress
import itertools
import socket
import threading
import time

import pytest
import zmq

from ccbmgr.base.times import Clock
from ccbmgr.ygor.coordinator import Coordinator
from ccbmgr.ygor.directory import SERVER_UP, Directory
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.messages import Service, encode_parameter
from ccbmgr.ygor.publisher import Publisher
from ccbmgr.ygor.sockets import (
    FRAMES_PER_S,
    MAX_FRAME_BYTES,
    MAX_FRAMES,
    Reader,
    Throttle,
    connect,
    new_context,
)
from tests.support.tools import wait_until
from tests.support.ygor import KEY, answering, ask, bare_socket, field, listing, serving


@contextlib.contextmanager
def running(*jobs, close):
    """Runs coroutines in another thread. The test fails if one of them raises."""
    loop = asyncio.new_event_loop()

    async def run():
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)

    task = loop.create_task(run())
    thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        for part in close:
            part.close()
        loop.close()
    assert task.cancelled(), task.exception()


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


class Seen:
    def __init__(self):
        self.states, self.snapshots, self.problems = [], [], []
        self.heard, self.lost = self.states.append, self.problems.append

    def interrupted(self):
        pass

    def saw(self, values, _asked_at):
        self.snapshots.append(values)


def watch(stack, snapshot=None, directory=None, timeout_s=20):
    """Follow a coordinator, given what it or its directory replies. Returns its PUB socket too."""
    values = stack.enter_context(bare_socket(zmq.XPUB))
    found = listing(values.last_endpoint.decode(), stack.enter_context(answering(snapshot)))
    url = stack.enter_context(answering(directory or (lambda _: [found])))
    news = stack.enter_context(bare_socket(zmq.PUB)).last_endpoint.decode()
    client, seen = Directory(Endpoints(url, url, news), timeout_s), Seen()
    coordinator = Coordinator(client, seen, asyncio.Event(), Clock())
    stack.enter_context(running(client.listen(), coordinator.run(), close=[client, coordinator]))
    return seen, values


def subscribed(values):
    while values.recv() != b"\x01" + KEY + b"state":
        pass


@pytest.mark.parametrize(
    ("reply", "problem"),
    [
        ([], "gave no answer in 0.5 s"),
        ([b"\xff\xff"], "sent bytes that are no PBRequestService"),
        ([b""], "names no device"),
        ([b"x"] * (MAX_FRAMES + 50), "more than 128 frames"),
        ([b"x" * (MAX_FRAME_BYTES + 1)], "gave no answer"),
        ([listing("NOT FOUND!", "NOT FOUND!")], "does not list the coordinator"),
        ([field(20, b"ScanCoordinator") + field(21, b"ScanCoordinator")], "does not list"),
        ([listing("ipc://x", "ipc://y")], "lists the coordinator at 'ipc://x'"),
        ([listing("a", "b", b"Antenna")], "answered about 'Antenna.Antenna'"),
    ],
)
def test_a_directory_that_misbehaves_is_named(stack, reply, problem):
    seen, _ = watch(stack, directory=lambda _: reply, timeout_s=0.5)
    wait_until(lambda: any(problem in text for text in seen.problems))
    assert seen.problems[0].startswith("the directory at tcp://127.0.0.1:")


@pytest.mark.parametrize(
    ("reply_to", "problem"),
    [
        (lambda key: [], "gave no answer"),
        (lambda key: [b"E_NOKEY"], "gives no state"),
        (lambda key: [key, b"\xff"], "gives no state"),
        (lambda key: [b"other", b""], "answered b'other' when asked for state"),
        (serving({"state": "Dancing"}), "is in 'Dancing'"),
        (lambda key: [key, encode_parameter("x", time.time())], "keeps changing its values"),
    ],
)
def test_a_coordinator_that_misbehaves_is_named(stack, reply_to, problem):
    seen, _ = watch(stack, reply_to, timeout_s=0.5)
    wait_until(lambda: any(problem in text for text in seen.problems))
    assert seen.snapshots == []


def test_of_kept_values_the_last_counts(stack):
    kept = [encode_parameter("state", state) for state in ("Running", "Ready")]
    seen, _ = watch(stack, lambda key: [key, *kept])
    assert wait_until(lambda: seen.snapshots)[0]["state"] == "Ready"


def test_a_rep_socket_answers_a_whole_reading(stack):
    async def read(url):
        with new_context() as context, connect(context, zmq.DEALER, url) as socket:
            return await Reader(socket).ask([b"a", b"b", b"c"], 20)

    server = stack.enter_context(bare_socket(zmq.REP))
    url = server.last_endpoint.decode()
    echo = threading.Thread(target=lambda: [server.send(server.recv() * 2) for _ in range(3)])
    echo.start()
    assert asyncio.run(read(url)) == [[b"aa"], [b"bb"], [b"cc"]]
    echo.join()


@pytest.mark.parametrize("changes_at", range(1, 17))
def test_a_snapshot_is_never_of_two_moments(stack, changes_at):
    requests = itertools.count()

    def reply_to(key):
        label = "old" if next(requests) < changes_at else "new"
        return serving({"state": "Committed", "projectId": label, "scanId": label})(key)

    seen, _ = watch(stack, reply_to)
    wait_until(lambda: seen.snapshots and seen.snapshots[-1]["scanId"] == "new")
    assert all(values["projectId"] == values["scanId"] for values in seen.snapshots)


def test_a_publication_is_only_a_hint_and_its_whole_key_counts(stack):
    seen, values = watch(stack, serving({"state": "Ready", "source": "true"}))
    subscribed(values)
    values.send_multipart([KEY + b"stateOfMind", encode_parameter("state", "Aborting")])
    values.send_multipart([KEY + b"source", encode_parameter("source", "false")])
    values.send_multipart([KEY + b"state", encode_parameter("state", "Committed")])
    assert wait_until(lambda: seen.states) == ["Committed"]
    count = len(seen.snapshots)
    wait_until(lambda: len(seen.snapshots) > count)
    assert {(each["state"], each["source"]) for each in seen.snapshots} == {("Ready", "true")}


def test_after_too_large_a_publication_we_say_so_and_subscribe_again(stack):
    seen, values = watch(stack, serving({"state": "Ready"}))
    subscribed(values)
    values.send_multipart([KEY + b"state", b"x" * (MAX_FRAME_BYTES + 1)])
    assert "too large" in wait_until(lambda: seen.problems)[0]
    subscribed(values)
    values.send_multipart([KEY + b"state", encode_parameter("state", "Running")])
    assert wait_until(lambda: seen.states) == ["Running"]


def test_after_too_large_a_piece_of_news_we_subscribe_to_the_directory_again(stack):
    news = stack.enter_context(bare_socket(zmq.XPUB))
    client = Directory(Endpoints(*[news.last_endpoint.decode()] * 3), 20)
    stirred = client.news_of("A.B")
    stack.enter_context(running(client.listen(), close=[client]))
    for text in (b"x" * (MAX_FRAME_BYTES + 1), b"up"):
        assert not stirred.is_set()
        while news.recv() != b"\x01" + SERVER_UP:
            pass
        news.send_multipart([SERVER_UP, text])
    wait_until(stirred.is_set)


def test_a_flood_of_publications_is_read_at_a_bounded_rate(stack):
    seen, values = watch(stack, serving({"state": "Ready"}))
    subscribed(values)
    began = time.monotonic()
    for _ in range(900):
        values.send_multipart([KEY + b"state", b"\xff"])
    wait_until(lambda: len(seen.states) == 900)
    assert time.monotonic() - began > 1500 / FRAMES_PER_S  # a slow machine only adds to it
    assert seen.problems == []


def test_a_pace_holds_no_step_back_for_long(monkeypatch):
    """A reading that waited out a whole burst would miss its scan's tick."""
    naps = []

    async def nap(seconds):
        naps.append(seconds)

    async def hurry():
        throttle = Throttle(burst=50, per_s=25)
        while not naps:
            await throttle.step()

    monkeypatch.setattr(asyncio, "sleep", nap)
    asyncio.run(hurry())
    assert naps[0] <= 1 / 25


def test_a_refused_registration_is_reported_and_tried_again(stack):
    replies, entries, reports = [b"NO"], [], []

    def enter(request):
        entries.append(request)
        return [replies.pop() if replies else b"OK"]

    register = stack.enter_context(answering(enter))
    request = stack.enter_context(answering(lambda question: [question]))
    client = Directory(Endpoints(register, request, request), 20)
    service = Service("A.B", None, "h", ("p",), ("u",))
    stack.enter_context(running(client.keep_registered(service, reports.append), close=[client]))
    wait_until(lambda: len(reports) >= 2)
    assert reports[:2] == ["refused the registration with 'NO'", ""]
    assert entries[2].hex() == "a2010141aa010142b00101c2010168d2010175"


def start_publisher(stack, *allow, address="127.0.0.1"):
    troubles = []
    networks = list(map(ipaddress.ip_network, allow))
    publisher = Publisher("A.B", address, networks, troubles.append)
    publisher.publish("P:x", b"old")
    publisher.publish("P:x", b"new")
    publisher.publish("cout", b"text")
    stack.enter_context(running(publisher.serve(), close=[publisher]))
    return publisher, troubles


def test_the_snapshot_service_answers_as_ygors_clients_expect(stack):
    publisher, troubles = start_publisher(stack)
    for urls in (publisher.service.publish, publisher.service.snapshot):
        assert [url.partition(":")[0] for url in urls] == ["tcp", "ipc", "inproc"]
    tcp, ipc, _ = publisher.service.snapshot
    assert ask(tcp, b"A.B:P:x") == ask(ipc, b"A.B:P:x") == [b"A.B:P:x", b"new"]
    assert ask(tcp, b"A.B:P:") == [b"E_NOKEY"]
    assert ask(tcp, b"LIST", b"A", b"B") == [b"A.B:P:x", b"A.B:cout", b"END"]
    assert ask(tcp, b"LIST", b"A", b"C") == [b"END"]
    assert len(ask(tcp, b"ping")) == 1
    assert troubles == []


@pytest.mark.parametrize("frames", [[b""], [b"\xff:"], [b"ping", b"x"], [b"x"] * 500])
def test_nonsense_from_a_client_is_answered_and_reported(stack, frames):
    publisher, troubles = start_publisher(stack)
    assert ask(publisher.service.snapshot[0], *frames) == [b"E_NOKEY"]
    assert "not a key" in troubles[0]


def test_a_stalled_subscriber_is_reported_and_costs_another_nothing(stack):
    publisher, troubles = start_publisher(stack)
    url = publisher.service.publish[0]
    stalled = stack.enter_context(bare_socket(zmq.SUB, url, rcvhwm=1, rcvbuf=1024, subscribe=b""))
    reader = stack.enter_context(bare_socket(zmq.SUB, url, subscribe=b"A.B:P:x"))
    for subscriber, name in ((stalled, "cout"), (reader, "P:x")):
        wait_until(lambda: publisher.publish(name, b"") or subscriber.poll(10))  # noqa: B023
    while reader.poll(100):
        reader.recv_multipart()
    for number in range(2000):
        payload = b"%20000d" % number
        publisher.publish("P:x", payload)
        assert reader.recv_multipart() == [b"A.B:P:x", payload]
    assert "does not keep up" in troubles[0]


def greeting(url, source):
    """What a TCP client at `source` is first sent: nothing, if it is turned away."""
    port = int(url.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), 20, (source, 0)) as client:
        try:
            return client.recv(1)
        except ConnectionResetError:
            return b""


@pytest.mark.parametrize("allow", [["127.0.0.2"], ["127.0.0.2/31", "2001:db8::/32"]])
@pytest.mark.parametrize("address", ["127.0.0.1", "::ffff:127.0.0.1"])
def test_only_listed_addresses_are_served(stack, allow, address):
    if ":" in address:
        try:
            socket.socket(socket.AF_INET6).close()
        except OSError:
            pytest.skip("this host has no IPv6")
    publisher, _ = start_publisher(stack, *allow, address=address)
    for url in (publisher.service.publish[0], publisher.service.snapshot[0]):
        assert (greeting(url, "127.0.0.1"), greeting(url, "127.0.0.2")) == (b"", b"\xff")
    port = url.rpartition(":")[2]
    assert ask(f"tcp://127.0.0.2:0;127.0.0.1:{port}", b"A.B:cout")[1] == b"text"


def test_a_list_with_no_address_of_the_sockets_family_admits_nobody(stack):
    publisher, _ = start_publisher(stack, "2001:db8::/32")
    assert greeting(publisher.service.snapshot[0], "127.0.0.1") == b""


# The bytes are those of ZeroMQ's RFC 13 (ZMTP 1.0) and RFC 15 (ZMTP 2.0), for a REQ with no name.
@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x01\x00" + b"\x01\x01" + b"\x09\x00A.B:cout",
        b"\xff\0\0\0\0\0\0\0\x01\x7f\x01\x03\0\0" + b"\x01\x00" + b"\x00\x08A.B:cout",
    ],
    ids=["1.0", "2.0"],
)
def test_a_listed_client_may_speak_an_old_zmtp(stack, request_bytes):
    publisher, _ = start_publisher(stack, "127.0.0.1")
    port = int(publisher.service.snapshot[0].rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), 20) as client:
        client.sendall(request_bytes)
        reply = b""
        while not reply.endswith(b"text"):
            reply += (more := client.recv(100))
            assert more, "the connection was closed"


def keep_registered(stack, listed_url):
    """Register A.B with a directory that lists it at `listed_url`. Returns what comes of it."""
    registrations, problems = [], []
    register = stack.enter_context(answering(lambda r: registrations.append(r) or [b"OK"]))
    urls = field(1, listed_url.encode()) + field(2, listed_url.encode())
    request = stack.enter_context(answering(lambda _: [urls + field(20, b"A") + field(21, b"B")]))
    directory = Directory(Endpoints(register, request, request), 20)
    ours = Service("A.B", None, "127.0.0.1", ("tcp://127.0.0.1:1",), ("tcp://127.0.0.1:2",))
    job = directory.keep_registered(ours, problems.append)
    stack.enter_context(running(job, close=[directory]))
    wait_until(lambda: problems)
    return registrations, problems[0]


def test_the_entry_of_another_living_manager_is_left_alone(stack):
    other = stack.enter_context(answering(lambda key: [key, encode_parameter("state", "Ready")]))
    registrations, problem = keep_registered(stack, other)
    assert registrations == []
    assert f"already lists A.B at {other}, where another manager is alive" in problem


@pytest.mark.parametrize("reply", [None, [b"E_NOKEY"]], ids=["dead", "another device"])
def test_a_stale_entry_is_overwritten(stack, reply):
    registrations, problem = keep_registered(stack, stack.enter_context(answering(lambda _: reply)))
    assert (len(registrations), problem) == (2, "")


def test_a_loopback_address_is_not_registered_with_another_host(stack, monkeypatch):
    monkeypatch.setattr("ccbmgr.ygor.directory.is_on_this_host", lambda _: False)
    registrations, problem = keep_registered(stack, "NOT FOUND!")
    assert registrations == []
    assert "is on another host, so our loopback address 127.0.0.1 is not registered" in problem
