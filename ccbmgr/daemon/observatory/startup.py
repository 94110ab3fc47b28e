"""Starts what `[ygor]` asks for. The daemon loads protobuf only through this module."""

import functools
import ipaddress
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing

from ccbmgr.daemon.config import Config
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.observatory.following import Following
from ccbmgr.daemon.observatory.publishing import Publishing
from ccbmgr.ygor.coordinator import Coordinator
from ccbmgr.ygor.directory import Directory
from ccbmgr.ygor.endpoints_file import Endpoints

Job = Callable[[], Coroutine[None, None, None]]


def join_observatory(
    manager: Manager, config: Config, endpoints: Endpoints, parts: ExitStack
) -> list[Job]:
    """Open the sockets, which `parts` will close, and return the jobs to run."""
    ygor = config.ygor
    directory = parts.enter_context(closing(Directory(endpoints, ygor.timeout)))
    jobs: list[Job] = [directory.listen]
    if ygor.follow:
        following = Following(manager, ygor, config.device)
        coordinator = parts.enter_context(closing(Coordinator(directory, following)))
        following.look_now = coordinator.look_now
        jobs += [following.run, coordinator.run]
    if ygor.publish:
        networks = [ipaddress.ip_network(entry) for entry in ygor.allow]
        publishing = Publishing(manager, config.device, ygor.address, networks)
        parts.callback(publishing.close)
        jobs.append(publishing.publisher.serve)
        jobs.append(functools.partial(publishing.keep_registered, directory))
    return jobs
