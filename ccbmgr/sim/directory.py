"""A stand-in for the observatory's directory. It forgets every device when it is closed."""

import asyncio
from collections.abc import Callable

import zmq

from ccbmgr.base.errors import ConfigError
from ccbmgr.control.sockets import bind, publishing_socket
from ccbmgr.ygor import messages
from ccbmgr.ygor.directory import NEW_INTERFACE, SERVER_DOWN, SERVER_UP
from ccbmgr.ygor.endpoints_file import Endpoints
from ccbmgr.ygor.messages import Interface, Service, YgorError
from ccbmgr.ygor.sockets import Reader, new_context

LINGER_MS = 100  # for SERVER_DOWN to go out
REJOIN_S = 0.3  # for subscribers to connect again before SERVER_UP is said


class StandInDirectory:
    """Binds its sockets when it is made. The caller must call `close`."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._devices: dict[str, Service] = {}
        self._context = new_context()
        self._register, self._request = (self._context.socket(zmq.REP) for _ in range(2))
        self._news = publishing_socket(self._context, LINGER_MS)
        try:
            sockets = (self._register, self._request, self._news)
            self.endpoints = Endpoints(*map(bind, sockets, endpoints))
        except ConfigError:
            self.close()
            raise

    def close(self) -> None:
        self._news.send_multipart([SERVER_DOWN, b"The stand-in directory is going down"])
        self._context.destroy()

    async def serve(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(_answer(Reader(self._register), self._enter))
            group.create_task(_answer(Reader(self._request), self._look_up))
            await asyncio.sleep(REJOIN_S)
            self._news.send_multipart([SERVER_UP, b"The stand-in directory is up"])

    def _enter(self, request: bytes) -> list[bytes]:
        entry = messages.decode_registration(request)
        if len(entry.urls) != 3:
            raise YgorError("an interface must list three URLs")
        service = self._devices.get(entry.device, Service(entry.device))._replace(host=entry.host)
        if entry.interface == Interface.PUBLISH:
            service = service._replace(publish=entry.urls)
        elif entry.interface == Interface.SNAPSHOT:
            service = service._replace(snapshot=entry.urls)
        self._devices[entry.device] = service
        news = messages.encode_service(service._replace(interface=entry.interface))
        self._news.send_multipart([NEW_INTERFACE, news])
        return [b"OK"]

    def _look_up(self, request: bytes) -> list[bytes]:
        if request == b"LIST":
            return [*map(messages.encode_service, self._devices.values()), b"END"]
        asked = messages.decode_service(request)
        service = self._devices.get(asked.device, Service(asked.device))
        return [messages.encode_service(service._replace(interface=asked.interface))]


async def _answer(reader: Reader, reply_to: Callable[[bytes], list[bytes]]) -> None:
    while True:
        request, *_ = await reader.receive()
        try:
            reply = reply_to(request)
        except YgorError as error:
            reply = [f"ERROR: {error}".encode()]
        await reader.socket.send_multipart(reply)
