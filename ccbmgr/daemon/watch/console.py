"""The record of the serial console: a file with time stamps, the latest lines, and events."""

import collections
import itertools
import queue
import threading
from pathlib import Path
from typing import Any

from ccbmgr.base.errors import cause_of
from ccbmgr.base.times import Clock, iso
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.events import Publish
from ccbmgr.health.catalogue import CONSOLE, DISK_CONSOLE
from ccbmgr.health.messages import Messages
from ccbmgr.link.console import ConsoleReader

LINES_KEPT = 500
QUEUED_LINES = 5000  # for the file
FILE_BYTES = 10 * 2**20  # then it becomes the one older file


class ConsoleWatch:
    """One thread reads the port, and another writes the file. `tick` collects what they leave."""

    def __init__(self, config: Config, messages: Messages, publish: Publish, clock: Clock) -> None:
        self._console = config.console
        self._path = Path(config.fits.log_dir) / f"{config.device}-console.log"
        self._messages, self._publish, self._clock = messages, publish, clock
        self._lines: collections.deque[dict[str, Any]] = collections.deque(maxlen=LINES_KEPT)
        self._lines_lock = threading.Lock()
        self._numbers = itertools.count(1)
        self._published = 0
        self._reader: ConsoleReader | None = None
        self._writer = threading.Thread(target=self._write_out, name="console file", daemon=True)
        self._unwritten: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._dropped = self._confessed = 0
        self._port_problem: str | None = None
        self._file_problem: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {"url": self._console.url or None, "lines": self._recent()}

    def last_words(self, count: int) -> list[str]:
        return [line["text"][:160] for line in self._recent()[-count:]]

    def start(self) -> None:
        if url := self._console.url:
            self._reader = ConsoleReader(url, self._console.baud, self._take, self._note_problem)
            self._reader.start()
            self._writer.start()

    def tick(self) -> None:
        if self._reader is None:
            return
        if not (self._reader.is_alive() and self._writer.is_alive()):
            raise RuntimeError("the console's thread has died")
        self._report()
        if fresh := [line for line in self._recent() if line["number"] > self._published]:
            self._published = fresh[-1]["number"]
            self._publish("console", {"lines": fresh})

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._unwritten.put(None)

    def _recent(self) -> list[dict[str, Any]]:
        with self._lines_lock:
            return list(self._lines)

    def _report(self) -> None:
        port, file = self._port_problem, self._file_problem
        if lost := self._dropped - self._confessed:
            file = f"{lost} lines were dropped, because log_dir has stalled"
        self._messages.keep(
            CONSOLE, port and f"The console {self._console.url} cannot be read: {port}"
        )
        self._messages.keep(DISK_CONSOLE, file and f"The console is not being recorded: {file}")

    def _note_problem(self, problem: str | None) -> None:
        self._port_problem = problem

    def _take(self, lines: list[str]) -> None:
        stamp = iso(self._clock.now(), "milliseconds")
        with self._lines_lock:
            self._lines.extend(
                {"number": next(self._numbers), "time": stamp, "text": text} for text in lines
            )
        for text in lines:
            if self._unwritten.qsize() < QUEUED_LINES:
                self._unwritten.put(f"{stamp} {text}\n")
            else:
                self._dropped += 1

    def _write_out(self) -> None:
        while line := self._unwritten.get():
            self._write(line)
            if self._unwritten.empty() and (lost := self._dropped - self._confessed):
                stamp = iso(self._clock.now(), "milliseconds")
                self._write(f"{stamp} ({lost} lines were dropped while log_dir was stalled)\n")
                self._confessed += lost

    def _write(self, line: str) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
                full = file.tell() >= FILE_BYTES
            if full:
                self._path.replace(self._path.with_suffix(".log.1"))
            self._file_problem = None
        except OSError as error:
            self._file_problem = f"cannot write {self._path}: {cause_of(error)}"
