"""Stays in contact with the scan coordinator: finds it, subscribes to it and reads its snapshots.

A publication can be missed, or can come before the snapshot has its value. So a publication only
prompts a reading, and more follow at growing intervals, down to one a second.
"""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from typing import Protocol

import zmq

from ccbmgr.base.text import quoted
from ccbmgr.base.times import Clock
from ccbmgr.ygor.directory import RETRY_S, Directory
from ccbmgr.ygor.endpoints_file import is_tcp_url
from ccbmgr.ygor.messages import YgorError, decode_value
from ccbmgr.ygor.publisher import NO_KEY
from ccbmgr.ygor.scans import COORDINATOR, PARAMETERS, STATES
from ccbmgr.ygor.sockets import Reader, Throttle, connect, new_context, subscribe, wait_for

FIRST_POLL_S = 0.05
POLL_S = 1.0
BLIND_S = POLL_S + 0.5  # a reading later than this means that we or the coordinator stalled
SETTLE_S = 0.005  # for the rest of a burst of publications
_KEYS = {name: f"{COORDINATOR}:P:{name}".encode() for name in PARAMETERS}
_QUIET_KEYS = ("state", "startTime")  # all that is read while nothing happens

Values = dict[str, object]


class Observer(Protocol):
    def heard(self, state: str) -> None: ...
    def interrupted(self) -> None: ...
    def saw(self, values: Mapping[str, object], asked_at: float) -> None: ...
    def lost(self, problem: str) -> None: ...


class Coordinator:
    """Reports what the coordinator does to `observer`. The caller must call `close`.

    Setting `read_soon` has the snapshot read again at once.
    """

    def __init__(
        self, directory: Directory, observer: Observer, read_soon: asyncio.Event, clock: Clock
    ) -> None:
        self._directory, self._observer, self._clock = directory, observer, clock
        self._context = new_context()
        self._news = directory.news_of(COORDINATOR)
        self._read_soon = read_soon
        self._asked_at = 0.0  # by the monotonic clock, for the latest reading

    def close(self) -> None:
        self._context.destroy()

    async def run(self) -> None:
        throttle = Throttle(burst=6, per_s=2)
        urls: tuple[str, str] | None = None
        while True:
            await throttle.step()
            problem = ""
            try:
                urls = await self._find()
            except YgorError as error:
                problem = f"the directory at {self._directory.endpoints.request} {error}"
            if urls:  # with the directory down, it may still be where it was
                try:
                    await self._watch(*urls)
                except* YgorError as errors:
                    ours = f"the coordinator at {urls[1]} {errors.exceptions[0]}"
                    problem = f"{ours}, and {problem}" if problem else ours
            self._observer.lost(problem)
            await wait_for(self._news, RETRY_S)

    async def _find(self) -> tuple[str, str]:
        self._news.clear()
        service = await self._directory.look_up(COORDINATOR)
        urls = [listed[0] for listed in (service.publish, service.snapshot) if listed]
        if len(urls) < 2 or "NOT FOUND!" in urls:
            raise YgorError("does not list the coordinator")
        if odd := [url for url in urls if not is_tcp_url(url)]:
            raise YgorError(f"lists the coordinator at {quoted(odd[0])}")
        return urls[0], urls[1]

    async def _watch(self, publish_url: str, snapshot_url: str) -> None:
        """Listen and poll until something goes wrong, and then raise YgorError."""
        with connect(self._context, zmq.DEALER, snapshot_url) as snapshots:
            async with asyncio.TaskGroup() as group:
                group.create_task(subscribe(self._context, publish_url, _KEYS.values(), self._hear))
                group.create_task(self._poll(Reader(snapshots)))
                group.create_task(self._notice_move((publish_url, snapshot_url)))

    async def _notice_move(self, urls: tuple[str, str]) -> None:
        throttle = Throttle(burst=4, per_s=1)
        while True:
            await self._news.wait()
            await throttle.step()
            found = urls
            with contextlib.suppress(YgorError):  # a directory that has restarted knows nobody yet
                found = await self._find()
            if found != urls:
                self._news.set()
                raise YgorError("has restarted")

    def _hear(self, message: list[bytes]) -> None:
        key, *payloads = message
        if key == _KEYS["state"]:
            self._observer.heard(str(_newest(payloads)))
        if key in _KEYS.values():
            self._read_soon.set()

    async def _poll(self, snapshots: Reader) -> None:
        throttle = Throttle(burst=50, per_s=25)
        clock = asyncio.get_running_loop().time
        known: Values = {}
        wait_s, read_at = FIRST_POLL_S, clock()
        while True:
            await throttle.step()
            self._read_soon.clear()
            quiet = wait_s == POLL_S and known["state"] not in ("Activating", "Committed")
            latest = known | await self._read(snapshots, _QUIET_KEYS if quiet else PARAMETERS)
            blind = clock() - read_at > BLIND_S
            if blind or not _same(latest, known):
                known = await self._read_until_steady(snapshots, latest, throttle)
                wait_s = FIRST_POLL_S
            if (state := known["state"]) not in STATES:
                raise YgorError("gives no state" if state is None else f"is in {quoted(state)}")
            if blind:
                self._observer.interrupted()
            read_at = clock()
            self._observer.saw(known, self._asked_at)
            prompted = await wait_for(self._read_soon, wait_s)
            wait_s = FIRST_POLL_S if prompted else min(2 * wait_s, POLL_S)

    async def _read_until_steady(
        self, snapshots: Reader, latest: Values, throttle: Throttle
    ) -> Values:
        """Read until two readings agree, since values can change while we read the keys."""
        give_up_at = asyncio.get_running_loop().time() + self._directory.timeout_s
        while True:
            await asyncio.sleep(SETTLE_S)
            before, latest = latest, await self._read(snapshots, PARAMETERS)
            if _same(before, latest):
                return latest
            if asyncio.get_running_loop().time() > give_up_at:
                raise YgorError("keeps changing its values")
            await throttle.step()

    async def _read(self, snapshots: Reader, names: Sequence[str]) -> Values:
        values: Values = {}
        self._asked_at = self._clock.monotonic()
        replies = await snapshots.ask([_KEYS[name] for name in names], self._directory.timeout_s)
        for name, (key, *kept) in zip(names, replies, strict=True):
            if key not in (_KEYS[name], NO_KEY):
                raise YgorError(f"answered {quoted(key)} when asked for {name}")
            values[name] = _newest(kept)
        return values


def _same(one: Values, other: Values) -> bool:
    return repr(one) == repr(other)  # as text, a NaN equals itself


def _newest(payloads: list[bytes]) -> object:
    """None for a value that is absent or unreadable. What that means depends on the parameter."""
    try:
        return decode_value(payloads[-1]) if payloads else None
    except YgorError:
        return None
