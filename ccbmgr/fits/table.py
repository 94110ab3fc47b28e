"""Binary tables: fitsio lays out the header, and numpy packs the rows into that layout.

The rows are byte for byte those that fitsio would write, which a test checks for every column
type. Packing them here takes a fraction of the CPU, mostly because fitsio writes logical columns
one cell at a time and reads the table's description again after every write.

fitsio only ever writes to memory, and `stream` and `base.disk` put the bytes on disk. Given a real
file, it would hold the GIL through a stalled write, report success after a failed one, write the
row count before the rows, and read `[`, `(` and `$` in the path as syntax.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import fitsio
import numpy as np
from numpy.typing import NDArray

from ccbmgr.fits import checksum
from ccbmgr.fits.header import Card, Header, padded

Cells = Mapping[str, object]  # by column name: an array, or one value for every row

# V is cfitsio's code for a J column with TZERO = 2**31.
_DTYPES = {"L": "?", "B": "u1", "I": "i2", "J": "i4", "V": "u4", "E": "f4", "D": "f8"}


@dataclass(frozen=True)
class Column:
    name: str
    form: str  # TFORM; a column with a `shape` gives only the type's letter
    unit: str = ""
    comment: str = ""
    shape: tuple[int, ...] = ()  # in numpy's order, which is the reverse of TDIM's

    @property
    def code(self) -> str:
        return self.form[-1]

    @property
    def repeat(self) -> int:
        return math.prod(self.shape) if self.shape else int(self.form[:-1])

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        if self.code == "A":
            return np.dtype(f"S{self.repeat}")
        shape = self.shape or ((self.repeat,) if self.repeat > 1 else ())
        return np.dtype((_DTYPES[self.code], shape))

    @property
    def tdim(self) -> str | None:
        return f"({','.join(map(str, reversed(self.shape)))})" if self.shape else None


class Table:
    """The form of one table. It provides the header, and turns rows into FITS bytes."""

    def __init__(self, name: str, columns: Sequence[Column], cards: Iterable[Card] = ()) -> None:
        self._columns = columns
        self._row_dtype = np.dtype([(c.name, c.dtype) for c in columns]).newbyteorder(">")
        self._byte_scale, self._byte_offset = _byte_conversion(columns)
        self.header = _header_from_fitsio(name, columns)
        self.header.extend(cards)
        self.row_bytes = self.header.integer("NAXIS1")
        if self.row_bytes != self._row_dtype.itemsize:
            raise RuntimeError(f"fitsio and numpy disagree on the width of the table {name}")

    def encode(self, count: int, values: Cells) -> memoryview:
        """The bytes of `count` rows. `values` must have every column, and may have others."""
        rows = np.empty(count, self._row_dtype)
        for column in self._columns:
            rows[column.name] = values[column.name]
        stored = np.ndarray((count, self.row_bytes), np.uint8, buffer=rows)
        stored *= self._byte_scale
        stored += self._byte_offset
        return stored.reshape(-1).data

    def whole(self, count: int, values: Cells) -> bytes:
        """The finished HDU of a table whose rows are all known."""
        return finished_hdu(self.header, bytes(self.encode(count, values)))


def _byte_conversion(columns: Sequence[Column]) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """A scale and an offset for each byte of a big-endian numpy row, which make it a FITS row.

    Only two types differ. Converting whole rows at once is cheaper than converting each column.
    """
    scales, offsets = [], []
    for column in columns:
        scale = np.ones(column.dtype.itemsize, np.uint8)
        offset = np.zeros(column.dtype.itemsize, np.uint8)
        if column.code == "L":  # 0 and 1 become the letters F and T
            scale[:], offset[:] = ord("T") - ord("F"), ord("F")
        elif column.code == "V":  # subtracting TZERO flips the top bit of each value's first byte
            offset[::4] = 0x80
        scales.append(scale)
        offsets.append(offset)
    return np.concatenate(scales), np.concatenate(offsets)


def _header_from_fitsio(name: str, columns: Sequence[Column]) -> Header:
    with fitsio.FITS("mem://", "rw") as scratch:
        scratch.create_table_hdu(
            names=[column.name for column in columns],
            formats=[f"{column.repeat}{column.code}" for column in columns],
            units=[column.unit for column in columns],
            dims=[column.tdim for column in columns],
            extname=name,
        )
        header_at = scratch[1].get_offsets()["header_start"]
        header = Header.parse(scratch.read_raw()[header_at:])
    if header is None:
        raise RuntimeError("fitsio made a table with no header")
    for number, column in enumerate(columns, start=1):
        if column.comment:
            header.set(f"TTYPE{number}", column.name, column.comment)
    return header


def finished_hdu(header: Header, data: bytes = b"") -> bytes:
    """A whole HDU: `header` with its row count and checksums, and then `data`, padded."""
    header = header.copy()
    if data:
        header.set("NAXIS2", len(data) // header.integer("NAXIS1"))
    header.seal(checksum.sum_bytes(data))
    return bytes(header) + data.ljust(padded(len(data)), b"\0")
