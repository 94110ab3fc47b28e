"""The daemon's output. No reader, however stalled, can hold up whoever writes it."""

import atexit
import io
import logging
import os
import queue
import select
import sys
import threading
import time
from typing import TextIO

from ccbmgr.base.text import printable

log = logging.getLogger(__name__)

QUEUED_WRITES = 2000
EXIT_PATIENCE_S = 1.0
_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class QueuedOutput(io.TextIOBase):
    """Stands in for a stream. A thread does the writing, and what does not fit is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._fd, self._encoding = stream.fileno(), stream.encoding
        self._queue: queue.SimpleQueue[bytes | threading.Event] = queue.SimpleQueue()
        self._overflowed = self._failed = 0
        threading.Thread(target=self._write_out, name="output", daemon=True).start()
        atexit.register(self.drain)

    @property
    def lines_dropped(self) -> int:
        return self._overflowed + self._failed

    def fileno(self) -> int:
        return self._fd

    def write(self, text: str) -> int:
        if self._queue.qsize() >= QUEUED_WRITES:
            self._overflowed += text.count("\n")
        elif data := text.encode(self._encoding, "backslashreplace"):
            self._queue.put(data)
        return len(text)

    def drain(self) -> None:
        """Wait, but not for long, until what is queued has been written."""
        reached = threading.Event()
        self._queue.put(reached)
        reached.wait(EXIT_PATIENCE_S)

    def _write_out(self) -> None:
        confessed = 0
        while True:
            item = self._queue.get()
            if isinstance(item, threading.Event):
                item.set()
            elif self._write(item) and self._queue.empty() and self.lines_dropped > confessed:
                lost, confessed = self.lines_dropped - confessed, self.lines_dropped
                log.warning("%d lines of this log were dropped while it could not be written", lost)

    def _write(self, data: bytes) -> bool:
        # Not through the stream, whose lock Python would wait for at exit.
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                select.select([], [self._fd], [])
            except OSError:
                self._failed += data.count(b"\n")
                return False
        return True


class _Lines(logging.Formatter):
    """The journal stamps each line itself, and reads its priority from a `<n>` in front."""

    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._for_journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 7)}>"
        else:
            stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
            prefix = f"{stamp} {record.levelname:7} "
        return "\n".join(prefix + printable(line) for line in lines)


def log_to_stderr(level: int = logging.INFO) -> QueuedOutput:
    stream = os.fstat(sys.stderr.fileno())
    for_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    output = QueuedOutput(sys.stderr)
    handler = logging.StreamHandler(output)
    handler.setFormatter(_Lines(for_journal))
    logging.basicConfig(level=level, handlers=[handler])
    return output


def log_lines_dropped() -> int:
    """How many lines of the log this process has failed to write."""
    streams = (getattr(handler, "stream", None) for handler in logging.root.handlers)
    return sum(stream.lines_dropped for stream in streams if isinstance(stream, QueuedOutput))
