"""A table that grows on disk as the last HDU of a file, and is valid FITS at every moment.

The writer reserves space ahead of the rows and declares it in PCOUNT, so readers skip whatever is
being written there. A commit has two steps: it syncs the new rows, and only then raises NAXIS2 and
syncs again. The header therefore never counts a row that a crash could take away.

Sealing gives the spare space back and then writes the checksums. They come last, so their presence
marks a file as finished.
"""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError
from ccbmgr.fits import checksum
from ccbmgr.fits.header import Card, Header, padded, read_header, walk_headers
from ccbmgr.fits.table import Cells, Table

RESERVE_ROWS = 4096
_TAKEN = "another program has sealed it or cut it short"


class StreamingTable:
    """Every method raises DiskError if it fails. The rows committed before that stay readable.

    After a failed sync or a temporary error, neither the uncommitted rows nor the descriptor can be
    trusted. The next call then opens the file again and continues from the last commit.
    """

    def __init__(self, path: Path, fd: int, table: Table, header_at: int, header: Header) -> None:
        self.path = path
        self.committed = header.integer("NAXIS2")
        self.gone = False  # the path no longer leads to this table
        self.taken = False  # another program has changed it
        self._fd, self._inode = fd, os.fstat(fd).st_ino
        self._table, self._header_at, self._header = table, header_at, header
        self._rows_at = header_at + header.size
        self._reserved = self._written = 0  # bytes, from the first row
        self._written_sum = 0
        # None means that the committed rows must be read back to find their checksum.
        self._committed_sum: int | None = None if self.committed else 0
        self._must_reopen = self._sealing = False

    @classmethod
    def create(cls, path: Path, earlier_hdus: bytes, table: Table, spare_cards: int = 0) -> Self:
        header = table.header.copy()
        header.leave_room(spare_cards)
        with disk.writing(path):
            fd = disk.create(path, earlier_hdus + bytes(header))
            return cls(path, fd, table, len(earlier_hdus), header)

    @classmethod
    def take_over(cls, path: Path, table: Table) -> Self:
        """Continue a file that another process left open. This reads only its headers."""
        with disk.writing(path), contextlib.ExitStack() as on_failure:
            fd = disk.open_locked(path)
            on_failure.callback(os.close, fd)
            header_at, header = last_header(fd)
            if not is_open(header) or header.integer("NAXIS1") != table.row_bytes:
                raise OSError("it is not the open table that was expected")
            header.set("NAXIS2", rows_present(fd, header_at, header))
            stream = cls(path, fd, table, header_at, header)
            stream._must_reopen = True
            on_failure.pop_all()
        return stream

    def append(self, count: int, cells: Cells) -> None:
        """Write rows that no reader sees until the next commit."""
        data = self._table.encode(count, cells)
        with self._writing():
            self._reserve(self._written + len(data))
            disk.write_at(self._fd, data, self._rows_at + self._written)
        self._written_sum = checksum.add(self._written_sum, checksum.sum_bytes(data, self._written))
        self._written += len(data)

    def commit(self, cards: Iterable[Card] = ()) -> None:
        """Make the appended rows safe and visible, along with new `cards` for the header."""
        with self._writing():
            rows = self._written // self._table.row_bytes
            self._must_reopen = True  # unless both syncs succeed
            os.fdatasync(self._fd)
            self._check_length(self._reserved)  # again, since a sync can take long
            self._header.put(cards)
            self._write_header(rows)
            os.fdatasync(self._fd)
            self._must_reopen = False
            self._check_path()
        self.committed, self._committed_sum = rows, self._written_sum

    def seal(self, cards: Iterable[Card] = ()) -> None:
        """Finish the file with the rows that are committed."""
        with self._writing():
            assert self._committed_sum is not None
            self._header.set("NAXIS2", self.committed)
            self._sealing = True
            seal(self._fd, self._header_at, self._header, self._committed_sum, cards)
            self._check_path()

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        with contextlib.suppress(OSError):  # everything that matters was synced, or failed
            os.close(fd)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Make sure that the file is fit to write to, and turn any OSError into a DiskError."""
        try:
            with disk.writing(self.path):
                if self._must_reopen:
                    self._reopen()
                elif not self._sealing:
                    self._check_length(self._reserved)
                yield
        except DiskError as error:
            self._must_reopen |= error.temporary
            raise

    def _reopen(self) -> None:
        """Open and lock the file again, and discard whatever was written after the last commit."""
        self.close()
        self._check_path()
        self._fd = disk.open_locked(self.path)
        self._header.set("NAXIS2", self.committed)
        self._written = self._header.rows_bytes
        self._check_length(self._written)
        found = read_header(functools.partial(os.pread, self._fd), self._header_at)
        if not (found and (is_open(found) or self._sealing)):
            self.taken = True
            raise OSError(_TAKEN)
        if self._committed_sum is None:
            self._committed_sum = checksum.sum_file(self._fd, self._rows_at, self._written)
        _cut(self._fd, self._header_at, self._header)
        self._reserved, self._written_sum = padded(self._written), self._committed_sum
        self._must_reopen = False

    def _check_length(self, needed: int) -> None:
        """Writing beyond the end of a file that was cut short would pass zeros off as rows."""
        if (length := os.fstat(self._fd).st_size - self._rows_at) < needed:
            self.taken = self._must_reopen = True
            self.gone = length < 0
            self.committed = min(self.committed, max(0, length) // self._table.row_bytes)
            self._committed_sum = None
            raise OSError(_TAKEN)

    def _check_path(self) -> None:
        """Check by name, because on NFS a deleted file keeps a link while it is open."""
        try:
            # Opening the folder makes NFS ask its server instead of using its cache of names.
            with contextlib.suppress(PermissionError):
                os.close(os.open(self.path.parent, os.O_RDONLY))
            self.gone = os.stat(self.path).st_ino != self._inode
        except (FileNotFoundError, NotADirectoryError):
            self.gone = True
        if self.gone:
            raise OSError("it has been moved, or it has been deleted")

    def _reserve(self, needed: int) -> None:
        # Space is reserved well before it is needed. A reader that has the previous header then
        # finds zeros after the table, instead of rows that it would mistake for another HDU.
        step = RESERVE_ROWS * self._table.row_bytes
        if self._reserved - needed >= step // 2:
            return
        try:
            self._grow(needed + step)
        except OSError:  # the disk is nearly full, but these rows may still fit
            if needed > self._reserved:
                self._grow(needed)

    def _grow(self, size: int) -> None:
        size = padded(size)
        os.posix_fallocate(self._fd, self._rows_at + self._reserved, size - self._reserved)
        self._reserved = size
        self._write_header(self.committed)

    def _write_header(self, rows: int) -> None:
        self._header.set("NAXIS2", rows)
        self._header.set("PCOUNT", self._reserved - rows * self._table.row_bytes)
        disk.write_at(self._fd, bytes(self._header), self._header_at)


def is_open(header: Header) -> bool:
    return header.has_room_for_seal and "CHECKSUM" not in header


def rows_present(fd: int, header_at: int, header: Header) -> int:
    """How many of the rows that `header` counts are in the file, which may have been cut short."""
    bytes_present = max(0, os.fstat(fd).st_size - header_at - header.size)
    return min(header.integer("NAXIS2"), bytes_present // max(1, header.integer("NAXIS1")))


def last_header(fd: int) -> tuple[int, Header]:
    """The offset and header of a file's open table, or else of its last HDU."""
    last = None
    for offset, header in walk_headers(functools.partial(os.pread, fd)):
        if offset and is_open(header):
            return offset, header
        last = offset, header
    if last is None or offset + header.size + padded(header.data_bytes) != os.fstat(fd).st_size:
        raise OSError("it is truncated or damaged, in a way that a crash cannot cause")
    return last


def seal(fd: int, header_at: int, header: Header, datasum: int, cards: Iterable[Card]) -> None:
    """Cut a streaming table to the rows that `header` counts, and finish it.

    If this is killed at any point it can be run again, since the checksums come last.
    """
    header = header.copy()
    _cut(fd, header_at, header)
    os.fsync(fd)
    header.put(cards)
    header.seal(datasum)
    disk.write_at(fd, bytes(header), header_at)
    os.fdatasync(fd)


def _cut(fd: int, header_at: int, header: Header) -> None:
    """Give back the reserved space, and zero any uncommitted rows in the last block."""
    rows_end = header_at + header.size + header.rows_bytes
    header.set("PCOUNT", 0)
    # Write as little as possible, since this disk may have just refused a write.
    uncommitted = os.pread(fd, padded(rows_end) - rows_end, rows_end).rstrip(b"\0")
    disk.write_at(fd, bytes(len(uncommitted)), rows_end)
    disk.write_at(fd, bytes(header), header_at)
    os.ftruncate(fd, padded(rows_end))
