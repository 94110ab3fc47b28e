"""The serial console of the CCB's embedded computer: its only voice when the network is down."""

import contextlib
import errno
import pkgutil
import re
import threading
from collections.abc import Callable

import serial
import serial.urlhandler

from ccbmgr.base.keepalive import keep_alive
from ccbmgr.base.text import printable

MAX_LINE_BYTES = 500
READ_WAIT_S = 0.25
REOPEN_S = 0.5


def url_schemes() -> list[str]:
    """What pyserial takes before `://`."""
    handlers = pkgutil.iter_modules(serial.urlhandler.__path__)
    return [handler.name.removeprefix("protocol_") for handler in handlers]


def _explain(error: Exception) -> str:
    """With a mistyped URL, pyserial can trip while it words its complaint. Give the complaint."""
    if getattr(error, "errno", None) == errno.EWOULDBLOCK:
        return "another program, perhaps a second manager, has locked it"
    first: BaseException = error
    if not isinstance(error, OSError):
        while first.__context__:
            first = first.__context__
    return str(first) or repr(first)


class LineSplitter:
    """Turns a noisy byte stream into printable lines of bounded length."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = re.split(rb"[\r\n]", self._rest + data)
        whole = len(rest) - len(rest) % MAX_LINE_BYTES
        self._rest = rest[whole:]
        return [
            printable(line[at : at + MAX_LINE_BYTES].decode(errors="backslashreplace").expandtabs())
            for line in (*lines, rest[:whole])
            for at in range(0, len(line), MAX_LINE_BYTES)
        ]

    def flush(self) -> list[str]:
        """The unfinished line: a prompt, or the last words before a crash."""
        return self.feed(b"\n")


class ConsoleReader(threading.Thread):
    """Reads a pyserial URL, and reopens it whenever it fails. Callbacks run in this thread.

    `on_problem` gets what is wrong with the port, or None when it has opened.
    """

    def __init__(
        self,
        url: str,
        baud: int,
        on_lines: Callable[[list[str]], None],
        on_problem: Callable[[str | None], None],
    ) -> None:
        super().__init__(name="console", daemon=True)
        self._url, self._baud = url, baud
        self._on_lines, self._on_problem = on_lines, on_problem
        self._splitter = LineSplitter()
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._read_port()
            # pyserial raises more than SerialException: termios.error for an unplugged adapter,
            # and KeyError or re.error for a mistyped URL. None of them is worth a scan.
            except Exception as error:
                self._emit(self._splitter.flush())
                self._on_problem(printable(_explain(error)))
                self._stopping.wait(REOPEN_S)

    def _read_port(self) -> None:
        port = serial.serial_for_url(
            self._url, baudrate=self._baud, timeout=READ_WAIT_S, exclusive=True
        )
        try:
            # pyserial has no option for this, and no public name for a terminal server's socket.
            if connection := getattr(port, "_socket", None):
                keep_alive(connection)
            self._on_problem(None)
            while not self._stopping.is_set():
                # Never more than is waiting: pyserial drops a part-filled read when a port fails.
                data = port.read(port.in_waiting or 1)
                self._emit(self._splitter.feed(data) if data else self._splitter.flush())
        finally:
            with contextlib.suppress(Exception):
                port.close()

    def _emit(self, lines: list[str]) -> None:
        if lines:
            self._on_lines(lines)
