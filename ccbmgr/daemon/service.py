"""Runs the daemon from start to end: takes the lock, recovers, serves and shuts down."""

import asyncio
import contextlib
import functools
import ipaddress
import logging
from collections.abc import Callable
from pathlib import Path

from msgspec import to_builtins
from zmq.utils import z85

from ccbmgr.base.errors import CcbError, ConfigError, cause_of
from ccbmgr.base.optional_imports import import_extra
from ccbmgr.base.timers import sleep_to_next
from ccbmgr.base.times import Clock
from ccbmgr.control import keys
from ccbmgr.control.access import Access
from ccbmgr.control.protocol import Methods
from ccbmgr.control.server import ControlServer
from ccbmgr.daemon import systemd
from ccbmgr.daemon.advisory import Advisory
from ccbmgr.daemon.calls import Calls
from ccbmgr.daemon.config import Config, ControlConfig, YgorConfig
from ccbmgr.daemon.events import Outlets
from ccbmgr.daemon.live_config import LiveConfig
from ccbmgr.daemon.manager import Job, Manager
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.daemon.shutdown import shut_down
from ccbmgr.daemon.status import VERSION, message_status
from ccbmgr.health.messages import Message, Messages
from ccbmgr.link.interface import MakeServer
from ccbmgr.link.tcp_server import TcpServer
from ccbmgr.scan.states import IDLE
from ccbmgr.ygor.endpoints_file import Endpoints, read_endpoints
from ccbmgr.ygor.follower import Follower

log = logging.getLogger(__name__)

TICK_S = 0.5  # a multiple of the driver's period, so that the two share their wake-ups
STATUS_EVERY_S = 1.0
FAREWELL_S = 1.0  # lets clients that are waiting for a scan learn that a shutdown ended it


class TaskDied(Exception):
    """A background task ended on a bug. The daemon is down, for systemd to restart."""


class _ShutDown(Exception):
    """Raised inside the group of tasks, which is how to cancel them all."""


async def _cancel(running: set[asyncio.Task[None]]) -> None:
    """Repeat until they end. Before Python 3.13, a failing TaskGroup can swallow a cancel."""
    while running:
        for task in running:
            task.cancel()
        _, running = await asyncio.wait(running, timeout=TICK_S)


def load_access(control: ControlConfig) -> Access:
    networks = tuple(ipaddress.ip_network(entry) for entry in control.allow)
    if not control.secret_key:
        return Access(networks=networks)
    try:
        files = sorted(p for p in Path(control.client_keys).iterdir() if p.name.endswith(".key"))
    except OSError as error:
        raise ConfigError(f"cannot read {control.client_keys}: {cause_of(error)}") from None
    if not files:
        raise ConfigError(f"{control.client_keys} holds no .key file, so no client could get in")
    clients = frozenset(z85.decode(keys.read_public_key(path)) for path in files)
    return Access(keys.read_key_pair(Path(control.secret_key))[1], clients, networks)


def load_endpoints(ygor: YgorConfig) -> Endpoints | None:
    """Where the observatory's directory is, or None if the configuration does not use it."""
    if not (ygor.endpoints and (ygor.follow or ygor.publish)):
        return None
    import_extra("ccbmgr.ygor.messages", "ygor", "[ygor] in the configuration")
    return read_endpoints(Path(ygor.endpoints))


class Service:
    def __init__(
        self,
        config: Config,
        clock: Clock | None = None,
        make_server: MakeServer | None = None,
        path: Path | None = None,
    ) -> None:
        """`path` is the file that `config` came from, which a reload reads again."""
        self._config, self._path = config, path
        self._clock = clock or Clock()
        self._make_server = make_server or functools.partial(TcpServer, config.server, self._clock)
        self._stopping, self._hung_up = asyncio.Event(), asyncio.Event()
        self._manager: Manager | None = None
        self._status_due = False

    def stop(self) -> None:
        self._stopping.set()

    def hang_up(self) -> None:
        self._hung_up.set()

    async def run(self, on_ready: Callable[[str], None]) -> None:
        """Serve until `stop`, giving `on_ready` the address. A bad start raises CcbError."""
        log.info("Starting ccbmgr %s", VERSION)
        config, control = self._config, self._config.control
        access, endpoints = load_access(control), load_endpoints(config.ygor)
        messages = Messages(self._clock, self._announce)
        tasks = asyncio.TaskGroup()
        with contextlib.ExitStack() as parts:
            state_file = StateFile(Path(config.fits.data_dir), config.device, messages)
            parts.callback(state_file.close)
            server = ControlServer(control.requests, control.events, access, self._clock)
            parts.callback(server.close)
            observatory = publishing = follower = None
            if endpoints:
                from ccbmgr.daemon.observatory.startup import Observatory

                observatory = Observatory(config, endpoints, parts)
                if config.ygor.publish:
                    publishing = observatory.publishing(messages, self._clock)
                if config.ygor.follow:
                    follower = Follower(state_file.state.following)
            to_ygor = publishing.on_event if publishing else None
            outlets = Outlets(server.events_url, server.publish, to_ygor)
            manager = Manager(
                LiveConfig(config, self._path, messages),
                state_file,
                messages,
                outlets,
                follower,
                tasks,
                self._clock,
                self._make_server,
            )
            parts.callback(manager.server.close)
            parts.callback(manager.console.close)
            methods = Methods(Calls(manager, config.device), ["ccb", config.device])
            jobs: list[Job] = [functools.partial(server.serve, methods)]
            if observatory:
                jobs += observatory.jobs(manager, follower, publishing)
            manager.console.start()
            self._manager = manager
            parts.callback(setattr, self, "_manager", None)
            try:
                await self._serve(manager, server, jobs, tasks, on_ready)
            except* _ShutDown:
                log.info("Shut down")
            except* Exception as errors:
                cause: BaseException = errors
                while isinstance(cause, BaseExceptionGroup):
                    cause = cause.exceptions[0]
                log.critical("A task died, so the manager exits: %r", cause, exc_info=cause)
                raise TaskDied from cause

    async def _serve(
        self,
        manager: Manager,
        server: ControlServer,
        jobs: list[Job],
        tasks: asyncio.TaskGroup,
        on_ready: Callable[[str], None],
    ) -> None:
        device = self._config.device
        async with tasks:
            tasks.create_task(manager.state_file.run())
            tasks.create_task(manager.guard.keep_running(Advisory.HISTORY, manager.history.run))
            await manager.resume_after_restart()
            all_jobs: list[Job] = [
                *jobs,
                *manager.jobs(),
                functools.partial(self._keep_time, manager),
                functools.partial(self._reload_at_each_hangup, manager),
            ]
            running = {tasks.create_task(job()) for job in all_jobs}
            log.info(
                "%s takes calls on %s; events on %s", device, server.requests_url, server.events_url
            )
            on_ready(server.requests_url)
            systemd.notify("READY=1")
            try:
                await self._stopping.wait()
                systemd.notify("STOPPING=1")
                scanning = manager.machine.state not in IDLE
                await shut_down(manager)
                scan_has_ended = scanning and manager.machine.account is None
                await asyncio.sleep(FAREWELL_S if scan_has_ended else 0)
            finally:
                await _cancel(running)
            raise _ShutDown

    async def _reload_at_each_hangup(self, manager: Manager) -> None:
        while await self._hung_up.wait():
            self._hung_up.clear()
            with contextlib.suppress(CcbError):  # a message tells the operator
                await manager.reload("SIGHUP")

    async def _keep_time(self, manager: Manager) -> None:
        """The heartbeat of the main loop: deadlines, the periodic status, and the watchdog."""
        loop = asyncio.get_running_loop()
        watchdog_s = systemd.watchdog_period_s()
        step_s = min(TICK_S, watchdog_s)
        published_at = fed_at = 0.0
        while True:
            before = loop.time()
            await sleep_to_next(step_s)
            now = loop.time()
            # After a pause of the whole process, the sockets are read before anything is overdue.
            if now - before < step_s + 1:
                manager.tick()
            if now - published_at >= STATUS_EVERY_S - step_s / 2:
                published_at = now
                manager.publish_status()
            if now - fed_at >= watchdog_s - step_s / 2:
                fed_at = now
                status = f"STATUS={manager.machine.state}, {manager.messages.status}"
                systemd.notify("WATCHDOG=1", status)

    def _announce(self, message: Message, active: bool) -> None:
        if self._manager:
            self._manager.history.message_changed(message, active)
            with self._manager.guard.catching(Advisory.ALARMS):
                self._manager.alarms.message_changed(message, active)
            content = to_builtins(message_status(message))
            self._manager.publish("message", {**content, "active": active})
            # Soon, not now: the message may come from the middle of a change of state.
            if not self._status_due:
                self._status_due = True
                asyncio.get_running_loop().call_soon(self._publish_status)

    def _publish_status(self) -> None:
        self._status_due = False
        if self._manager:
            self._manager.publish_status()
