"""The HTTP server: static files, a stream of server-sent events, and /metrics."""

import asyncio
import collections
import contextlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from ccbmgr.base.errors import ConfigError, cause_of
from ccbmgr.control.client import Client
from ccbmgr.control.live_status import LiveStatus
from ccbmgr.web.metrics import DaemonCollector

STATIC = Path(__file__).parent / "static"
LOOKS_KEPT = 600  # a minute, which fills the charts of a page that has just opened
QUEUED_EVENTS = 200  # for each page; one that falls behind is cut off, and reconnects
HEARTBEAT_S = 1.0
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Page:
    """What the pages are shown. `relay` keeps it up to date."""

    def __init__(self, client: Client) -> None:
        self._mirror = LiveStatus(client)
        self._looks: collections.deque[dict[str, Any]] = collections.deque(maxlen=LOOKS_KEPT)
        self._queues: set[asyncio.Queue[bytes]] = set()
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(DaemonCollector(self._mirror))

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/", self._index)
        app.router.add_get("/state", self._state_now)
        app.router.add_get("/events", self._events)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_static("/static", STATIC)
        app.on_response_prepare.append(_add_headers)
        return app

    async def relay(self, stopping: asyncio.Event) -> None:
        sent, sent_at = None, 0.0
        with contextlib.closing(self._mirror):
            while not stopping.is_set():
                event = await asyncio.to_thread(self._mirror.follow)
                now = time.monotonic()
                if event and event.topic == "quicklook":
                    self._looks.append({**event.data, "heard": now})
                    self._broadcast("looks", [{**event.data, "age": 0}])
                if (state := self._state()) != sent or now - sent_at > HEARTBEAT_S:
                    sent, sent_at = state, now
                    self._broadcast("state", state)

    def _state(self) -> dict[str, Any]:
        return {
            name: getattr(self._mirror, name) for name in ("lost", "status", "sensors", "scans")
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

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _events(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        queue: asyncio.Queue[bytes] = asyncio.Queue(QUEUED_EVENTS)
        past = [{**look, "age": time.monotonic() - look["heard"]} for look in self._looks]
        queue.put_nowait(b"retry: 1000\n\n" + _frame("state", self._state()) + _frame("past", past))
        self._queues.add(queue)
        try:
            with contextlib.suppress(ConnectionError):
                while queue in self._queues:
                    await response.write(await queue.get())
        finally:
            self._queues.discard(queue)
        return response


def _frame(name: str, content: object) -> bytes:
    return f"event: {name}\ndata: {json.dumps(content)}\n\n".encode()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


async def serve(
    client: Client, host: str, port: int, stopping: asyncio.Event, on_ready: Callable[[str], None]
) -> None:
    """Serve until `stopping` is set. `on_ready` gets the page's address."""
    page = Page(client)
    runner = web.AppRunner(page.application(), access_log=None, shutdown_timeout=0.1)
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
