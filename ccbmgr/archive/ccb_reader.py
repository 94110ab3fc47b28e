"""Reading a CCB file of either layout, whole or in pieces."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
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
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_DAY
from ccbmgr.fits.reading import FitsFile, Rows, open_fits
from ccbmgr.instrument.integrations import INTEGRATION, OVERFLOW, Batch, unix_ns, word_index
from ccbmgr.instrument.setup import NPORTS_MAX, U32_MAX, Phase, Setup
from ccbmgr.instrument.troubles import Trouble


@dataclass(frozen=True, eq=False)
class ScanData:
    """The content of a CCB file. Arrays have one entry for each row on their first axis."""

    header: dict[str, Any]  # the primary header
    end: str | None  # complete, stopped, aborted, fault, recovered or running
    missing: int | None  # integrations that the scan spanned and that have no row
    troubles: dict[str, Trouble] | None  # as the header records them; None if it does not
    ports: NDArray[np.int64]  # (NPORTS,)
    slaves: NDArray[np.int64]  # (NPORTS,)
    phases: tuple[Phase, ...]  # NPHASES of (a, b), each with `is_sig`
    dmjd: NDArray[np.float64]
    data: "np.ma.MaskedArray[Any, np.dtype[np.uint32]]"  # (rows, NPHASES, NPORTS), less overflows
    usable: NDArray[np.bool_]
    cal_a: NDArray[np.bool_]
    cal_b: NDArray[np.bool_]
    slave_ok: NDArray[np.bool_]  # (rows, 4)

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The start of each integration in UTC, to the microsecond."""
        day, fraction = np.divmod(self.dmjd - MJD_OF_UNIX_EPOCH, 1)
        microseconds = day.astype(np.int64) * (NS_PER_DAY // 1000)
        microseconds += np.rint(fraction * (NS_PER_DAY // 1000)).astype(np.int64)
        return np.asarray(microseconds.astype("datetime64[us]"))

    @property
    def overflow(self) -> NDArray[np.bool_]:
        return np.ma.getmaskarray(self.data)

    @property
    def slave_failed(self) -> NDArray[np.bool_]:
        """(rows, NPORTS): the port's slave was not OK."""
        return ~self.slave_ok[:, self.slaves]

    @property
    def good(self) -> NDArray[np.bool_]:
        """(rows, NPORTS): the row is usable, the port's slave is OK, and no phase overflowed."""
        fit = self.usable[:, None] & ~self.slave_failed
        if self.overflow.any():  # which is far quicker than along an axis
            fit &= ~self.overflow.any(axis=1)
        return np.asarray(fit)


def layout_of(file: FitsFile) -> Layout:
    """By the columns, which is what a reader needs. The checker compares it with FITSVER."""
    data = file.find("DATA")
    return ARCHIVE if data and "SLAVEOK" in data.columns else SPEC


class CcbReader:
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
        # The specification has no USABLE, so a file from elsewhere may lack it.
        self._columns = [name for name in names if name != "USABLE" or name in self.table.columns]

    @cached_property
    def setup(self) -> Setup:
        try:
            return setup_from(self.file.primary)
        except ParameterError as error:
            raise FileError(f"{self.file.path}: {error}") from None

    def read(self, start: int = 0, stop: int = -1) -> ScanData:
        return self._convert(self.table.read(self._columns, start, stop))

    def chunks(self) -> Iterator[ScanData]:
        return map(self._convert, self.table.chunks(self._columns))

    def numbers(self, dmjd: NDArray[np.float64]) -> NDArray[np.int64]:
        """The integration number that each time stands for."""
        duration_ns = self.setup.duration_ns
        return (unix_ns(dmjd) - self.start_ns + duration_ns // 2) // duration_ns

    @cached_property
    def start_ns(self) -> int:
        """When integration 0 began. A file that does not say began with its first row."""
        header = self.table.header
        if "UTDSTART" in header and "UTCSTART" in header:
            return true_start_ns(header)
        return int(unix_ns(self.table.read(["DMJD"], 0, 1)["DMJD"]).sum())

    def as_batch(self, rows: ScanData) -> Batch:
        """The rows as the server sent them, but for the tag and the ports not recorded."""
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
        cell = rows.dtype["DATA"].shape
        if np.prod(cell) != np.prod(shape[1:]) or (len(cell) == 2 and cell != shape[1:]):
            raise FileError(f"{self.file.path}: DATA does not match the PORT and CCBSTATE tables")
        data = rows["DATA"].astype(np.uint32).reshape(shape)
        return ScanData(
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


def read_scan(path: str | os.PathLike[str]) -> ScanData:
    """Read a CCB file of either layout, finished or still being written. Raises FileError."""
    with open_fits(Path(path)) as file:
        return CcbReader(file).read()
