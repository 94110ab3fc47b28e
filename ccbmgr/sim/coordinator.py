"""A stand-in for the observatory's scan coordinator and its directory, on loopback.

What it sends is what the observatory's public clients read. When it sends it is our own guess.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from ccbmgr.base.disk import write_file
from ccbmgr.base.errors import ConfigError
from ccbmgr.base.times import NS_PER_S, Clock, iso, mjd_and_second
from ccbmgr.control.endpoints import is_local
from ccbmgr.sim.coordinator_orders import SCAN_DEFAULTS, Order
from ccbmgr.sim.directory import StandInDirectory
from ccbmgr.ygor.directory import Directory
from ccbmgr.ygor.endpoints_file import Endpoints, read_endpoints
from ccbmgr.ygor.messages import Quantity, encode_parameter
from ccbmgr.ygor.publisher import Publisher
from ccbmgr.ygor.scans import COORDINATOR, LABELS
from ccbmgr.ygor.sockets import wait_for

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
STEP_S = 0.05  # the longest sleep in a scan, so that a clock that skips is noticed
TIMEOUT_S = 3.0
CLEARED_START = {"seconds": Quantity(0.0, "s")}


class Coordinator:
    """One life of the coordinator, from its start to a restart."""

    def __init__(self, clock: Clock, on_commit: Callable[[str], None]) -> None:
        self._clock, self._on_commit = clock, on_commit
        self.publisher = Publisher(COORDINATOR, LOOPBACK, (), log.warning)
        self._values = dict(SCAN_DEFAULTS)
        self._listed: asyncio.Queue[dict[str, Any]] = asyncio.Queue()
        self._ordered = asyncio.Event()
        self._ending = ""
        self._to_miss: list[str] = []
        self._silent_for_s = 0.0
        self._hushed = asyncio.Event()
        self._describe(self._values | {"scanNumber": 0}, CLEARED_START)
        self._set("state", "Ready")

    def obey(self, order: Order) -> None:
        match order.verb:
            case "scan":
                self._listed.put_nowait(order.argument)
            case "stop" | "abort":
                self._ending = "Stopping" if order.verb == "stop" else "Aborting"
            case "stage":
                self._stage(order.argument)
            case "miss":
                self._to_miss.append(order.argument)
            case "silent":
                self._silent_for_s = order.argument
                self._hushed.set()
        self._ordered.set()

    async def run(self, directory: Directory) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(directory.keep_registered(self.publisher.service, lambda _: None))
            group.create_task(self._serve(group))
            while True:
                await self._scan(await self._listed.get())

    async def _serve(self, group: asyncio.TaskGroup) -> None:
        while True:
            serving = group.create_task(self.publisher.serve())
            await self._hushed.wait()
            serving.cancel()
            while await wait_for(self._hushed, self._silent_for_s):
                pass
            self._silent_for_s = 0.0

    async def _scan(self, given: dict[str, Any]) -> None:
        values = self._values | given
        self._values = values | {"scanNumber": values["scanNumber"] + 1, "start": None}
        self._ending = ""
        notice_s = values["activation"] + values["lead"]
        start = values["start"] or math.ceil(self._clock.now() + notice_s + STEP_S)
        self._set("state", "Activating")
        self._describe(values, _start_time(start, values["mjd"]))
        if await self._reach(start - values["lead"]):
            now = iso(self._clock.now(), "milliseconds")
            self._set("state", "Committed")
            self._on_commit(f"{now} committed scan {values['scanNumber']} for {iso(start, 'auto')}")
        if await self._reach(start):
            self._set("state", "Running")
        # With no length that makes sense, it runs until it is stopped.
        await self._reach(start + values["scanLength"] if values["scanLength"] > 0 else math.inf)
        self._set("state", self._ending or "Stopping")
        await asyncio.sleep(STEP_S)
        self._set("state", "Ready")

    def _stage(self, given: dict[str, Any]) -> None:
        """Publish values without running a scan, as the coordinator may for its next one."""
        for name in LABELS:
            if name in given:
                self._set(name, given[name])
        if "start" in given:
            start = given["start"]
            self._set(
                "startTime", _start_time(start, self._values["mjd"]) if start else CLEARED_START
            )

    async def _reach(self, moment: float) -> bool:
        """False if the scan is ended first."""
        while not self._ending and (left_s := moment - self._clock.now()) > 0:
            await wait_for(self._ordered, min(left_s, STEP_S))
        return not self._ending

    def _describe(self, values: dict[str, Any], start_time: dict[str, Any]) -> None:
        for name in (*LABELS, "receiver"):
            self._set(name, values[name])
        self._set("subsystemSelect", _selection(values["selected"]))
        self._set("scanLength", {"seconds": Quantity(values["scanLength"], "s")})
        self._set("startTime", start_time)

    def _set(self, name: str, value: object) -> None:
        """Publish a parameter. With the value None, it is absent."""
        if value is None:
            self.publisher.forget(f"P:{name}")
            return
        missed = next((what for what in self._to_miss if what in (name, value)), None)
        if missed:
            self._to_miss.remove(missed)
        unheard = missed or self._silent_for_s
        send = self.publisher.keep if unheard else self.publisher.publish
        send(f"P:{name}", encode_parameter(name, value))


class StandIn:
    """Entering starts both in a thread of their own, and leaving stops them.

    The directory listens where the file `endpoints` says. If there is none, it takes free ports
    and writes one. `on_commit` gets a line of text for each scan.
    """

    def __init__(
        self,
        endpoints: Path,
        clock: Clock | None = None,
        on_commit: Callable[[str], None] = log.info,
    ) -> None:
        self.path, self._clock, self._on_commit = endpoints, clock or Clock(), on_commit
        self._thread = threading.Thread(target=self._main, name="stand-in", daemon=True)
        self._ready: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._orders: asyncio.Queue[Order] = asyncio.Queue()

    def __enter__(self) -> Self:
        self._thread.start()
        self._ready.result()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has already ended
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def tell(self, order: Order) -> None:
        """Orders are obeyed in turn. This does not wait for them."""
        self._loop.call_soon_threadsafe(self._orders.put_nowait, order)

    def wait(self) -> None:
        """It returns only if the stand-in has died."""
        self._thread.join()

    def _main(self) -> None:
        with asyncio.Runner() as runner, contextlib.suppress(asyncio.CancelledError):
            self._loop = runner.get_loop()
            self._task = self._loop.create_task(self._run())
            try:
                self._loop.run_until_complete(self._task)
            except Exception as failure:
                if self._ready.done():
                    raise
                self._ready.set_exception(failure)

    async def _run(self) -> None:
        with contextlib.ExitStack() as stack:
            self._directory = self._open_directory()
            stack.callback(lambda: self._directory.close())
            if not self.path.exists():
                write_file(self.path, self._directory.endpoints.as_text().encode())
            client = Directory(self._directory.endpoints, TIMEOUT_S)
            stack.callback(client.close)
            self._coordinator = Coordinator(self._clock, self._on_commit)
            stack.callback(lambda: self._coordinator.publisher.close())
            async with asyncio.TaskGroup() as group:
                group.create_task(client.listen())
                await self._obey(group, client)

    async def _obey(self, group: asyncio.TaskGroup, client: Directory) -> None:
        listing = group.create_task(self._directory.serve())
        await client.register(self._coordinator.publisher.service)
        coordinating = group.create_task(self._coordinator.run(client))
        self._ready.set_result(None)
        while True:
            order = await self._orders.get()
            if order.verb == "wait":
                await asyncio.sleep(order.argument)
            elif order.verb == "restart":
                await _cancel(coordinating)
                old = self._coordinator  # it holds its ports until the new one has others
                self._coordinator = Coordinator(self._clock, self._on_commit)
                old.publisher.close()
                coordinating = group.create_task(self._coordinator.run(client))
            elif order.verb == "restart-directory":
                await _cancel(listing)
                self._directory.close()
                self._directory = StandInDirectory(self._directory.endpoints)
                listing = group.create_task(self._directory.serve())
            else:
                self._coordinator.obey(order)

    def _open_directory(self) -> StandInDirectory:
        if not self.path.exists():
            return StandInDirectory(Endpoints(*[f"tcp://{LOOPBACK}:*"] * 3))
        endpoints = read_endpoints(self.path)
        if not all(map(is_local, endpoints)):
            raise ConfigError(
                f"{self.path} names a directory on another host, which may be the real one; "
                "give the stand-in a file of its own"
            )
        return StandInDirectory(endpoints)


def _start_time(start: float, with_mjd: bool) -> dict[str, Any]:
    mjd, second = mjd_and_second(round(start * 1000) * (NS_PER_S // 1000))
    return {"seconds": Quantity(second, "s")} | ({"MJD": mjd} if with_mjd else {})


def _selection(selected: str) -> object:
    """subsystemSelect, for each way in which a scan can give `selected`."""
    if selected in ("true", "false"):
        return {"Antenna": 1, "DCR": 0, "CCB26_40": int(selected == "true"), "LO1": 1}
    return "all of them" if selected == "garbled" else None


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
