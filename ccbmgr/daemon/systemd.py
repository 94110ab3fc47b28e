"""Living under systemd: readiness, the watchdog, and logs that suit the journal."""

import contextlib
import logging
import os
import socket
import sys
import time

from ccbmgr.base.text import printable

_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


def notify(*assignments: str) -> None:
    """sd_notify. It does nothing when systemd is not listening."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, address)


def watchdog_period_s() -> float:
    """How often to say that the main loop is alive."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    return min(1.0, int(limit_us) / 3e6) if limit_us.isdigit() and int(limit_us) else 1.0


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


def log_to_stderr(level: int = logging.INFO) -> None:
    stream = os.fstat(sys.stderr.fileno())
    for_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(for_journal))
    logging.basicConfig(level=level, handlers=[handler])
