"""Reads a CCB file of either layout, whole or a chunk of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.archive.ccb_format import ARCHIVE, SPEC, Layout, setup_from
from ccbmgr.archive.file_kinds import kind_of
from ccbmgr.archive.progress_cards import true_start_ns
from ccbmgr.archive.trouble_cards import troubles_from
from ccbmgr.base.errors import FileError, ParameterError
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_DAY, NS_PER_S
from ccbmgr.fits.reading import CHUNK_BYTES, FitsFile, Rows
from ccbmgr.instrument.integrations import INTEGRATION, OVERFLOW, Batch, unix_ns, word_index
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, U32_MAX, Phase, Setup
from ccbmgr.instrument.troubles import Trouble


@dataclass(frozen=True, eq=False)
class ScanData:
    """Rows of a CCB file, and its headers. From `dmjd` on, an array's first axis is the row."""

    path: Path
    header: dict[str, Any]  # the primary header
    end: str | None  # complete, stopped, aborted, fault, recovered or running
    missing: int | None  # how many of the scan's integrations have no row
    troubles: dict[str, Trouble] | None  # as the header records them; None if it does not
    ports: NDArray[np.int64]  # (NPORTS,)
    slaves: NDArray[np.int64]  # (NPORTS,)
    phases: tuple[Phase, ...]  # the switch states (a, b) of each phase, with `is_sig`
    dmjd: NDArray[np.float64]
    # (rows, NPHASES, NPORTS): sums of samples, masked where they overflowed
    data: "np.ma.MaskedArray[Any, np.dtype[np.uint32]]"
    usable: NDArray[np.bool_]
    cal_a: NDArray[np.bool_]
    cal_b: NDArray[np.bool_]
    slave_ok: NDArray[np.bool_]  # (rows, 4)

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The start of each integration in UTC, to the microsecond."""
        return utc_times(self.dmjd)

    @property
    def overflow(self) -> NDArray[np.bool_]:
        return np.ma.getmaskarray(self.data)

    @property
    def slave_failed(self) -> NDArray[np.bool_]:
        """(rows, NPORTS): the port's slave was not OK. Raises FileError if it has no such slave."""
        for port, slave in zip(self.ports, self.slaves, strict=True):
            if not 0 <= slave < NSLAVES:
                raise FileError(
                    f"{self.path}: its PORT table puts port {port} on SLAVE {slave}, but a CCB "
                    f"has only slaves 0 to {NSLAVES - 1}"
                )
        return ~self.slave_ok[:, self.slaves]

    @property
    def good(self) -> NDArray[np.bool_]:
        """(rows, NPORTS): the row is usable, the port's slave is OK, and no phase overflowed."""
        good = self.usable[:, None] & ~self.slave_failed
        if self.overflow.any():  # usually false, and far quicker to test than the line below
            good &= ~self.overflow.any(axis=1)
        return np.asarray(good)


def utc_times(dmjd: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Convert MJDs to datetime64, to the nearest microsecond."""
    microseconds_per_day = NS_PER_DAY // 1000
    day, fraction = np.divmod(dmjd - MJD_OF_UNIX_EPOCH, 1)
    microseconds = day.astype(np.int64) * microseconds_per_day
    microseconds += np.rint(fraction * microseconds_per_day).astype(np.int64)
    return np.asarray(microseconds.astype("datetime64[us]"))


def layout_of(file: FitsFile) -> Layout:
    """Tell the layout from the columns. It is `verify` that checks that FITSVER agrees."""
    data = file.find("DATA")
    return ARCHIVE if data and "SLAVEOK" in data.columns else SPEC


class CcbReader:
    """Reads rows from a file that is open. Raises FileError if it is not a CCB file."""

    def __init__(self, file: FitsFile) -> None:
        if kind_of(file.primary) != "CCB":
            raise FileError(f"{file.path}: it is not a CCB file")
        self.file = file
        self.layout = layout_of(file)
        self.table = file.table("DATA")
        self.troubles = troubles_from(self.table.header)
        ports = file.table("PORT").read(["PORT", "SLAVE"])
        self.ports = ports["PORT"].astype(np.int64)
        self.slaves = ports["SLAVE"].astype(np.int64)
        states = file.table("CCBSTATE").read(["PHIA", "PHIB"])
        self.phases = tuple(Phase(int(a), int(b)) for a, b in states.tolist())
        names = (column.name for column in self.layout.data_columns(1, 1))
        # The specification has no USABLE, so a file from other software may lack it.
        self._columns = [name for name in names if name != "USABLE" or name in self.table.columns]

    @cached_property
    def setup(self) -> Setup:
        try:
            return setup_from(self.file.primary)
        except ParameterError as error:
            raise FileError(f"{self.file.path}: {error}") from None

    @property
    def missing(self) -> int | None:
        """How many integrations have no row, if the header says."""
        missing = self.table.header.get("NMISSING")
        return max(0, missing) if isinstance(missing, int) else None

    def read(self, start: int = 0, stop: int = -1) -> ScanData:
        """The rows from `start` up to `stop`, or to the end."""
        return self._convert(self.table.read(self._columns, start, stop))

    def chunks(self) -> Iterator[ScanData]:
        """All rows, a few megabytes at a time."""
        # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise it
        # gives each chunk's arrays back to the kernel, which takes a quarter of a reader's time.
        np.empty(6 * CHUNK_BYTES, np.uint8)
        return map(self._convert, self.table.chunks(self._columns))

    def numbers(self, dmjd: NDArray[np.float64]) -> NDArray[np.int64]:
        """The number of the integration that starts nearest to each time."""
        duration_ns = self.setup.duration_ns
        return (unix_ns(dmjd) - self.start_ns + duration_ns // 2) // duration_ns

    def seconds(self, dmjd: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each time in seconds since the scan's start, to the microsecond that DMJD can hold."""
        return np.round((unix_ns(dmjd) - self.start_ns) / NS_PER_S, 6)

    @cached_property
    def start_ns(self) -> int:
        """When integration 0 began. If the header does not say, the first row's time is used."""
        header = self.table.header
        if "UTDSTART" not in header or "UTCSTART" not in header:
            return int(unix_ns(self.read(0, 1).dmjd).sum())  # 0 if there are no rows
        try:
            return true_start_ns(header)
        except (TypeError, ValueError):
            raise FileError(f"{self.file.path}: UTDSTART or UTCSTART is not a number") from None

    def as_batch(self, rows: ScanData) -> Batch:
        """The rows as the server sent them. The tag, and any port not recorded, are zero."""
        ports = self.ports.tolist()
        if not all(1 <= port <= NPORTS_MAX for port in ports):
            raise FileError(f"{self.file.path}: its ports are not all from 1 to {NPORTS_MAX}")
        batch = np.zeros(len(rows.dmjd), INTEGRATION)
        batch["time_ns"] = unix_ns(rows.dmjd)
        batch["number"] = self.numbers(rows.dmjd).clip(0, U32_MAX)
        batch["words"][:, word_index(ports, self.phases)] = rows.data.filled(OVERFLOW)
        for flag in ("cal_a", "cal_b", "usable", "slave_ok"):
            batch[flag] = getattr(rows, flag)
        return batch

    def _convert(self, rows: Rows) -> ScanData:
        shape = (len(rows), len(self.phases), len(self.ports))
        cell_shape = rows.dtype["DATA"].shape  # flat, if the column has no TDIM
        wrong_size = np.prod(cell_shape) != np.prod(shape[1:])
        wrong_axes = len(cell_shape) == 2 and cell_shape != shape[1:]
        if wrong_size or wrong_axes:
            raise FileError(f"{self.file.path}: DATA does not match the PORT and CCBSTATE tables")
        data = rows["DATA"].astype(np.uint32).reshape(shape)
        return ScanData(
            path=self.file.path,
            header=self.file.primary,
            end=self.table.header.get("SCANEND"),
            missing=self.table.header.get("NMISSING"),
            troubles=self.troubles,
            ports=self.ports,
            slaves=self.slaves,
            phases=self.phases,
            dmjd=rows["DMJD"].astype(np.float64),
            data=np.ma.MaskedArray(data, rows["OVRFLOW"].astype(bool).reshape(shape)),
            usable=rows["USABLE"] != 0 if "USABLE" in self._columns else np.ones(len(rows), bool),
            cal_a=rows["CALA"].astype(bool),
            cal_b=rows["CALB"].astype(bool),
            slave_ok=np.column_stack([rows[column.name] for column in self.layout.slave_ok]),
        )


class LoadedReader(CcbReader):
    """Loads every row at once, and so goes on working after the file is closed or deleted."""

    _ROW_ARRAYS = ("dmjd", "data", "usable", "cal_a", "cal_b", "slave_ok")

    def __init__(self, file: FitsFile) -> None:
        super().__init__(file)
        self.rows = super().read()
        # Keep the headers, but nothing that refers to the open file or to the current folder.
        headers = [replace(hdu, _source=None) for hdu in file.hdus]
        self.file = replace(file, path=file.path.absolute(), fd=-1, hdus=headers)
        self.table = self.file.table("DATA")

    def read(self, start: int = 0, stop: int = -1) -> ScanData:
        wanted = slice(start, None if stop < 0 else stop)
        parts = {name: getattr(self.rows, name)[wanted] for name in self._ROW_ARRAYS}
        return replace(self.rows, **parts)

    def chunks(self) -> Iterator[ScanData]:
        step = max(1, CHUNK_BYTES // self.table.header["NAXIS1"])
        return (self.read(start, start + step) for start in range(0, self.table.nrows, step))
