"""The daemon's log and standard output. A stalled terminal or pipe never holds up the daemon."""

import atexit
import io
import logging
import os
import select
import sys
import threading
import time
from typing import TextIO

from ccbmgr.base.line_queue import LineQueue
from ccbmgr.base.text import printable

log = logging.getLogger(__name__)

QUEUED_WRITES = 2000
EXIT_PATIENCE_S = 1.0
_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}
_SYSLOG_DEBUG = 7


class QueuedOutput(io.TextIOBase):
    """Replaces a stream such as stderr. `write` only queues the text, and a thread writes it.

    Lines that do not fit in the queue are dropped and counted, and the log says so afterwards.
    """

    def __init__(self, stream: TextIO) -> None:
        self._fd, self._encoding = stream.fileno(), stream.encoding
        self._queue: LineQueue[bytes] = LineQueue(QUEUED_WRITES)
        threading.Thread(target=self._write_out, name="output", daemon=True).start()
        atexit.register(self._queue.flush, EXIT_PATIENCE_S)

    @property
    def lines_dropped(self) -> int:
        return self._queue.dropped

    def fileno(self) -> int:
        return self._fd

    def write(self, text: str) -> int:
        if data := text.encode(self._encoding, "backslashreplace"):
            self._queue.put(data, lines=text.count("\n"))
        return len(text)

    def _write_out(self) -> None:
        self._queue.write_out(self._write_to_descriptor, _log_loss)

    def _write_to_descriptor(self, data: bytes) -> bool:
        # This bypasses the original stream, because Python waits for that stream's lock at exit.
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                select.select([], [self._fd], [])
            except OSError:
                return False
        return True


def _log_loss(count: int) -> None:
    log.warning("%d lines of this log were dropped while it could not be written", count)


class _LineFormatter(logging.Formatter):
    """Starts each line with its time and level.

    systemd's journal adds the time itself, so there a line starts with its priority, as in `<4>`.
    """

    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._for_journal:
            prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, _SYSLOG_DEBUG)}>"
        else:
            stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
            prefix = f"{stamp} {record.levelname:7} "
        return "\n".join(prefix + printable(line) for line in lines)


def log_to_stderr(level: int = logging.INFO) -> QueuedOutput:
    """Send the log to stderr through a queue, and return the stream that replaces stderr."""
    stream = os.fstat(sys.stderr.fileno())
    for_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    output = QueuedOutput(sys.stderr)
    handler = logging.StreamHandler(output)
    handler.setFormatter(_LineFormatter(for_journal))
    logging.basicConfig(level=level, handlers=[handler])
    return output


def log_lines_dropped() -> int:
    """How many lines of the log this process has failed to write."""
    streams = (getattr(handler, "stream", None) for handler in logging.root.handlers)
    return sum(stream.lines_dropped for stream in streams if isinstance(stream, QueuedOutput))
