"""The real daemon on a virtual clock, with a server in memory and a coordinator that a test sets.

Only the sockets, the threads and the syncs are replaced. The daemon writes real files.
"""

import asyncio
import contextlib
import errno
import functools
import math
import os
import shutil
from types import SimpleNamespace

import msgspec
import pytest

from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.archive.record_from_file import record_from_file
from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.daemon.calls import Calls
from ccbmgr.daemon.config import load_config
from ccbmgr.daemon.service import Service
from ccbmgr.ygor.coordinator import Coordinator
from ccbmgr.ygor.messages import YgorError
from tests.support.memory_server import LONG_TINT_TOML, MemoryServer
from tests.support.virtual_time import VirtualClock, VirtualLoop, run_in_the_loop

T = 1_767_582_000  # 2026-01-05T03:00:00
CLEARED = {"seconds": 0.0}
JUST_STARTED = {"state": "Ready", "startTime": CLEARED, "scanNumber": 0, "projectId": "P"}
ROUND_TRIP_S = 0.002
TIMEOUT_S = 3.0
SELECTED = {"subsystemSelect": {"CCB26_40": 1}}


def start_time(unix_s):
    return {"seconds": float(unix_s % 86_400), "MJD": int(unix_s // 86_400) + 40_587}


def scan_values(number, start, length_s=30, source=None):
    return {
        "projectId": "P",
        "scanNumber": number,
        "source": source or f"source {number}",
        "startTime": start_time(start),
        "scanLength": {"seconds": float(length_s)},
    }


class File:
    """A sealed CCB file, as its own headers describe it."""

    def __init__(self, path):
        self.path, self.record = path, record_from_file(path)
        progress = read_progress(path)[1]
        self.end, self.troubles = progress.end, progress.troubles
        self.first_row = progress.start_ns / NS_PER_S
        self.reached = self.first_row + (self.record.rows + self.record.missing) * self.record.tint

    @property
    def doubt_from(self):
        doubt = self.troubles.get("ygor.unconfirmed")
        return self.first_row + doubt.first_s if doubt else math.inf


class _NoSockets:
    """Stands in for the control server and for the directory."""

    requests_url = events_url = "nowhere"
    endpoints, timeout_s = SimpleNamespace(request="nowhere"), TIMEOUT_S

    def __init__(self, site, *_):
        self._site = site

    def publish(self, topic, content):
        self._site.hear_event(topic, content)

    def news_of(self, _device):
        return asyncio.Event()

    async def serve(self, *_):
        await asyncio.Event().wait()

    listen = serve

    def close(self):
        pass


class _SetCoordinator(Coordinator):
    """The real reader of the coordinator, whose sockets are the site's dictionary and queue."""

    def __init__(self, site, *arguments):
        super().__init__(*arguments)
        self._site = site

    async def _find(self):
        return "publisher", "snapshots"

    async def _watch(self, *_):
        self._site.publications = publications = asyncio.Queue()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._poll(None))
            while (state := await publications.get()) is not YgorError:
                if state:
                    self._observer.heard(state)
                self._read_soon.set()
            raise YgorError("has restarted")

    async def _read(self, _snapshots, names):
        self._asked_at = self._clock.monotonic()
        await asyncio.sleep(ROUND_TRIP_S / 2)
        while self._site.silent:
            if self._clock.monotonic() - self._asked_at > TIMEOUT_S:
                raise YgorError("gave no answer")
            await asyncio.sleep(0.25)
        values = {name: self._site.values.get(name) for name in names}
        await asyncio.sleep(ROUND_TRIP_S / 2)
        return values


class VirtualSite(VirtualClock, contextlib.AbstractContextManager):
    def __init__(self, folder, now=T - 10, shown=JUST_STARTED, toml="", tint=0.25):
        super().__init__(now - 1)
        self.folder, self.values = folder, dict(shown)
        self.silent = self.disk_full = self.writes_fail = self.stalled = False
        self.said = []  # the id and text of each message that was announced
        self.refusals = []  # when the disk was found to be full
        self.counted = dict.fromkeys(("clean", "troubled", "missed"), 0)  # by earlier runs
        self.server = MemoryServer(self, period_s=0.1)
        self.publications = self.loop = self._task = self._service = None
        (folder / "site.toml").write_text(
            f'ygor.endpoints = "none"\nygor.publish = false\n{toml}\n{LONG_TINT_TOML}'
        )
        self._patch = self._replace_sockets_threads_and_syncs()
        self.restart()
        self.call("set_param", tint=tint)
        self.run_to(now)

    def __exit__(self, *_):
        try:
            self.kill()
        finally:
            self._patch.undo()

    # The daemon

    @property
    def manager(self):
        return self._service and self._service._manager

    def restart(self):
        self.kill()
        config = load_config(self.folder / "site.toml")
        self.loop, self.stalled = VirtualLoop(self), False
        self._service = Service(config, self, self.server.serving, self.folder / "site.toml")
        ready = self.loop.create_future()
        self._task = self.loop.create_task(self._service.run(ready.set_result))
        self._wait(ready)

    def kill(self):
        """Nothing more is written, and the files are closed as the kernel would close them."""
        if self._service is None:
            return
        manager = self.manager
        if manager:
            for outcome, count in manager.outcomes.counts().items():
                self.counted[outcome] += count
        while tasks := asyncio.all_tasks(self.loop):
            for task in tasks:
                task.cancel()
            self.loop.run_until_complete(asyncio.sleep(0))
        if manager and manager.run:
            manager.run._writer.close()
        self.loop.close()
        self.publications = self._service = None

    def call(self, name, /, **arguments):
        call = getattr(Calls(self.manager, "CCB26_40"), name)
        reply = self.wait_for(call(**arguments))
        return msgspec.json.decode(msgspec.json.encode(reply))

    def wait_for(self, coroutine):
        return self._wait(self.loop.create_task(coroutine))

    def hear_event(self, topic, content):
        if topic == "message" and content["active"]:
            self.said.append((content["id"], content["text"]))

    def run_to(self, time):
        if self._service and not self.stalled:
            self.wait_for(asyncio.sleep(time - self.time))
        else:
            self.elapsed += max(0, time - self.time)

    def run(self, seconds):
        self.run_to(self.time + seconds)

    def _wait(self, future):
        either = asyncio.wait([future, self._task], return_when=asyncio.FIRST_COMPLETED)
        self.loop.run_until_complete(either)
        return (self._task if self._task.done() else future).result()

    # The coordinator

    def set(self, published=True, **values):
        self.values = self.values | values
        if self.publications and published and not self.silent:
            self.publications.put_nowait(values.get("state"))

    def begin(self, number=5, start=T, length_s=30, **values):
        """Take the coordinator through Activating and Committed, to the start of a scan."""
        self.run_to(start - 3)
        self.set(state="Activating")
        self.set(**scan_values(number, start, length_s) | values)
        self.run_to(start - 1)
        self.set(state="Committed")
        self.run_to(start)
        self.set(state="Running")

    def end(self, state="Stopping", published=True):
        self.set(published, state=state)
        self.run(0.25)
        self.set(published, state="Ready")
        self.run(0.25)

    def restart_coordinator(self):
        self.values = dict(JUST_STARTED)
        if self.publications:
            self.publications.put_nowait(YgorError)

    # What has come of it

    @property
    def files(self):
        """By the second that each is named for."""
        files = [File(path) for path in sorted(self.folder.glob("data/*/CCB26_40/*.fits"))]
        return {round(file.record.start_s): file for file in files}

    def report(self):
        return self.call("get_report", since=iso(T - 3600), until=iso(T + 86_400))

    @property
    def missed(self):
        """The cause, by scan number."""
        scans = self.report()["scans"]
        return {scan["number"]: scan["cause"] for scan in scans if scan["outcome"] == "missed"}

    def counts(self):
        now = self.manager.outcomes.counts()
        return {outcome: count + now[outcome] for outcome, count in self.counted.items()}

    def texts(self, message_id):
        return [text for said_id, text in self.said if said_id == message_id]

    def standing(self, prefix=""):
        return [each.id for each in self.manager.messages.current() if each.id.startswith(prefix)]

    def _replace_sockets_threads_and_syncs(self):
        pwrite, disk_usage = os.pwrite, shutil.disk_usage

        def failing_pwrite(fd, *arguments):
            if self.writes_fail and ".fits" in os.readlink(f"/proc/self/fd/{fd}"):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return pwrite(fd, *arguments)

        def free_space(path):
            if self.disk_full and self.manager.machine.state == "Activating":
                self.refusals.append(self.time)
                return SimpleNamespace(free=0)
            return disk_usage(path)

        patch, startup = pytest.MonkeyPatch(), "ccbmgr.daemon.observatory.startup"
        patch.setattr("ccbmgr.base.worker.Worker.run", run_in_the_loop)
        patch.setattr("ccbmgr.daemon.service.ControlServer", functools.partial(_NoSockets, self))
        patch.setattr("ccbmgr.daemon.service.load_endpoints", lambda _: "in memory")
        patch.setattr(f"{startup}.Directory", functools.partial(_NoSockets, self))
        patch.setattr(f"{startup}.Coordinator", functools.partial(_SetCoordinator, self))
        patch.setattr("ccbmgr.archive.log_file.MonitorLog.write", lambda *_: None)
        patch.setattr(os, "pwrite", failing_pwrite)
        patch.setattr(shutil, "disk_usage", free_space)
        for sync in ("fsync", "fdatasync"):
            patch.setattr(os, sync, lambda _: None)
        return patch
