"""Writes every frame of the link to a text file, for `ccbmgr serve --trace-link FILE`.

The event loop only queues the bytes. A thread cuts them into frames and writes them, so a slow or
full disk delays nothing.
"""

import logging
import queue
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from ccbmgr.base.errors import ConfigError, cause_of
from ccbmgr.base.times import Clock, iso
from ccbmgr.link import codec

log = logging.getLogger(__name__)

LIMIT_MB = 100
MOST_WAITING_BYTES = 16 * 2**20  # a minute of the fastest integrations
CLOSE_PATIENCE_S = 2.0

Direction = Literal["sent", "received", "closed"]


class _Piece(NamedTuple):
    time_s: float
    link: str
    direction: Direction
    data: bytes


class Trace:
    """Appends to `path`. The trace never has a gap: if it cannot go on, it ends and logs why."""

    def __init__(self, path: Path, clock: Clock, limit_bytes: int = LIMIT_MB * 10**6) -> None:
        self._path, self._clock, self._limit_bytes = path, clock, limit_bytes
        try:
            self._file = path.open("a", encoding="ascii")
            self._size = path.stat().st_size
        except OSError as error:
            raise ConfigError(f"cannot write the trace {path}: {cause_of(error)}") from None
        self._pieces: queue.SimpleQueue[_Piece | None] = queue.SimpleQueue()
        self._queued_bytes = self._taken_bytes = 0  # each is counted by only one thread
        self._unfinished: dict[str, bytes] = {}  # the start of the next frame on each link
        self._ended = False
        self._thread = threading.Thread(target=self._write_out, name="trace", daemon=True)
        self._thread.start()

    def record(self, link: str, direction: Direction, data: bytes | memoryview = b"") -> None:
        if self._ended:
            return
        if self._queued_bytes - self._taken_bytes > MOST_WAITING_BYTES:
            self._end("the disk cannot keep up")
            return
        self._queued_bytes += len(data)
        self._pieces.put(_Piece(self._clock.now(), link, direction, bytes(data)))

    def close(self) -> None:
        self._pieces.put(None)
        self._thread.join(CLOSE_PATIENCE_S)

    def _end(self, why: str) -> None:
        self._ended = True
        log.warning("The trace in %s has ended, because %s", self._path, why)

    def _write_out(self) -> None:
        try:
            with self._file as file:
                while piece := self._pieces.get():
                    self._taken_bytes += len(piece.data)
                    for line in self._lines(piece):
                        self._size += len(line)
                        if self._size > self._limit_bytes:
                            self._end(f"the file has reached {self._limit_bytes / 10**6:g} MB")
                            return
                        file.write(line)
                    file.flush()
        except OSError as error:
            self._end(f"it cannot be written: {cause_of(error)}")

    def _lines(self, piece: _Piece) -> Iterator[str]:
        start = f"{iso(piece.time_s, 'milliseconds')} {piece.link}"
        match piece.direction:
            case "closed":
                if rest := self._unfinished.pop(piece.link, b""):
                    yield f"{start} received Incomplete {rest.hex()}\n"
                yield f"{start} closed\n"
                return
            case "sent":
                frames, _ = codec.named_frames(piece.data)
            case "received":
                stream = self._unfinished.get(piece.link, b"") + piece.data
                frames, self._unfinished[piece.link] = codec.named_frames(stream)
        for name, frame in frames:
            yield f"{start} {piece.direction} {name} {frame.hex()}\n"
