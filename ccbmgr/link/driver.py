"""Keeps the daemon connected to the CCB server. `session.py` runs each connection."""

import asyncio
import contextlib
import copy
import socket
import traceback
from typing import cast

from ccbmgr.base.errors import LinkError
from ccbmgr.link import codec
from ccbmgr.link.host_lookup import Addresses, Resolver
from ccbmgr.link.interface import Listener
from ccbmgr.link.session import Channel, Session, system_error_text
from ccbmgr.link.settings import LinkSettings
from ccbmgr.link.trace import Trace

# The wait between attempts to connect doubles from the first of these up to the second.
SHORTEST_RETRY_S, LONGEST_RETRY_S = 0.1, 1.0


class Driver:
    """Sends commands to the server, and passes all that the server sends to `listener`.

    It provides the methods of `Server` that are about the connection. `TcpServer` adds the rest.
    """

    def __init__(
        self, settings: LinkSettings, listener: Listener, trace: Trace | None = None
    ) -> None:
        self.links = 0  # how many connections have been made
        self._settings = settings
        self._timeout_s = settings.timeout
        self._listener, self._trace = listener, trace
        self._resolver = Resolver(settings.host)
        self._enabled = asyncio.Event()
        self._enabled.set()
        self._attempt: asyncio.Task[None] | None = None
        self._session: Session | None = None

    def close(self) -> None:
        self._resolver.close()

    def switch_on(self) -> None:
        self._enabled.set()

    async def switch_off(self) -> None:
        self._enabled.clear()
        if self._attempt:
            self._attempt.cancel()
            await asyncio.wait([self._attempt])

    async def send(self, *commands: codec.Command) -> None:
        """Send the commands in turn. If the server does not accept one, stop with LinkError."""
        for command in commands:
            if self._session is None:
                raise LinkError(f"there is no link to the CCB server at {self._settings.address}")
            await self._session.send(command)

    async def run(self) -> None:
        """Connect and reconnect, with back-off, until cancelled."""
        retry_s = SHORTEST_RETRY_S
        loop = asyncio.get_running_loop()
        while True:
            await self._enabled.wait()
            began = loop.time()
            # In a task of its own, so that `switch_off` can cancel the attempt and not this loop.
            async with asyncio.TaskGroup() as group:
                self._attempt = group.create_task(self._connect_and_serve())
            if loop.time() - began > LONGEST_RETRY_S:  # it did not fail at once
                retry_s = SHORTEST_RETRY_S
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _connect_and_serve(self) -> None:
        """Make one connection, run it until it fails, and tell the listener why it did."""
        cause = LinkError("it was switched off")  # if this task is cancelled
        try:
            with contextlib.ExitStack() as sockets:
                await self._run_session(sockets)
        except* LinkError as errors:
            # Keep only a copy. A TaskGroup's error forms a reference cycle, which would keep the
            # dead session and its buffers in memory for hours.
            cause = cast(LinkError, copy.copy(errors.exceptions[0]))
            traceback.clear_frames(errors.__traceback__)
        finally:
            if self._session:
                self._session.end(str(cause))
            self._session = None
        self._listener.link_down(cause)

    async def _run_session(self, sockets: contextlib.ExitStack) -> None:
        hosts = await self._resolver.addresses(self._timeout_s)
        control = await self._open("control", hosts, self._settings.control_port, sockets)
        telemetry = await self._open("telemetry", hosts, self._settings.telemetry_port, sockets)
        self._session = Session(control, telemetry, self._timeout_s, self._listener)
        self.links += 1
        self._listener.link_up(control.simulated)
        await self._session.run()

    async def _open(
        self, name: str, hosts: Addresses, port: int, sockets: contextlib.ExitStack
    ) -> Channel:
        channel: Channel | None = None
        try:
            async with asyncio.timeout(self._timeout_s):
                channel = Channel(name, await _connect(hosts, port, sockets), self._trace)
                if self._trace:
                    sockets.callback(self._trace.record, name, "closed")
                await channel.await_greeting()
        except TimeoutError:
            opening = channel.describe_opening() if channel else ""
            raise LinkError(
                f"no greeting on {name} port {port} within {self._timeout_s:g} s{opening}"
            ) from None
        except OSError as error:
            cause = system_error_text(error)
            raise LinkError(f"cannot connect to {name} port {port}: {cause}") from None
        return channel


async def _connect(hosts: Addresses, port: int, sockets: contextlib.ExitStack) -> socket.socket:
    """Try each of the server's addresses in turn. `sockets` closes all that are opened."""
    loop = asyncio.get_running_loop()
    failure = OSError("it has no address")
    for family, (host, _, *scope) in hosts:
        try:
            sock = sockets.enter_context(socket.socket(family, socket.SOCK_STREAM))
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.sock_connect(sock, (host, port, *scope))
        except OSError as error:
            failure = error
        else:
            return sock
    raise failure
