"""Binary tables, laid out and encoded by fitsio.

fitsio works on a file in memory, and the bytes go to disk from `stream` and `disk`. On a real
file it would hold the GIL through a stalled write, report success after a failed one, write the
row count before the rows, and read `[`, `(` and `$` in the path as syntax.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import fitsio
import numpy as np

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
    """The form of one table: it gives the header, and turns rows into FITS bytes."""

    def __init__(self, name: str, columns: Sequence[Column], cards: Iterable[Card] = ()) -> None:
        self._columns = columns
        ends = itertools.accumulate(column.dtype.itemsize for column in columns)
        self._flags = {
            column.name: slice(end - column.repeat, end)
            for column, end in zip(columns, ends, strict=True)
            if column.code == "L"
        }
        self._scratch = fitsio.FITS("mem://", "rw")
        self._scratch.create_table_hdu(
            names=[column.name for column in columns],
            formats=[f"{column.repeat}{column.code}" for column in columns],
            units=[column.unit for column in columns],
            dims=[column.tdim for column in columns],
            extname=name,
        )
        self._hdu = self._scratch[1]
        offsets = self._hdu.get_offsets()
        self._rows_at = offsets["data_start"]
        header = Header.parse(self._scratch.read_raw()[offsets["header_start"] :])
        if header is None:
            raise RuntimeError("fitsio made a table with no header")
        for number, column in enumerate(columns, start=1):
            if column.comment:
                header.set(f"TTYPE{number}", column.name, column.comment)
        header.extend(cards)
        self.header = header
        self.row_bytes = header.integer("NAXIS1")

    def encode(self, count: int, values: Cells) -> memoryview:
        """`count` rows, from `values` that have every column and may have more."""
        cells = {column.name: np.empty(count, column.dtype) for column in self._columns}
        for name, cell in cells.items():
            cell[:] = values[name]
        self._hdu.write(
            {name: cells[name] for name in cells if name not in self._flags}, firstrow=0
        )
        raw = np.frombuffer(self._scratch.read_raw(), "u1", count * self.row_bytes, self._rows_at)
        rows = raw.reshape(count, self.row_bytes).copy()
        # fitsio writes a logical column a cell at a time, which takes longer than all the rest.
        for name, place in self._flags.items():
            flags = cells[name].view("u1").reshape(count, place.stop - place.start)
            rows[:, place] = ord("F") + flags * np.uint8(ord("T") - ord("F"))
        return rows.reshape(-1).data

    def whole(self, count: int, values: Cells) -> bytes:
        """The finished HDU of a table whose rows are all known."""
        return finished_hdu(self.header, bytes(self.encode(count, values)))


def finished_hdu(header: Header, data: bytes = b"") -> bytes:
    header = header.copy()
    if data:
        header.set("NAXIS2", len(data) // header.integer("NAXIS1"))
    header.seal(checksum.sum_bytes(data))
    return bytes(header) + data.ljust(padded(len(data)), b"\0")
