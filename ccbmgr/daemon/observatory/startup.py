"""Starting what `[ygor]` asks for. Only through here does the daemon load protobuf."""

import functools
import ipaddress
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing

from ccbmgr.control.access import Access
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
    """Open the sockets, for `parts` to close, and return what is to run."""
    ygor = config.ygor
    directory = parts.enter_context(closing(Directory(endpoints, ygor.timeout)))
    jobs: list[Job] = [directory.listen]
    if ygor.follow:
        following = Following(manager, ygor.receivers)
        coordinator = parts.enter_context(closing(Coordinator(directory, following)))
        jobs += [following.run, coordinator.run]
    if ygor.publish:
        access = Access(networks=tuple(map(ipaddress.ip_network, ygor.allow)))
        publishing = Publishing(manager, config.device, ygor.address, access)
        parts.callback(publishing.close)
        jobs.append(publishing.publisher.serve)
        jobs.append(functools.partial(publishing.keep_registered, directory))
    return jobs
