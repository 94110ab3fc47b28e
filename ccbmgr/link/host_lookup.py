"""Looks up the server's address, and remembers it in case the name service is slow or down."""

import asyncio
import socket
from typing import Any

from ccbmgr.base.errors import cause_of
from ccbmgr.base.worker import Worker, within
from ccbmgr.link.interface import NameNotFound

Addresses = list[tuple[socket.AddressFamily, tuple[Any, ...]]]


class Resolver:
    def __init__(self, host: str) -> None:
        self._host = host
        self._worker = Worker("names")
        self._addresses: Addresses = []
        self._last_failure = ""
        self._look_up: asyncio.Task[None] | None = None

    def close(self) -> None:
        if self._look_up:
            self._look_up.cancel()

    async def addresses(self, patience_s: float) -> Addresses:
        """Return the last addresses found, and start a look-up that refreshes them for next time.

        This waits, for up to `patience_s`, only if no look-up has succeeded yet.
        """
        if self._look_up is None or self._look_up.done():
            self._look_up = asyncio.create_task(self._refresh())
        if not self._addresses and not await within(patience_s, asyncio.shield(self._look_up)):
            raise NameNotFound(f"the look-up of its name has taken more than {patience_s:g} s")
        if not self._addresses:
            raise NameNotFound(f"the look-up of its name failed ({self._last_failure})")
        return self._addresses

    async def _refresh(self) -> None:
        try:
            found = await self._worker.run(
                lambda: socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            )
        except (OSError, UnicodeError) as error:
            self._last_failure = cause_of(error)
        else:
            self._addresses = [(family, address) for family, _, _, _, address in found]
