"""A client of the directory, which knows where each device's sockets are."""

import asyncio
import contextlib
from collections.abc import Callable

import zmq

from ccbmgr.base.text import quoted
from ccbmgr.ygor import messages
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.messages import Interface, Registration, Service, YgorError
from ccbmgr.ygor.sockets import Pace, Reader, connect, new_context, subscribe, wait_for

SERVER_UP = b"YgorDirectory:SERVER_UP"
SERVER_DOWN = b"YgorDirectory:SERVER_DOWN"
NEW_INTERFACE = b"YgorDirectory:NEW_INTERFACE"
CHECK_EVERY_S = 5.0
RETRY_S = 1.0


class Directory:
    """`close` must follow."""

    def __init__(self, endpoints: Endpoints, timeout_s: float) -> None:
        self.endpoints, self.timeout_s = endpoints, timeout_s
        self._context = new_context()
        self._news: dict[str, asyncio.Event] = {}

    def close(self) -> None:
        self._context.destroy()

    def news_of(self, device: str) -> asyncio.Event:
        """Set, while `listen` runs, when the directory may have something new on `device`."""
        return self._news.setdefault(device, asyncio.Event())

    async def listen(self) -> None:
        """News is only a hint. If the directory is unwell, a look-up will say so."""
        pace, keys = Pace(burst=4, per_s=1), (SERVER_UP, NEW_INTERFACE)
        while True:
            await pace.step()
            with contextlib.suppress(YgorError):
                await subscribe(self._context, self.endpoints.publisher, keys, self._hear)

    async def look_up(self, device: str) -> Service:
        """An unknown device has no URLs, or the one URL `NOT FOUND!`."""
        question = messages.encode_service(Service(device))
        service = messages.decode_service(await self._ask(self.endpoints.request, question))
        if service.device != device:
            raise YgorError(f"answered about {quoted(service.device)} when asked for {device}")
        return service

    async def register(self, service: Service) -> None:
        interfaces = {Interface.PUBLISH: service.publish, Interface.SNAPSHOT: service.snapshot}
        for interface, urls in interfaces.items():
            entry = Registration(service.device, interface, service.host, urls)
            reply = await self._ask(self.endpoints.register, messages.encode_registration(entry))
            if reply.rstrip(b"\0") != b"OK":
                raise YgorError(f"refused the registration with {quoted(reply.decode('latin-1'))}")

    async def keep_registered(self, service: Service, report: Callable[[str], None]) -> None:
        """`report` gets what is wrong, or "". SERVER_UP can be missed, so the entry is checked."""
        pace = Pace(burst=4, per_s=1)
        while True:
            await pace.step()
            problem = ""
            try:
                listed = await self.look_up(service.device)
                if (listed.publish, listed.snapshot) != (service.publish, service.snapshot):
                    await self.register(service)
            except YgorError as error:
                problem = str(error)
            report(problem)
            await wait_for(self.news_of(service.device), RETRY_S if problem else CHECK_EVERY_S)

    def _hear(self, message: list[bytes]) -> None:
        key, *rest = message
        if key == SERVER_UP:
            for event in self._news.values():
                event.set()
        elif key == NEW_INTERFACE and rest:
            with contextlib.suppress(YgorError, KeyError):
                self._news[messages.decode_service(rest[0]).device].set()

    async def _ask(self, url: str, request: bytes) -> bytes:
        with connect(self._context, zmq.DEALER, url) as socket:
            return (await Reader(socket).ask([request], self.timeout_s))[0][0]
