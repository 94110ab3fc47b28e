"""Opening any FITS file with fitsio, gzipped or not, and whatever characters its path has.

A file that is truncated, damaged or beyond the limits in `header` gets a one-line FileError.
"""

import contextlib
import functools
import gzip
import os
import re
import stat
import tempfile
import warnings
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fitsio
import numpy as np
from numpy.typing import NDArray

from ccbmgr.base import disk
from ccbmgr.base.errors import FileError, cause_of
from ccbmgr.base.progress import tracked
from ccbmgr.fits.header import Header, ReadAt, padded, walk_headers
from ccbmgr.fits.unpacking import Unpacker

CHUNK_BYTES = 2**22
MAX_IN_MEMORY_BYTES = 2**26
MAX_UNPACKED_BYTES = 2**33
SHARED_MEMORY = "/dev/shm"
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
    _source: Any  # fitsio's HDU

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
        for start in tracked(range(0, self.nrows, step), "rows"):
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
    """Open a file to read. An error that its content causes inside the block becomes a FileError.

    fitsio holds the GIL while it reads, so a stalled disk would stop every thread. The daemon
    therefore passes `in_memory`, which gives fitsio a copy in memory. That suits small files only.
    """
    try:
        with contextlib.ExitStack() as stack:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a named pipe must not hang us
            stack.callback(os.close, fd)
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                raise Malformed("it is not a file")
            if packed := os.pread(fd, len(GZIP_MARK), 0) == GZIP_MARK:
                limit = MAX_IN_MEMORY_BYTES if in_memory else MAX_UNPACKED_BYTES
                stream = stack.enter_context(gzip.GzipFile(f"/dev/fd/{fd}"))
                unpacker = Unpacker(stream, stack.enter_context(tempfile.TemporaryFile()), limit)
                headers = find_headers(unpacker.read_at)  # a bad one stops the unpacking at once
                fd = unpacker.finish()
            else:
                headers = find_headers(functools.partial(os.pread, fd))
            if in_memory:
                fd = _copy_to_memory(fd, stack)
            # Opened by descriptor, because cfitsio reads `[`, `(` and `$` in a name as syntax.
            source = stack.enter_context(fitsio.FITS(f"/dev/fd/{fd}"))
            with warnings.catch_warnings(action="ignore"):  # `verify` is there to report odd cards
                hdus = [_describe(index, hdu, headers) for index, hdu in enumerate(source)]
            _check_end(fd, hdus[-1])
            yield FitsFile(path, fd, hdus, packed)
    except (OSError, Malformed) as error:
        raise FileError(f"{path}: {_first_line(error)}") from None
    except (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError) as error:
        raise FileError(f"{path}: the file is damaged ({_first_line(error)})") from None


def find_headers(read_at: ReadAt) -> dict[int, Header]:
    """Each header by its offset. This applies the limits before fitsio, which has none, reads."""
    if not (start := read_at(len(FITS_MARK), 0)):
        raise Malformed("the file is empty")
    if start != FITS_MARK:
        raise Malformed("it is not a FITS file, plain or gzipped")
    headers = dict(walk_headers(read_at))
    if not (headers and read_at(1, headers[0].size - 1)):
        raise Malformed("the file is truncated: it ends inside its first header")
    return headers


def _copy_to_memory(fd: int, stack: contextlib.ExitStack) -> int:
    if (size := os.fstat(fd).st_size) > MAX_IN_MEMORY_BYTES:
        raise Malformed(f"it is larger than {MAX_IN_MEMORY_BYTES // 2**20} MiB")
    copy = stack.enter_context(_file_in_memory()).fileno()
    disk.write_at(copy, os.pread(fd, size, 0), 0)
    return copy


def _file_in_memory() -> IO[bytes]:
    """A Python that was built for an old C library, as conda-forge's is, has no `memfd_create`."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("fits"), "r+b")
    return tempfile.TemporaryFile(dir=SHARED_MEMORY if os.access(SHARED_MEMORY, os.W_OK) else None)


def _first_line(error: Exception) -> str:
    return cause_of(error).splitlines()[0]


def _describe(index: int, source: Any, header_offsets: Container[int]) -> Hdu:
    at = source.get_offsets()
    if at["header_start"] not in header_offsets:  # so it has not been checked against the limits
        raise Malformed(f"the file is truncated or damaged in or before the header of HDU {index}")
    header = {
        card["name"]: card["value"].rstrip() if isinstance(card["value"], str) else card["value"]
        for card in source.read_header_list()
        if card["name"]
    }
    name = str(header.get("EXTNAME", f"HDU {index}")) if index else "PRIMARY"
    return Hdu(name, header, at["header_start"], at["data_start"], at["data_end"], source)


def _check_end(fd: int, last: Hdu) -> None:
    """fitsio opens a truncated file without complaint, so check that the last HDU is whole."""
    size = os.fstat(fd).st_size
    needed = last.end
    forms = (str(last.header.get(f"TFORM{number}")) for number in last.columns.values())
    uses_heap = any(_IN_HEAP.match(form) for form in forms)
    if last.columns and not uses_heap:
        # Anything after the rows is only reserved space. Its writer may be giving it back just now.
        needed = padded(last.data_at + last.header["NAXIS1"] * last.nrows)
    if size < needed:
        raise Malformed(f"the file is truncated: it has {size} of {needed} bytes")
    if (beyond := os.pread(fd, 8, last.end)) and b"XTENSION".startswith(beyond):
        raise Malformed(f"the file is truncated or damaged in the header after {last.name}")
