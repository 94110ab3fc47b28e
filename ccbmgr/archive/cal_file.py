"""Reads a receiver's cal file, which gives the temperature (Tcal) of each feed's noise diode."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ccbmgr.archive.file_kinds import is_simulated
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, open_fits

TABLE = "RX_CAL_INFO"


@dataclass(frozen=True, eq=False)
class CalTable:
    """One table of the file: a diode's temperature against frequency, measured on one day."""

    hdu: int  # the table's place in the file, where the primary HDU is 0
    feed: int
    polarization: str
    receptor: str  # empty if the table does not say
    date: str  # empty if the table does not say
    frequency_hz: NDArray[np.float64]  # in increasing order
    tcal_k: NDArray[np.float64]
    blank_hz: NDArray[np.float64]  # the frequencies of rows that hold no temperature

    def covers(self, frequency_hz: float) -> bool:
        return bool(self.frequency_hz[0] <= frequency_hz <= self.frequency_hz[-1])

    def unmeasured_share(self, center_hz: float, bandwidth_hz: float) -> float:
        """The share of a band that is beyond the table's ends, or in a stretch of blank rows."""
        low_hz, high_hz = center_hz - bandwidth_hz / 2, center_hz + bandwidth_hz / 2
        widths_hz = np.diff(self.frequency_hz.clip(low_hz, high_hz))
        has_blank = np.diff(np.searchsorted(np.sort(self.blank_hz), self.frequency_hz)) > 0
        return 1 - float(widths_hz[~has_blank].sum()) / bandwidth_hz

    def mean_tcal_k(self, center_hz: float, bandwidth_hz: float) -> float | None:
        """The mean Tcal over a band, or None if no part of the band was measured.

        Tcal is interpolated linearly. Beyond either end of the table it keeps the end's value.
        """
        if not (0 < center_hz < np.inf and 0 < bandwidth_hz < np.inf):
            return None
        low_hz, high_hz = center_hz - bandwidth_hz / 2, center_hz + bandwidth_hz / 2
        if high_hz < self.frequency_hz[0] or self.frequency_hz[-1] < low_hz:
            return None
        corners_hz = np.concatenate([[low_hz], self.frequency_hz.clip(low_hz, high_hz), [high_hz]])
        tcal_k = np.interp(corners_hz, self.frequency_hz, self.tcal_k)
        return float(np.trapezoid(tcal_k, corners_hz) / bandwidth_hz)


@dataclass(frozen=True)
class CalFile:
    path: Path
    receiver: str  # empty if the file does not say
    tables: tuple[CalTable, ...]
    simulated: bool  # it describes a simulator's diodes

    def choose_table(
        self, feed: int, polarization: str, center_hz: float, receptor: str = ""
    ) -> CalTable | None:
        """The table to use for a feed and polarization, or None if the file has none.

        A real file has several, and they can differ by 45%. A table for the port's own `receptor`
        is preferred if it covers the centre of the band; the observatory's gbtcal also chooses by
        receptor. Otherwise the most recent table is used.
        """
        tables = [t for t in self.tables if (t.feed, t.polarization) == (feed, polarization)]
        for_receptor = [
            table
            for table in tables
            if _is_same_receptor(table.receptor, receptor) and table.covers(center_hz)
        ]
        return max(for_receptor or tables, key=lambda table: (table.date, table.hdu), default=None)

    def tcal_k(
        self,
        feed: int,
        polarization: str,
        center_hz: float,
        bandwidth_hz: float,
        receptor: str = "",
    ) -> float | None:
        """The mean Tcal over a band, from the table that `choose_table` picks. None if unknown."""
        table = self.choose_table(feed, polarization, center_hz, receptor)
        return table.mean_tcal_k(center_hz, bandwidth_hz) if table else None


def _is_same_receptor(one: str, other: str) -> bool:
    """The receptor that an IF file calls L1_C is called L1C in a cal file."""
    one, other = (re.sub(r"[\W_]", "", name).upper() for name in (one, other))
    return one == other != ""


def read_cal_file(path: Path, *, in_memory: bool = False) -> CalFile:
    """Raises FileError. See `open_fits` for `in_memory`."""
    with open_fits(path, in_memory=in_memory) as file:
        return cal_file_from(file)


def cal_file_from(file: FitsFile) -> CalFile:
    tables = [(place, hdu) for place, hdu in enumerate(file.hdus) if hdu.name.upper() == TABLE]
    if not tables:
        raise Malformed(f"it is not a receiver's cal file: it has no {TABLE} table")
    cal_tables = (_read_table(place, table) for place, table in tables)
    receiver = str(file.primary.get("RECEIVER", ""))
    return CalFile(file.path, receiver, tuple(filter(None, cal_tables)), is_simulated(file.primary))


def _read_table(place: int, table: Hdu) -> CalTable | None:
    """Returns None if the table has no usable row."""
    if absent := [keyword for keyword in ("FEED", "POLARIZE") if keyword not in table.header]:
        raise Malformed(f"one of its {TABLE} tables has no keyword {absent[0]}")
    rows = table.read(["FREQUENCY", "LOW_CAL_TEMP"])
    points = np.column_stack([rows["FREQUENCY"], rows["LOW_CAL_TEMP"]]).astype(np.float64)
    was_measured = (np.isfinite(points) & (points > 0)).all(axis=1)
    points, blank_hz = points[was_measured], points[~was_measured, 0]
    if not len(points):
        return None
    frequency_hz, tcal_k = points[points[:, 0].argsort()].T
    return CalTable(
        hdu=place,
        feed=int(table.header["FEED"]),
        polarization=str(table.header["POLARIZE"]).upper(),
        receptor=str(table.header.get("RECEPTOR") or ""),
        date=str(table.header.get("TESTDATE") or ""),
        frequency_hz=frequency_hz,
        tcal_k=tcal_k,
        blank_hz=blank_hz,
    )
