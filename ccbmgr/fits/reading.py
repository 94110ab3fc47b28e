"""Opening any FITS file with fitsio, gzipped or not and whatever its path, with one-line errors."""

import contextlib
import gzip
import os
import re
import stat
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fitsio
import numpy as np
from numpy.typing import NDArray

from ccbmgr.base import disk
from ccbmgr.base.errors import FileError, cause_of
from ccbmgr.fits.header import Header, padded

CHUNK_BYTES = 2**22
MAX_IN_MEMORY_BYTES = 2**26
MAX_UNPACKED_BYTES = 2**33
FITS_MARK, GZIP_MARK = b"SIMPLE  =", b"\x1f\x8b"
_IN_HEAP = re.compile(r"\s*\d*[PQ]")  # the TFORM of a column of variable length

Rows = NDArray[np.void]


class Malformed(Exception):
    """What is wrong with a file, in a user's words. `open_fits` adds the path."""


@dataclass(frozen=True)
class Hdu:
    name: str
    header: dict[str, Any]  # in the order of the cards
    header_at: int
    data_at: int
    end: int
    _source: Any

    @property
    def nrows(self) -> int:
        return int(self.header.get("NAXIS2", 0))

    @property
    def columns(self) -> dict[str, int]:
        """The number of each column, which is the n of its TFORMn."""
        count = self.header.get("TFIELDS", 0)
        return {str(self.header.get(f"TTYPE{n}", "")).upper(): n for n in range(1, count + 1)}

    def read(self, columns: Sequence[str] | None = None, start: int = 0, stop: int = -1) -> Rows:
        """Rows `start` up to `stop`, or to the end, with column names in upper case."""
        if self.header.get("XTENSION") not in ("BINTABLE", "TABLE"):
            raise Malformed(f"{self.name} is not a table")
        if absent := [name for name in columns or () if name not in self.columns]:
            raise Malformed(f"its {self.name} table has no column {absent[0]}")
        stop = self.nrows if stop < 0 else min(stop, self.nrows)
        rows: Rows = self._source.read_slice(start, stop, upper=True, trim_strings=True)
        return rows[list(columns)] if columns else rows

    def chunks(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        """All rows, a few megabytes at a time."""
        step = max(1, CHUNK_BYTES // max(1, self.header["NAXIS1"]))
        for start in range(0, self.nrows, step):
            yield self.read(columns, start, start + step)


@dataclass(frozen=True)
class FitsFile:
    path: Path
    fd: int  # of the unpacked bytes
    hdus: list[Hdu]
    packed: bool

    @property
    def primary(self) -> dict[str, Any]:
        return self.hdus[0].header

    def find(self, name: str) -> Hdu | None:
        return next((hdu for hdu in self.hdus[1:] if hdu.name.upper() == name.upper()), None)

    def table(self, name: str) -> Hdu:
        if hdu := self.find(name):
            return hdu
        raise FileError(f"{self.path}: it has no {name} table")


@contextlib.contextmanager
def open_fits(path: Path, *, in_memory: bool = False) -> Iterator[FitsFile]:
    """Open a file to read. What its content makes go wrong inside the block is a FileError.

    fitsio holds the GIL while it reads, so a stalled disk would stop every thread. With
    `in_memory`, which is for small files, it is given a copy.
    """
    try:
        with contextlib.ExitStack() as stack:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a named pipe must not hang us
            stack.callback(os.close, fd)
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                raise Malformed("it is not a file")
            if packed := os.pread(fd, len(GZIP_MARK), 0) == GZIP_MARK:
                fd = _unpack(fd, stack, MAX_IN_MEMORY_BYTES if in_memory else MAX_UNPACKED_BYTES)
            _check_start(fd)
            if in_memory:
                fd = _copy_to_memory(fd, stack)
            # By descriptor, because cfitsio reads `[`, `(` and `$` in a name as syntax.
            source = stack.enter_context(fitsio.FITS(f"/dev/fd/{fd}"))
            with warnings.catch_warnings(action="ignore"):  # the checker reports odd cards
                hdus = [_describe(index, hdu) for index, hdu in enumerate(source)]
            _check_end(fd, hdus[-1])
            yield FitsFile(path, fd, hdus, packed)
    except (OSError, Malformed) as error:
        raise FileError(f"{path}: {_first_line(error)}") from None
    except (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError) as error:
        raise FileError(f"{path}: the file is damaged ({_first_line(error)})") from None


def _unpack(fd: int, stack: contextlib.ExitStack, most_bytes: int) -> int:
    """Into a temporary file that has no name. cfitsio would unpack all of it into memory."""
    copy = stack.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
    size = 0
    try:
        with open(fd, "rb", closefd=False) as raw, gzip.open(raw) as packed:
            while piece := packed.read(CHUNK_BYTES):
                if not (size or piece.startswith(FITS_MARK)):
                    raise Malformed("it is gzipped, but what it holds is not a FITS file")
                if size + len(piece) > most_bytes:
                    limit = f"{most_bytes // 2**20:,} MiB"
                    raise Malformed(f"it unpacks to more than {limit}, so gunzip it first")
                _write_unpacked(copy, piece, size)
                size += len(piece)
    except EOFError:
        raise Malformed("the file is truncated: its gzip stream has no end") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise Malformed(f"its gzip stream is damaged ({error})") from None
    return copy


def _write_unpacked(fd: int, piece: bytes, offset: int) -> None:
    try:
        disk.write_at(fd, piece, offset)
    except OSError as error:
        where = f"{tempfile.gettempdir()} ({cause_of(error)})"
        raise Malformed(f"it cannot be unpacked in {where}; set TMPDIR to another folder") from None


def _copy_to_memory(fd: int, stack: contextlib.ExitStack) -> int:
    if (size := os.fstat(fd).st_size) > MAX_IN_MEMORY_BYTES:
        raise Malformed(f"it is larger than {MAX_IN_MEMORY_BYTES // 2**20} MiB")
    copy = os.memfd_create("fits")
    stack.callback(os.close, copy)
    disk.write_at(copy, os.pread(fd, size, 0), 0)
    return copy


def _first_line(error: Exception) -> str:
    return cause_of(error).splitlines()[0]


def _describe(index: int, source: Any) -> Hdu:
    header = {
        card["name"]: card["value"].rstrip() if isinstance(card["value"], str) else card["value"]
        for card in source.read_header_list()
        if card["name"]
    }
    name = str(header.get("EXTNAME", f"HDU {index}")) if index else "PRIMARY"
    at = source.get_offsets()
    return Hdu(name, header, at["header_start"], at["data_start"], at["data_end"], source)


def _check_start(fd: int) -> None:
    if not (size := os.fstat(fd).st_size):
        raise Malformed("the file is empty")
    if os.pread(fd, len(FITS_MARK), 0) != FITS_MARK:
        raise Malformed("it is not a FITS file, plain or gzipped")
    if (header := Header.read(fd, 0)) is None or size < header.size:
        raise Malformed("the file is truncated: it ends inside its first header")


def _check_end(fd: int, last: Hdu) -> None:
    size = os.fstat(fd).st_size
    needed = last.end
    forms = (str(last.header.get(f"TFORM{number}")) for number in last.columns.values())
    if last.columns and not any(_IN_HEAP.match(form) for form in forms):
        # What follows the rows is reserved space, which a file that is being closed gives back.
        needed = padded(last.data_at + last.header["NAXIS1"] * last.nrows)
    if size < needed:
        raise Malformed(f"the file is truncated: it has {size} of {needed} bytes")
    if (beyond := os.pread(fd, 8, last.end)) and b"XTENSION".startswith(beyond):
        raise Malformed(f"the file is truncated or damaged in the header after {last.name}")
