"""Starts what `[ygor]` asks for. The daemon loads protobuf only through this module."""

import asyncio
import functools
import ipaddress
from contextlib import ExitStack, closing

from ccbmgr.base.times import Clock
from ccbmgr.daemon.advisory import Advisory
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.manager import Job, Manager
from ccbmgr.daemon.observatory.following import Following
from ccbmgr.daemon.observatory.publishing import Publishing
from ccbmgr.health.messages import Messages
from ccbmgr.ygor.coordinator import Coordinator
from ccbmgr.ygor.directory import Directory
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.follower import Follower


class Observatory:
    """Opens its sockets as they are needed. `parts` will close them."""

    def __init__(self, config: Config, endpoints: Endpoints, parts: ExitStack) -> None:
        self._ygor, self._device, self._parts = config.ygor, config.device, parts
        self._directory = parts.enter_context(closing(Directory(endpoints, config.ygor.timeout)))

    def publishing(self, messages: Messages, clock: Clock) -> Publishing:
        networks = [ipaddress.ip_network(entry) for entry in self._ygor.allow]
        publishing = Publishing(self._device, self._ygor.address, networks, messages, clock)
        return self._parts.enter_context(closing(publishing))

    def jobs(
        self, manager: Manager, follower: Follower | None, publishing: Publishing | None
    ) -> list[Job]:
        jobs: list[Job] = [self._directory.listen]
        if follower:
            read_soon = asyncio.Event()
            following = Following(manager, follower, self._ygor, self._device, read_soon)
            coordinator = Coordinator(self._directory, following, read_soon, manager.clock)
            self._parts.callback(coordinator.close)
            jobs += [following.run, coordinator.run]
        if publishing:
            register = functools.partial(publishing.keep_registered, self._directory)
            for job in (publishing.publisher.serve, register):
                jobs.append(functools.partial(manager.guard.keep_running, Advisory.YGOR, job))
        return jobs
