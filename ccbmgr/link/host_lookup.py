"""The server's address, kept so that a slow or absent name service cannot keep the link down."""

import asyncio
import socket
from typing import Any

from ccbmgr.base.errors import LinkError, cause_of
from ccbmgr.base.worker import Worker, within

Addresses = list[tuple[socket.AddressFamily, tuple[Any, ...]]]


class NameNotFound(LinkError):
    """It is this host's name service that is at fault, and not the server."""


class Resolver:
    def __init__(self, host: str) -> None:
        self._host = host
        self._worker = Worker("names")
        self._known: Addresses = []
        self._problem = ""
        self._look_up: asyncio.Task[None] | None = None

    def close(self) -> None:
        if self._look_up:
            self._look_up.cancel()
        self._worker.close()

    async def addresses(self, patience_s: float) -> Addresses:
        """The last good ones at once, while a new look-up goes on for the next call."""
        if self._look_up is None or self._look_up.done():
            self._look_up = asyncio.create_task(self._refresh())
        if not self._known and not await within(patience_s, asyncio.shield(self._look_up)):
            raise NameNotFound(f"the look-up of its name has taken more than {patience_s:g} s")
        if not self._known:
            raise NameNotFound(f"the look-up of its name failed ({self._problem})")
        return self._known

    async def _refresh(self) -> None:
        try:
            found = await self._worker.run(
                lambda: socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            )
        except (OSError, UnicodeError) as error:
            self._problem = cause_of(error)
        else:
            self._known = [(family, address) for family, _, _, _, address in found]
