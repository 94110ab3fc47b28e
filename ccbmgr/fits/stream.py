"""The streaming table: the last HDU of a file, which is valid FITS at every moment as it grows.

Space is reserved ahead of the rows and declared in PCOUNT, so a reader steps over whatever is
being written there. A commit syncs the new rows, and only then raises NAXIS2 and syncs again. So
the header never counts a row that a crash could take away. Closing gives the spare space back,
and last of all writes the checksums, whose presence marks a file as finished.
"""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from ccbmgr.base import disk
from ccbmgr.fits import checksum
from ccbmgr.fits.header import Header, padded
from ccbmgr.fits.table import Cells, Table

RESERVE_ROWS = 4096
Values = Mapping[str, str | int]


class StreamingTable:
    """Every method raises DiskError if it fails. The rows committed before that stay readable."""

    def __init__(self, path: Path, earlier_hdus: bytes, table: Table) -> None:
        self.path = path
        self.committed = 0
        self.deleted = False  # by someone else, as the latest commit found
        self._table = table
        self._header = table.header.copy()
        self._header.leave_room_for_seal()
        self._header_at = len(earlier_hdus)
        self._rows_at = self._header_at + self._header.size
        self._reserved = self._written = 0  # bytes, from the first row
        self._written_sum = self._committed_sum = 0
        with disk.writing(path):
            self._fd = disk.create(path, earlier_hdus + bytes(self._header))

    @property
    def appended(self) -> int:
        return self._written // self._table.row_bytes

    def append(self, count: int, cells: Cells) -> None:
        """Write rows that no reader sees until the next commit."""
        data = self._table.encode(count, cells)
        with disk.writing(self.path):
            self._reserve(self._written + len(data))
            disk.write_at(self._fd, data, self._rows_at + self._written)
        self._written_sum = checksum.add(self._written_sum, checksum.sum_bytes(data, self._written))
        self._written += len(data)

    def commit(self, values: Values) -> None:
        """Make the appended rows safe and visible, along with new `values` for header cards."""
        with disk.writing(self.path):
            os.fdatasync(self._fd)
            self._write_header(self.appended, values)
            os.fdatasync(self._fd)
            self.deleted = not os.fstat(self._fd).st_nlink
            if self.deleted:
                raise OSError("it has been deleted")
        self.committed, self._committed_sum = self.appended, self._written_sum

    def close(self, values: Values) -> None:
        """Finish the file with the rows that are committed."""
        try:
            with disk.writing(self.path):
                self._header.set("NAXIS2", self.committed)
                finish(self._fd, self._header_at, self._header, self._committed_sum, values)
        finally:
            with contextlib.suppress(OSError):  # everything that matters was synced, or failed
                os.close(self._fd)

    def _reserve(self, needed: int) -> None:
        # Space is taken well before it is needed, so that a reader who saw the old end of the
        # file finds zeros there, not rows.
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
        self._write_header(self.committed, {})

    def _write_header(self, rows: int, values: Values) -> None:
        spare = self._reserved - rows * self._table.row_bytes
        for keyword, value in {"NAXIS2": rows, "PCOUNT": spare, **values}.items():
            self._header.set(keyword, value)
        disk.write_at(self._fd, bytes(self._header), self._header_at)


def finish(fd: int, header_at: int, header: Header, datasum: int, values: Values) -> None:
    """Cut a streaming table to the rows that `header` counts, and seal it.

    If this is killed at any point it can be run again, since the checksums come last.
    """
    rows_end = header_at + header.size + header.rows_bytes
    header = header.copy()
    header.set("PCOUNT", 0)
    # No more than must be written, since this may be a disk that has just refused a write.
    uncommitted = os.pread(fd, padded(rows_end) - rows_end, rows_end).rstrip(b"\0")
    disk.write_at(fd, bytes(len(uncommitted)), rows_end)
    disk.write_at(fd, bytes(header), header_at)
    os.ftruncate(fd, padded(rows_end))
    os.fsync(fd)

    for keyword, value in values.items():
        header.set(keyword, value)
    header.seal(datasum)
    disk.write_at(fd, bytes(header), header_at)
    os.fdatasync(fd)
