"""Binary tables, which fitsio lays out and encodes.

fitsio only ever writes to memory, and `stream` and `base.disk` put the bytes on disk. Given a real
file, it would hold the GIL through a stalled write, report success after a failed one, write the
row count before the rows, and read `[`, `(` and `$` in the path as syntax.
"""

import copy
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
_FALSE, _FALSE_TO_TRUE = np.uint8(ord("F")), np.uint8(ord("T") - ord("F"))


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
    """The form of one table. It provides the header, and turns rows into FITS bytes.

    It keeps a FITS file in memory, whose first rows each `encode` overwrites. So only one thread
    may use it at a time.
    """

    def __init__(self, name: str, columns: Sequence[Column], cards: Iterable[Card] = ()) -> None:
        self._file = fitsio.FITS("mem://", "rw")
        self._file.create_table_hdu(
            names=[column.name for column in columns],
            formats=[f"{column.repeat}{column.code}" for column in columns],
            units=[column.unit for column in columns],
            dims=[column.tdim for column in columns],
            extname=name,
        )
        self._hdu = self._file[1]
        offsets = self._hdu.get_offsets()
        self._rows_at = offsets["data_start"]
        self.header = _with_comments(self._file.read_raw()[offsets["header_start"] :], columns)
        self.header.extend(cards)
        self.row_bytes = self.header.integer("NAXIS1")

        self._row_dtype = np.dtype([(column.name, column.dtype) for column in columns])
        self._logical_names = [column.name for column in columns if column.code == "L"]
        self._other_columns = [column for column in columns if column.code != "L"]

    def encode(self, count: int, values: Cells) -> memoryview:
        """The bytes of `count` rows. `values` must have every column, and may have others."""
        stored = self._encode_with_fitsio(count, values)
        # fitsio writes a logical column one cell at a time, which takes longer than all the rest.
        # So its cells, which are just the letters F and T, are filled in here.
        rows = np.frombuffer(stored, self._row_dtype)
        for name in self._logical_names:
            is_true = np.asarray(values[name], bool).view(np.uint8)
            rows[name].view(np.uint8)[:] = _FALSE + is_true * _FALSE_TO_TRUE
        return memoryview(stored)

    def whole(self, count: int, values: Cells) -> bytes:
        """The finished HDU of a table whose rows are all known."""
        return finished_hdu(self.header, bytes(self.encode(count, values)))

    def _encode_with_fitsio(self, count: int, values: Cells) -> bytearray:
        """Rows in which every column is filled, except for the logical ones."""
        arrays: dict[str, NDArray[Any]] = {}
        for column in self._other_columns:
            arrays[column.name] = np.empty(count, column.dtype)
            arrays[column.name][:] = values[column.name]
        # An HDU that has been written to reads its columns' descriptions again, which costs as much
        # as the write. They never change, so a copy of the HDU does the writing.
        copy.copy(self._hdu).write(arrays, firstrow=0)
        rows_end = self._rows_at + count * self.row_bytes
        return bytearray(memoryview(self._file.read_raw())[self._rows_at : rows_end])


def _with_comments(header_bytes: bytes, columns: Sequence[Column]) -> Header:
    """The header that fitsio made, with each column's comment on its TTYPE card."""
    header = Header.parse(header_bytes)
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
