"""A client of the directory, which knows where each device's sockets are."""

import asyncio
import contextlib
from collections.abc import Callable

import zmq

from ccbmgr.base.text import quoted
from ccbmgr.base.worker import Worker
from ccbmgr.control.endpoints import is_local, is_on_this_host
from ccbmgr.ygor import messages
from ccbmgr.ygor.endpoints_file import Endpoints, is_tcp_url
from ccbmgr.ygor.messages import Interface, Registration, Service, YgorError
from ccbmgr.ygor.publisher import NO_KEY
from ccbmgr.ygor.sockets import Reader, Throttle, connect, new_context, subscribe, wait_for

SERVER_UP = b"YgorDirectory:SERVER_UP"
SERVER_DOWN = b"YgorDirectory:SERVER_DOWN"
NEW_INTERFACE = b"YgorDirectory:NEW_INTERFACE"
CHECK_EVERY_S = 5.0
RETRY_S = 1.0
ALIVE_TIMEOUT_S = 1.0  # every restart waits this long on the entry that the last run left


class Directory:
    """The caller must call `close`."""

    def __init__(self, endpoints: Endpoints, timeout_s: float) -> None:
        self.endpoints, self.timeout_s = endpoints, timeout_s
        self._context = new_context()
        self._names = Worker("directory name")  # looking up a host's name can block
        self._known_to_be_here = False
        self._news: dict[str, asyncio.Event] = {}

    def close(self) -> None:
        self._context.destroy()

    def news_of(self, device: str) -> asyncio.Event:
        """Set, while `listen` runs, when the directory may have something new on `device`."""
        return self._news.setdefault(device, asyncio.Event())

    async def listen(self) -> None:
        """News is only a hint. If the directory is unwell, a look-up will say so."""
        throttle, keys = Throttle(burst=4, per_s=1), (SERVER_UP, NEW_INTERFACE)
        while True:
            await throttle.step()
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
        """Keep our entry in the directory. `report` is given what is wrong, or "" if nothing is.

        The directory's SERVER_UP can be missed, so the entry is also checked every few seconds.
        """
        throttle = Throttle(burst=4, per_s=1)
        while True:
            await throttle.step()
            problem = ""
            try:
                await self._require_reachable(service)
                listed = await self.look_up(service.device)
                if (listed.publish, listed.snapshot) != (service.publish, service.snapshot):
                    await self._require_dead(listed, service)
                    await self.register(service)
            except YgorError as error:
                problem = str(error)
            report(problem)
            await wait_for(self.news_of(service.device), RETRY_S if problem else CHECK_EVERY_S)

    async def _require_reachable(self, service: Service) -> None:
        """A loopback address would send the other host's clients to their own machine."""
        if is_local(service.publish[0]) and not self._known_to_be_here:
            self._known_to_be_here = await self._names.run(is_on_this_host, self.endpoints.register)
            if not self._known_to_be_here:
                raise YgorError(
                    f"is on another host, so our loopback address {service.host} is not registered "
                    "with it. Set ygor.address to this host's address, and ygor.allow"
                )

    async def _require_dead(self, listed: Service, ours: Service) -> None:
        """An entry under our name is overwritten only if no manager answers there."""
        url = listed.snapshot[0] if listed.snapshot else ""
        if url == ours.snapshot[0] or not is_tcp_url(url):
            return
        try:
            reply = await self._ask(url, f"{ours.device}:P:state".encode(), ALIVE_TIMEOUT_S)
        except YgorError:
            return
        if reply != NO_KEY:  # which another device would say, if it had taken over the port
            raise YgorError(
                f"already lists {ours.device} at {url}, where another manager is alive, so that "
                "entry is left alone. Stop one of the two, or give it another device name"
            )

    def _hear(self, message: list[bytes]) -> None:
        key, *rest = message
        if key == SERVER_UP:
            for event in self._news.values():
                event.set()
        elif key == NEW_INTERFACE and rest:
            with contextlib.suppress(YgorError, KeyError):
                self._news[messages.decode_service(rest[0]).device].set()

    async def _ask(self, url: str, request: bytes, timeout_s: float | None = None) -> bytes:
        with connect(self._context, zmq.DEALER, url) as socket:
            return (await Reader(socket).ask([request], timeout_s or self.timeout_s))[0][0]
