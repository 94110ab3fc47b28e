"""A receiver's cal file: the temperature of each feed's noise diode, against frequency."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, open_fits

TABLE = "RX_CAL_INFO"


@dataclass(frozen=True, eq=False)
class Measurement:
    """One diode, as it was measured on one day."""

    feed: int
    polarization: str
    date: str
    frequency_hz: NDArray[np.float64]  # rising
    tcal_k: NDArray[np.float64]


@dataclass(frozen=True)
class CalFile:
    path: Path
    receiver: str  # empty if the file does not say
    measurements: tuple[Measurement, ...]

    def tcal_k(
        self, feed: int, polarization: str, center_hz: float, bandwidth_hz: float
    ) -> float | None:
        """The mean over a band, with the end values held. None if none of it was measured."""
        # The file keeps stale tables, and its receptors' names are not the IF file's.
        fitting = [m for m in self.measurements if (m.feed, m.polarization) == (feed, polarization)]
        if not (fitting and 0 < center_hz < np.inf and 0 < bandwidth_hz < np.inf):
            return None
        latest = max(reversed(fitting), key=lambda measurement: measurement.date)
        low, high = center_hz - bandwidth_hz / 2, center_hz + bandwidth_hz / 2
        if high < latest.frequency_hz[0] or latest.frequency_hz[-1] < low:
            return None
        corners = np.concatenate([[low], latest.frequency_hz.clip(low, high), [high]])
        values = np.interp(corners, latest.frequency_hz, latest.tcal_k)
        return float(np.trapezoid(values, corners) / bandwidth_hz)


def read_cal_file(path: Path, *, in_memory: bool = False) -> CalFile:
    """Raises FileError. See `open_fits` for `in_memory`."""
    with open_fits(path, in_memory=in_memory) as file:
        return cal_file_from(file)


def cal_file_from(file: FitsFile) -> CalFile:
    tables = [hdu for hdu in file.hdus[1:] if hdu.name.upper() == TABLE]
    if not tables:
        raise Malformed(f"it is not a receiver's cal file: it has no {TABLE} table")
    measurements = tuple(filter(None, map(_measurement, tables)))
    return CalFile(file.path, str(file.primary.get("RECEIVER", "")), measurements)


def _measurement(table: Hdu) -> Measurement | None:
    if absent := [keyword for keyword in ("FEED", "POLARIZE") if keyword not in table.header]:
        raise Malformed(f"one of its {TABLE} tables has no keyword {absent[0]}")
    rows = table.read(["FREQUENCY", "LOW_CAL_TEMP"])
    points = np.column_stack([rows["FREQUENCY"], rows["LOW_CAL_TEMP"]]).astype(np.float64)
    points = points[(np.isfinite(points) & (points > 0)).all(axis=1)]  # the rest were not measured
    if not len(points):
        return None
    frequency_hz, tcal_k = points[points[:, 0].argsort()].T
    return Measurement(
        feed=int(table.header["FEED"]),
        polarization=str(table.header["POLARIZE"]).upper(),
        date=str(table.header.get("TESTDATE") or ""),
        frequency_hz=frequency_hz,
        tcal_k=tcal_k,
    )
