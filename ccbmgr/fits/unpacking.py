"""Unpacking a gzipped file into a temporary file. cfitsio would unpack all of it into memory."""

import gzip
import os
import tempfile
import zlib
from typing import IO

from ccbmgr.base import disk
from ccbmgr.base.errors import cause_of

_PIECE_BYTES = 2**20


class Unpacker:
    """Unpacks only as far as has been read, so that a file with a bad start is refused quickly.

    Every method raises OSError, with text for the user.
    """

    def __init__(self, packed: gzip.GzipFile, copy: IO[bytes], max_bytes: int) -> None:
        self._gzip, self._copy, self._max_bytes = packed, copy, max_bytes
        self._unpacked_bytes = 0

    def read_at(self, size: int, offset: int) -> bytes:
        while self._unpacked_bytes < offset + size and self._unpack_piece():
            pass
        return os.pread(self._copy.fileno(), size, offset)

    def finish(self) -> int:
        """Unpack the rest, and return the descriptor of the copy."""
        while self._unpack_piece():
            pass
        return self._copy.fileno()

    def _unpack_piece(self) -> bool:
        """Returns False at the end of the file."""
        try:
            piece = self._gzip.read(_PIECE_BYTES)
        except EOFError:
            raise OSError("the file is truncated: its gzip stream has no end") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise OSError(f"its gzip stream is damaged ({error})") from None
        if self._unpacked_bytes + len(piece) > self._max_bytes:
            limit = f"{self._max_bytes // 2**20:,} MiB"
            raise OSError(f"it unpacks to more than {limit}, so gunzip it first")
        try:
            disk.write_at(self._copy.fileno(), piece, self._unpacked_bytes)
        except OSError as error:
            where = f"{tempfile.gettempdir()} ({cause_of(error)})"
            advice = "set TMPDIR to another folder"
            raise OSError(f"it cannot be unpacked in {where}; {advice}") from None
        self._unpacked_bytes += len(piece)
        return bool(piece)
