"""Writing monitor readings to log files, in the format of Software Project Note 4."""

import contextlib
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.base.errors import DiskError
from ccbmgr.base.times import NS_PER_S, S_PER_DAY
from ccbmgr.fits.header import Card, card_text, comments
from ccbmgr.fits.stream import StreamingTable
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.integrations import dmjd

SAMPLER = "monitor"
ROWS_PER_FILE = 3600
MAX_STEP_S = 3600  # between two samples of one file
_FITS_UNITS = {"degC": "Celsius", "counts": "count"}  # the spellings that astropy accepts


class MonitorLog:
    """A series of log files.

    A new file begins when the last is full, the points or their `units` change, or the time steps
    back or leaps ahead, as it does when the server boots with an old date and then sets its clock.
    """

    def __init__(
        self, log_dir: Path, device: str, units: Mapping[str, str], open_files: OpenFiles
    ) -> None:
        self._folder = log_dir / f"{device}-{device}-{SAMPLER}"
        self._device = device
        self.units = units
        self._open_files = open_files
        self._stream: StreamingTable | None = None
        self._column_of: dict[str, str] = {}
        # The open file's points and units, and whether they are simulated. None forces a new file.
        self._open_for: tuple[dict[str, str], bool] | None = None
        self._last_dmjd = 0.0

    def write(self, time_ns: int, values: Mapping[str, float], simulated: bool) -> None:
        """Commit one sample. Raises DiskError."""
        points = {point: self.units.get(point, "") for point in sorted(values)}
        sample_dmjd = float(dmjd(np.array([time_ns]))[0])
        if not self._open_file_takes(points, simulated, sample_dmjd):
            with contextlib.suppress(DiskError):  # failing to close must not lose this sample
                self.close()
        if self._stream is None:
            self._column_of = _column_names(list(points))
            self._stream = self._begin(time_ns // NS_PER_S, sample_dmjd, points, simulated)
        self._open_for, self._last_dmjd = (points, simulated), sample_dmjd
        readings = {column: values[point] for point, column in self._column_of.items()}
        try:
            self._stream.append(1, {"DMJD": sample_dmjd, **readings})
            self._stream.commit()
        except DiskError:
            if self._stream.gone or self._stream.taken:  # after other errors it reopens itself
                self._open_for = None
            raise

    def close(self) -> None:
        """A file that cannot be sealed now stays on the list of open files."""
        if self._stream:
            stream, self._stream = self._stream, None
            with contextlib.closing(stream):
                stream.seal()
            self._open_files.forget(stream.path)

    def _open_file_takes(self, points: dict[str, str], simulated: bool, sample_dmjd: float) -> bool:
        return (
            self._stream is not None
            and self._stream.committed < ROWS_PER_FILE
            and self._open_for == (points, simulated)
            and 0 < sample_dmjd - self._last_dmjd <= MAX_STEP_S / S_PER_DAY
        )

    def _begin(
        self, first_s: int, first_dmjd: float, units: Mapping[str, str], simulated: bool
    ) -> StreamingTable:
        cards = [
            *gbt.date_cards(first_s, "time of the first sample"),
            Card("DEVICE", self._device, "device that was sampled"),
            Card("MANAGER", self._device, "its manager"),
            Card("SAMPLER", SAMPLER, "the manager's sampler"),
            *comments("Monitor points of the CCB server, a row for each report that it sent."),
            Card("DELTA", 1.0, "[s] nominal time between samples"),
            Card("UTSTART", first_dmjd, "[d] DMJD of the first sample"),
        ]
        columns = [Column("DMJD", "1D", "d", "time of the sample, by the server")]
        for point, name in self._column_of.items():
            unit = units[point]
            columns.append(Column(name, "1E", _FITS_UNITS.get(unit, unit), card_text(point)))

        # Two files can begin in one second, and neither may replace the other.
        while os.path.lexists(path := self._folder / gbt.file_name(first_s)):
            first_s += 1
        primary = gbt.primary_hdu(gbt.WRITER, "2.1", simulated, cards)
        with self._open_files.creating(path):
            return StreamingTable.create(path, primary, Table(SAMPLER, columns))


def _column_names(points: Sequence[str]) -> dict[str, str]:
    """A distinct, legal, upper-case name for each point."""
    names: dict[str, str] = {}
    for point in points:
        stem = re.sub(r"[^A-Z0-9_]", "_", point.upper())[:32]
        stem = stem if stem[:1].isalpha() else f"P_{stem}"
        candidates = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        names[point] = next(name for name in candidates if name not in ("DMJD", *names.values()))
    return names
