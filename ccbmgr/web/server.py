"""The HTTP server behind `ccbmgr web`. Every route only reads.

/          the page, whose other files are under /static
/state     the daemon's status, sensors and latest scans, as JSON
/events    the same and the quick looks, as a stream of server-sent events
/report    the report as JSON; the query may give `since`, `until` and `project`
/metrics   Prometheus metrics
"""

import asyncio
import collections
import contextlib
import copy
import json
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ccbmgr.base.errors import CcbError, ConfigError, cause_of
from ccbmgr.base.text import name_ports
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import short_name
from ccbmgr.control import phrases
from ccbmgr.control.client import CallRefused, Client
from ccbmgr.control.live_status import LiveStatus
from ccbmgr.control.status import Status
from ccbmgr.history.record import ScanRecord
from ccbmgr.web.metrics import DaemonCollector

STATIC = Path(__file__).parent / "static"
LOOKS_KEPT = 600  # a minute of quick looks, to fill the charts of a page that has just opened
QUEUED_EVENTS = 200  # for each page; a page that falls further behind is cut off, and reconnects
HEARTBEAT_S = 1.0  # the state is sent at least this often, so that a page can tell we are alive
MAX_WAITING_REPORTS = 8  # the daemon is asked for one at a time
REPORT_QUERY = ("since", "until", "project")
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Page:
    """The routes, and the copy of the daemon's state that `relay` keeps up to date for them."""

    def __init__(self, client: Client) -> None:
        # Reports have their own client and thread, so that a slow one never freezes the live view.
        self._report_client, self._report_worker = copy.copy(client), Worker("report")
        self._report_client.timeout = None
        self._waiting_reports = 0
        self._live = LiveStatus(client)
        self._looks: collections.deque[dict[str, Any]] = collections.deque(maxlen=LOOKS_KEPT)
        self._queues: set[asyncio.Queue[bytes]] = set()

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/", self._index)
        app.router.add_get("/state", self._state_now)
        app.router.add_get("/events", self._events)
        app.router.add_get("/report", self._report)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_static("/static", STATIC)
        app.on_response_prepare.append(_add_headers)
        return app

    async def relay(self, stopping: asyncio.Event) -> None:
        """Pass the daemon's events on to every open page, until `stopping` is set."""
        sent, sent_at = None, 0.0
        with contextlib.closing(self._live):
            while not stopping.is_set():
                event = await asyncio.to_thread(self._live.follow)
                now = time.monotonic()
                if event and event.topic == "quicklook":
                    self._looks.append({**event.data, "heard": now})
                    self._broadcast("looks", [{**event.data, "age": 0}])
                if (state := self._state()) != sent or now - sent_at > HEARTBEAT_S:
                    sent, sent_at = state, now
                    self._broadcast("state", state)

    def _state(self) -> dict[str, Any]:
        live = self._live
        return {
            "lost": live.lost,
            "status": live.status_json,
            "sensors": live.sensors,
            "scans": live.scans_json,
            "phrases": live.status and _phrases(live.status, live.scans),
        }

    def _broadcast(self, name: str, content: object) -> None:
        frame = _frame(name, content)
        for queue in list(self._queues):
            try:
                queue.put_nowait(frame)
            except asyncio.QueueFull:
                self._queues.discard(queue)

    async def _index(self, _: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    async def _state_now(self, _: web.Request) -> web.Response:
        return web.json_response(self._state())

    async def _report(self, request: web.Request) -> web.Response:
        """A failure is `{"error": text}`, with 400 for a bad query and 503 for anything else."""
        if self._waiting_reports >= MAX_WAITING_REPORTS:
            return web.json_response({"error": "too many reports are waiting"}, status=503)
        since, until, project = (request.query.get(key) or None for key in REPORT_QUERY)
        self._waiting_reports += 1
        try:
            get_report = self._report_client.get_report
            report = await self._report_worker.run(get_report, since, until, project)
        except CcbError as error:
            bad_query = isinstance(error, CallRefused) and error.kind == "RequestError"
            return web.json_response({"error": str(error)}, status=400 if bad_query else 503)
        finally:
            self._waiting_reports -= 1
        return web.json_response(report)

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(DaemonCollector(self._live))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _events(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        queue: asyncio.Queue[bytes] = asyncio.Queue(QUEUED_EVENTS)
        past = [{**look, "age": time.monotonic() - look["heard"]} for look in self._looks]
        queue.put_nowait(b"retry: 1000\n\n" + _frame("state", self._state()) + _frame("past", past))
        self._queues.add(queue)
        try:
            with contextlib.suppress(ConnectionError):  # the tab was closed
                await response.prepare(request)
                while queue in self._queues:
                    await response.write(await queue.get())
        finally:
            self._queues.discard(queue)
        return response


def _phrases(status: Status, scans: list[ScanRecord]) -> dict[str, Any]:
    """The sentences that `ccbmgr status` prints, so that the page words things the same way."""
    setup, following, scan = status.setup, status.following, status.scan
    return {
        "alarm_count": phrases.alarm_count(status),
        "alarms": [phrases.alarm(alarm) for alarm in status.alarms or []],
        "cautions": phrases.cautions(status),
        "following": following and phrases.following(following),
        "setup": setup and f"{phrases.setup(setup)}; {name_ports(setup.ports)}",
        "reminders": phrases.reminders(status),
        "messages": {message.id: short_name(message.id) for message in status.messages},
        "scan_troubles": scan.describe_troubles() if scan else [],
        "last_ending": status.last_scan and phrases.ending(status.last_scan),
        "endings": [phrases.ending(ended) for ended in scans],
        "ended_troubles": [ended.describe_troubles() for ended in scans],
    }


def _frame(name: str, content: object) -> bytes:
    return f"event: {name}\ndata: {json.dumps(content)}\n\n".encode()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def serve(client: Client, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or SIGTERM. `on_ready` is called with the page's address."""
    asyncio.run(_serve(client, host, port, on_ready))


async def _serve(client: Client, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    page = Page(client)
    # Cancelling handlers means that the daemon is not asked for a report that nobody waits for.
    runner = web.AppRunner(
        page.application(), access_log=None, shutdown_timeout=0.1, handler_cancellation=True
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError) as error:
            raise ConfigError(f"cannot serve on {host} port {port}: {cause_of(error)}") from None
        on_ready(f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/")
        await page.relay(stopping)
    finally:
        await runner.cleanup()
