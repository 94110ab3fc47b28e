"""Records the serial console: in a file with time stamps, in memory, and as events."""

import collections
import contextlib
import itertools
import os
import threading
from pathlib import Path
from typing import Any, TextIO

from ccbmgr.base.errors import cause_of
from ccbmgr.base.line_queue import LineQueue
from ccbmgr.base.times import Clock, iso
from ccbmgr.catalogue import CONSOLE, DISK_CONSOLE
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.events import Publish
from ccbmgr.health.messages import Messages
from ccbmgr.link.console import ConsoleReader

LINES_KEPT = 500  # in memory, for `ccbmgr console`
QUEUED_LINES = 5000  # how many may wait for the file
QUOTED_CHARACTERS = 160  # of each line that a message quotes
FILE_BYTES = 10 * 2**20  # a file of this size is renamed to NAME.log.1, replacing the one before


class ConsoleWatch:
    """One thread reads the port, and another writes the file, so a stalled disk hides no line.

    The event loop calls `tick`, which publishes the new lines and reports either thread's problem.
    """

    def __init__(self, config: Config, messages: Messages, publish: Publish, clock: Clock) -> None:
        self._console = config.console
        self._messages, self._publish, self._clock = messages, publish, clock
        self._lines: collections.deque[dict[str, Any]] = collections.deque(maxlen=LINES_KEPT)
        self._line_numbers = itertools.count(1)
        self._last_published = 0
        self._reader: ConsoleReader | None = None
        self._port_problem: str | None = None
        self._file = _ConsoleFile(Path(config.fits.log_dir) / f"{config.device}-console.log")
        self._unwritten: LineQueue[str] = LineQueue(QUEUED_LINES)
        self._writer = threading.Thread(target=self._write_file, name="console file", daemon=True)

    def as_json(self) -> dict[str, Any]:
        return {"url": self._console.url or None, "lines": self._lines_after(0)}

    def latest_lines(self, count: int) -> list[str]:
        """The latest `count` lines, shortened for quoting in a message."""
        return [line["text"][:QUOTED_CHARACTERS] for line in self._lines_after(0)[-count:]]

    def start(self) -> None:
        if url := self._console.url:
            self._reader = ConsoleReader(url, self._console.baud, self._on_lines, self._on_problem)
            self._reader.start()
            self._writer.start()

    def tick(self) -> None:
        if self._reader is None:
            return
        if not (self._reader.is_alive() and self._writer.is_alive()):
            raise RuntimeError("the console's thread has died")
        self._report_problems()
        if new_lines := self._lines_after(self._last_published):
            self._last_published = new_lines[-1]["number"]
            self._publish("console", {"lines": new_lines})

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._unwritten.close()

    def _lines_after(self, number: int) -> list[dict[str, Any]]:
        newest_first = reversed(self._lines.copy())  # a copy, since the port's thread adds to them
        return [*itertools.takewhile(lambda line: line["number"] > number, newest_first)][::-1]

    def _report_problems(self) -> None:
        port, file = self._port_problem, self._file.problem
        if not file and (lost := self._unwritten.unreported):
            file = f"{lost} lines were dropped, because log_dir has stalled"
        self._messages.keep(
            CONSOLE, port and f"The console {self._console.url} cannot be read: {port}"
        )
        self._messages.keep(DISK_CONSOLE, file and f"The console is not being recorded: {file}")

    def _time_stamp(self) -> str:
        return iso(self._clock.now(), "milliseconds")

    # In the port's thread

    def _on_problem(self, problem: str | None) -> None:
        self._port_problem = problem

    def _on_lines(self, lines: list[str]) -> None:
        stamp = self._time_stamp()
        for text in lines:
            self._lines.append({"number": next(self._line_numbers), "time": stamp, "text": text})
            self._unwritten.put(f"{stamp} {text}\n")

    # In the file's thread

    def _write_file(self) -> None:
        with contextlib.closing(self._file):
            self._unwritten.write_out(self._file.append, self._note_loss)

    def _note_loss(self, count: int) -> None:
        note = f"({count} lines were dropped while this file could not be written)"
        self._file.append(f"{self._time_stamp()} {note}\n")


class _ConsoleFile:
    """A text file that stays open. It is opened again if it is removed, renamed, full or fails."""

    def __init__(self, path: Path) -> None:
        self.problem: str | None = None  # why the latest line could not be written
        self._path = path
        self._file: TextIO | None = None

    def append(self, line: str) -> bool:
        """Write one line, and return whether that worked."""
        written = False
        try:
            file = self._opened()
            file.write(line)
            file.flush()
            written = True
            if os.fstat(file.fileno()).st_size >= FILE_BYTES:
                self.close()
                self._path.replace(self._path.with_suffix(".log.1"))
            self.problem = None
        except OSError as error:
            self.problem = f"cannot write {self._path}: {cause_of(error)}"
            self.close()
        return written

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # it repeats the error of a write that has failed
                self._file.close()
            self._file = None

    def _opened(self) -> TextIO:
        if self._file and self._is_at_path(self._file):
            return self._file
        self.close()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._path.open("a", encoding="utf-8")
        return self._file

    def _is_at_path(self, file: TextIO) -> bool:
        """Writing to a deleted file raises no error, so this is checked before each line."""
        try:
            return os.path.samestat(os.fstat(file.fileno()), self._path.stat())
        except OSError:
            return False
