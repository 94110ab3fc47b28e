"""The Python client of the daemon. It imports nothing heavier than pyzmq, so it starts quickly."""

import json
import math
import os
import re
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import zmq

from ccbmgr.base.errors import CcbError, ConfigError
from ccbmgr.base.times import from_iso
from ccbmgr.control import keys, sockets
from ccbmgr.control.caller import own_claim
from ccbmgr.control.endpoints import (
    DEFAULT_REQUESTS,
    ENDPOINT,
    host_of,
    is_local,
    is_on_this_host,
    reachable,
)
from ccbmgr.control.subscription import Subscription

CONNECT_TIMEOUT_S = 2.0
CALL_TIMEOUT_S = 5.0
SLOW_CALL_TIMEOUT_S = 60.0
CONNECTION_CHECK_MS = 50  # ZeroMQ waits at least twice this long before it connects again
RESTART_MARGIN_S = 60.0  # how long after a scan's planned end we wait for a daemon to come back
# These calls wait for the CCB server or the disk.
_SLOW_CALLS = ("on", "standby", "prepare", "reload", "start", "stop", "abort", "get_report")

Json = dict[str, Any]


class CallRefused(CcbError):
    """The daemon refused a call, and changed nothing. `kind` is the name of the error's class."""

    def __init__(self, kind: str, text: str) -> None:
        super().__init__(text)
        self.kind = kind

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, str(self)), vars(self)


class NoReply(CcbError):
    """The daemon did not answer. If `sent` is true, it may still have carried out the call."""

    def __init__(self, text: str, sent: bool) -> None:
        super().__init__(text)
        self.sent = sent

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.sent), vars(self)


class Client:
    """Sends calls to one daemon. Give each thread its own; a forked child may use its parent's.

    A call that is not answered raises NoReply. It is never sent again, and the client stays usable.
    The default `timeout` is 5 s, or 60 s for a call that waits for the CCB server or the disk.
    `key` is this client's `.key_secret` file, and `server_key` is the daemon's `.key` file.
    With no `url`, the three default to CCBMGR_URL, CCBMGR_KEY and CCBMGR_SERVER_KEY.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        timeout: float | None = None,
        key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        if url is None:
            url = os.environ.get("CCBMGR_URL") or DEFAULT_REQUESTS
            key = key or os.environ.get("CCBMGR_KEY")
            server_key = server_key or os.environ.get("CCBMGR_SERVER_KEY")
        if not re.fullmatch(ENDPOINT, url) or "*" in url:
            raise ConfigError(f"{url!r} is not an address; an example is {DEFAULT_REQUESTS}")
        if bool(key) != bool(server_key):
            raise ConfigError(
                "give both keys, or neither: the client's secret and the server's public"
            )
        self.url = url
        self.timeout = timeout
        self._key_pair = keys.read_key_pair(Path(key)) if key else None
        self._server_key = keys.read_public_key(Path(server_key)) if server_key else None
        self._socket: zmq.Socket[bytes] | None = None
        self._pid, self._claim = os.getpid(), own_claim()
        self._scan: Json | None = None  # the scan under way in the latest status
        self._scan_ends_at = 0.0  # its planned end, on the monotonic clock

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __copy__(self) -> Self:
        """A client with the same address and keys, but its own socket, for another thread."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _socket=None)
        return other

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def call(self, proc: str, /, *args: object, **kwargs: object) -> Any:
        """Make any call by its name."""
        timeout = self.timeout or (SLOW_CALL_TIMEOUT_S if proc in _SLOW_CALLS else CALL_TIMEOUT_S)
        return self._call(proc, args, kwargs, timeout)

    def list_methods(self) -> dict[str, str]:
        """The name and the help of every call."""
        return dict(self.call("list_methods"))

    def get_status(self) -> Json:
        return self._status("get_status")

    def set_param(self, *, next: Any = False, **values: object) -> Json:
        """Set parameters, and return the values of all. If one value is illegal, none is set.

        During a scan the call is refused, unless `next` is true. Then the values are checked at
        once and applied when the scan ends, and the result shows the parameters as they will be.
        """
        return dict(self.call("set_param", **values, **_given(next=next)))

    def get_param(self, name: str | None = None) -> Any:
        """The value of one parameter or, with no name, a dict of all."""
        return self.call("get_param", name)

    def help_param(self, name: str | None = None) -> Any:
        """The meaning and legal values of one parameter or, with no name, a dict of all."""
        return self.call("help_param", name)

    def configure(
        self, text: str, origin: str = "the configuration", *, next: bool = False
    ) -> Json:
        """Like `set_param`, from the text of an observer's file. Errors call the file `origin`."""
        return dict(self.call("configure", text, origin, **_given(next=next)))

    def withdraw(self) -> Json:
        """Cancel every change that is waiting for the end of the scan."""
        return self._status("withdraw")

    def on(self) -> Json:
        """Connect to the CCB server and go to Ready."""
        return self._status("on")

    def off(self) -> Json:
        """Disconnect from the CCB server, and stay disconnected."""
        return self._status("off")

    def standby(self, *, next: bool = False) -> Json:
        """Stop integrating. With `next`, a scan that is under way is finished first."""
        return self._status("standby", **_given(next=next))

    def prepare(self) -> Json:
        """Reread the cabling, and load the set-up into the CCB server."""
        return self._status("prepare")

    def reload(self) -> Json:
        """Have the daemon read its configuration file again, and return what changed."""
        return dict(self.call("reload"))

    def earliest_start(self) -> list[int]:
        """The first time that `start` would accept, as [Y, M, D, h, m, s, 0] in UTC."""
        return list(self.call("earliest_start")[1])

    def start(
        self,
        starttime: datetime | str | list[int] | None = None,
        parameters: Mapping[str, object] | None = None,
        *,
        once: bool = False,
    ) -> Json:
        """Arm a scan, and return once it is Committed. A datetime with no zone is UTC.

        `parameters` stay set for later scans, unless `once` is true or the scan is refused.
        """
        if not (parameters or once):
            return self._status("start", starttime)
        return self._status("start", starttime, dict(parameters or {}), once)

    def stop(self) -> Json:
        """End the scan after the integrations under way arrive, and wait until its file closes."""
        return self._status("stop")

    def abort(self) -> Json:
        """End the scan at once, keeping the data received, and wait until its file closes."""
        return self._status("abort")

    def ack(self, *ids: str) -> list[Json]:
        """Acknowledge the alarms with these message ids, or all, and return them."""
        return list(self.call("ack", ids or None))

    def shelve(self, *ids: str, duration: float | str) -> list[Json]:
        """Keep these message ids from raising alarms for some seconds, or a time such as "8h"."""
        return list(self.call("shelve", ids, duration))

    def get_sensors(self) -> dict[str, Json]:
        return dict(self.call("get_sensors"))

    def get_scans(self) -> list[Json]:
        """The latest scans that have ended, oldest first."""
        return list(self.call("get_scans"))

    def get_report(
        self,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        project: str | None = None,
    ) -> Json:
        """The scans and messages of a period, by default the last 24 hours.

        A time is a datetime, or text such as `8h`, `18:00` or an ISO date.
        """
        return dict(self.call("get_report", **_given(since=since, until=until, project=project)))

    def get_console(self) -> Json:
        return dict(self.call("get_console"))

    def poll_status(self) -> Json | None:
        """Like `get_status`, but returns None if the daemon stops responding during a scan.

        A scan can go on after a restart of the daemon, so it is worth asking again. If this client
        has seen no scan under way, or it is 60 s past the scan's planned end, this raises NoReply.
        """
        if self._scan is None:
            return self.get_status()
        # Keep the time-out short: a call that reached a dying daemon will never be answered.
        timeout = min(self.timeout or CALL_TIMEOUT_S, CONNECT_TIMEOUT_S)
        try:
            return self._remember_scan(self._call("get_status", (), {}, timeout))
        except NoReply:
            if time.monotonic() < self._scan_ends_at + RESTART_MARGIN_S:
                return None
            self._scan = None
            raise

    def wait_for_scan(self, timeout: float | None = None) -> Json | None:
        """Wait for the scan under way to end, and return it. Between scans, return the last one.

        This waits through a restart of the daemon, as `poll_status` does. It raises TimeoutError
        after `timeout` seconds, or CcbError if the daemon comes back with no record of the scan.
        """
        deadline = None if timeout is None else time.monotonic() + timeout
        last_seen = self._scan
        status = self.poll_status()
        ours = _scan_to_wait_for(status, last_seen)
        if ours is None:
            return None

        def pause(status: Json | None) -> None:
            if deadline is not None and time.monotonic() > deadline:
                doing = f"still {status['state']}" if status else "not answering"
                raise TimeoutError(f"the manager is {doing} after {timeout:g} s")
            time.sleep(0.02)

        return wait_for_end(self, ours, status, pause)

    def subscribe(self, *topics: str) -> Subscription:
        """Subscribe to the events of `topics`, or to all events if none is given."""
        url = reachable(self.get_status()["events"], host_of(self.url))
        if is_local(url) and not is_on_this_host(self.url):
            raise ConfigError(
                f"the manager at {self.url} publishes its events on {url}, which only its own "
                "host can reach; change control.events in its configuration"
            )
        return Subscription(lambda: self._new_socket(zmq.SUB, url), url, topics or ("",))

    def _status(self, proc: str, *args: object, **kwargs: object) -> Json:
        return self._remember_scan(self.call(proc, *args, **kwargs))

    def _remember_scan(self, status: Json) -> Json:
        """Note the scan under way and when it should end, for `poll_status`."""
        self._scan = status.get("scan")
        if scan := self._scan:
            # Count from the rows where possible, since the two hosts' clocks may differ.
            done = scan["rows"] + scan["missing"]
            to_start_s = 0 if done else max(0, from_iso(scan["start"]) - time.time())
            to_run_s = (scan["expected"] - done) * scan["tint"]
            self._scan_ends_at = time.monotonic() + to_start_s + to_run_s
        return status

    def _call(self, proc: str, args: object, kwargs: object, timeout: float) -> Any:
        request = {"name": "ccb", "proc": proc, "args": args, "kwargs": kwargs}
        raw = self._exchange(proc, _encode(request), timeout)
        try:
            reply = json.loads(raw)
        except ValueError:
            raise NoReply(f"what answers at {self.url} is not a CCB manager", sent=True) from None
        if isinstance(reply, dict) and "EXCEPTION" in reply:
            raise CallRefused(*reply["EXCEPTION"][:2])
        return reply

    def _exchange(self, proc: str, request: bytes, timeout: float) -> bytes:
        """Send a request and return its reply.

        The socket is reused only if that succeeds. Otherwise a late reply could be mistaken for the
        answer to the next call.
        """
        socket = self._take_socket()
        try:
            self._send(socket, request, timeout)
            self._wait_for_reply(socket, proc, timeout)
            reply = socket.recv_multipart()[-1]
        except BaseException:
            socket.close()
            raise
        self._socket = socket
        return reply

    def _take_socket(self) -> zmq.Socket[bytes]:
        """The socket of the last call if it is still usable, or else a new one."""
        if self._pid != os.getpid():  # the threads behind a socket do not survive a fork
            self._socket, self._pid, self._claim = None, os.getpid(), own_claim()
        if self._socket is not None and not self._socket.poll(0, zmq.POLLOUT):
            self.close()  # after one failed handshake, ZeroMQ would never connect it again
        socket, self._socket = self._socket, None
        return socket or sockets.connect(self._new_socket(zmq.DEALER, self.url), self.url)

    def _send(self, socket: zmq.Socket[bytes], request: bytes, timeout: float) -> None:
        # The send has its own time-out, since a connection can be lost between a poll and a send.
        socket.sndtimeo = int(1000 * min(timeout, CONNECT_TIMEOUT_S))
        try:
            socket.send_multipart([self._claim, b"", request])
        except zmq.Again:
            raise NoReply(
                f"no manager answers at {self.url}: it is not running, or it does not admit "
                "this client's address or key",
                sent=False,
            ) from None

    def _wait_for_reply(self, socket: zmq.Socket[bytes], proc: str, timeout: float) -> None:
        """Give up early if the connection breaks, since a restarted daemon will never answer."""
        when = f"within {timeout:g} s"
        for _ in range(math.ceil(1000 * timeout / CONNECTION_CHECK_MS)):
            if socket.poll(CONNECTION_CHECK_MS):
                return
            if not socket.poll(0, zmq.POLLIN | zmq.POLLOUT):
                when = "before its connection closed"
                break
        raise NoReply(
            f"the manager at {self.url} did not answer {proc} {when}; "
            "look at its status before you try again",
            sent=True,
        )

    def _new_socket(self, kind: int, url: str) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger = 0
        sockets.prepare(socket, url)
        socket.connect_timeout = int(1000 * CONNECT_TIMEOUT_S)  # or TCP backs off for minutes
        socket.immediate = kind == zmq.DEALER  # never queue a call for a daemon that comes later
        if self._key_pair and self._server_key:
            socket.curve_publickey, socket.curve_secretkey = self._key_pair
            socket.curve_serverkey = self._server_key
        return socket


def _scan_to_wait_for(status: Json | None, last_seen: Json | None) -> Json | None:
    """The scan under way, or else the latest one that either the daemon or this client knows."""
    if status is None:
        return last_seen
    # If the daemon has lost the scan that we last saw, its own last scan is an older one.
    known = [scan for scan in (status["last_scan"], last_seen) if scan]
    return status["scan"] or max(known, key=lambda scan: scan["start"], default=None)


def is_same_scan(scan: Json | None, ours: Json) -> bool:
    """Scan numbers can be reused, so a scan is identified by its number and its start."""
    return scan is not None and (scan["number"], scan["start"]) == (ours["number"], ours["start"])


def wait_for_end(
    client: Client, ours: Json, status: Json | None, pause: Callable[[Json | None], None]
) -> Json:
    """Poll until a scan has ended, and return its final record.

    Between polls, `pause` is called with the latest status, or None if the daemon does not answer.
    """
    while status is None or is_same_scan(status["scan"], ours):
        pause(status)
        status = client.poll_status()
    last: Json | None = status["last_scan"]
    if last and is_same_scan(last, ours):
        return last
    for ended in reversed(client.get_scans()):
        if is_same_scan(ended, ours):
            return ended
    raise CcbError(
        f"the manager no longer knows of scan {ours['number']}; any data are in {ours['path']}"
    )


def _given(**options: object) -> dict[str, object]:
    """The options that are in use. The rest are not sent, since an older daemon refuses them."""
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def _encode(request: Mapping[str, object]) -> bytes:
    """Python keeps an argument's undecodable bytes as surrogates, which JSON does not allow.

    Each is sent as U+FFFD, so that the daemon can name the value that it refuses.
    """
    text = json.dumps(request, default=_as_json, ensure_ascii=False)
    return re.sub(r"[\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", text).encode()


def _as_json(value: Any) -> Any:
    """Convert what `json` cannot: a datetime, a range or set, and numpy's numbers and arrays."""
    if isinstance(value, datetime):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range | set | frozenset):
        return list(value)
    raise TypeError(f"{type(value).__name__} cannot be sent to the manager")
