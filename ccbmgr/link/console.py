"""Reads the serial console of the CCB's computer, which still works when its network is down."""

import contextlib
import errno
import io
import pkgutil
import re
import select
import socket
import threading
from collections.abc import Callable

import serial
import serial.urlhandler

from ccbmgr.base.keepalive import keep_alive
from ccbmgr.base.text import printable

MAX_LINE_BYTES = 500  # a longer line is split
READ_WAIT_S = 0.25  # after this much silence, an unfinished line is passed on as it is
IDLE_WAIT_S = 2.0  # a silent port is read this often, in case it has failed without a sign
REOPEN_S = 0.5


def url_schemes() -> list[str]:
    """The words that pyserial accepts before `://`, such as `socket` and `rfc2217`."""
    handlers = pkgutil.iter_modules(serial.urlhandler.__path__)
    return [handler.name.removeprefix("protocol_") for handler in handlers]


def _explain(error: Exception) -> str:
    """Say why the port could not be opened or read."""
    if getattr(error, "errno", None) == errno.EWOULDBLOCK:
        return "another program, perhaps a second manager, has locked it"
    original: BaseException = error
    if not isinstance(error, OSError):
        # Given a mistyped URL, pyserial can raise a second error while it describes the first.
        while original.__context__:
            original = original.__context__
    return str(original) or repr(original)


class LineSplitter:
    """Turns a noisy byte stream into printable lines of bounded length. Blank lines are dropped."""

    def __init__(self) -> None:
        self.unfinished = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, last = re.split(rb"[\r\n]", self.unfinished + data)
        # A line that never ends is passed on in full-length pieces, so that it cannot fill memory.
        full_pieces = len(last) - len(last) % MAX_LINE_BYTES
        lines.append(last[:full_pieces])
        self.unfinished = last[full_pieces:]
        return [_as_text(piece) for line in lines for piece in _pieces(line)]

    def flush(self) -> list[str]:
        """Give up the unfinished line, which may be a prompt or the last words before a crash."""
        return self.feed(b"\n")


def _pieces(line: bytes) -> list[bytes]:
    return [line[start : start + MAX_LINE_BYTES] for start in range(0, len(line), MAX_LINE_BYTES)]


def _as_text(raw: bytes) -> str:
    return printable(raw.decode(errors="backslashreplace").expandtabs())


class ConsoleReader(threading.Thread):
    """Reads a device or pyserial URL, and reopens it whenever it fails.

    `on_problem` is told what is wrong with the port, or None once the port has opened. Both
    callbacks run in this thread.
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
        # Closing one end of this pair wakes the thread while it waits for input.
        self._stop_sender, self._stop_receiver = socket.socketpair()

    def stop(self) -> None:
        self._stopping.set()
        self._stop_sender.close()

    def run(self) -> None:
        with self._stop_receiver:
            while not self._stopping.is_set():
                try:
                    self._read_port()
                # pyserial raises more than SerialException: termios.error for an unplugged adapter,
                # and KeyError or re.error for a mistyped URL. None of them may stop the daemon.
                except Exception as error:
                    self._emit(self._splitter.flush())
                    self._on_problem(printable(_explain(error)))
                    self._stopping.wait(REOPEN_S)

    def _read_port(self) -> None:
        port = serial.serial_for_url(
            self._url, baudrate=self._baud, timeout=READ_WAIT_S, exclusive=True
        )
        try:
            # pyserial has no keepalive option, and no public name for a terminal server's socket.
            if connection := getattr(port, "_socket", None):
                keep_alive(connection)
            self._on_problem(None)
            while not self._stopping.is_set():
                self._read_some(port)
        finally:
            with contextlib.suppress(Exception):
                port.close()

    def _read_some(self, port: serial.Serial) -> None:
        if not self._splitter.unfinished:
            # The console is silent for days, so sleep here and do not poll. A port with no file
            # descriptor, such as rfc2217://, is polled by the read below.
            with contextlib.suppress(io.UnsupportedOperation):
                select.select([port.fileno(), self._stop_receiver.fileno()], [], [], IDLE_WAIT_S)
        # Ask for no more than is waiting: pyserial discards a partial read when the port fails.
        data = port.read(port.in_waiting or 1)
        self._emit(self._splitter.feed(data) if data else self._splitter.flush())

    def _emit(self, lines: list[str]) -> None:
        if lines:
            self._on_lines(lines)
