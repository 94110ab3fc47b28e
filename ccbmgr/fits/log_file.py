"""Monitor readings, in the log files of Software Project Note 4."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ccbmgr.fits import gbt
from ccbmgr.fits.header import Card, card_text, comments
from ccbmgr.fits.journal import Journal
from ccbmgr.fits.stream import StreamingTable
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.integrations import dmjd
from ccbmgr.instrument.times import NS_PER_S

SAMPLER = "monitor"
ROWS_PER_FILE = 3600


class MonitorLog:
    """A run of files. One ends when it is full, the points change, or the time steps back."""

    def __init__(
        self, log_dir: Path, device: str, units: Mapping[str, str], journal: Journal
    ) -> None:
        self._folder = log_dir / f"{device}-{device}-{SAMPLER}"
        self._device = device
        self._units = units
        self._journal = journal
        self._open: tuple[StreamingTable, Table] | None = None
        self._describes: tuple[list[str], bool] | None = None
        self._last_time = 0.0

    def write(self, time_ns: int, values: Mapping[str, float], simulated: bool) -> None:
        """Commit one sample. Raises DiskError."""
        points, time = sorted(values), float(dmjd(np.array([time_ns]))[0])
        follows = self._describes == (points, simulated) and time > self._last_time
        if self._open and (not follows or self._open[0].committed >= ROWS_PER_FILE):
            self.close()
        if self._open is None:
            self._open = self._begin(time_ns // NS_PER_S, time, points, simulated)
        self._describes, self._last_time = (points, simulated), time
        stream, table = self._open
        sample = (time, *(values[point] for point in points))
        stream.append(np.array([sample], table.dtype))
        stream.commit({})

    def close(self) -> None:
        if self._open:
            (stream, _), self._open = self._open, None
            stream.close({})
            self._journal.forget(stream.path)

    def _begin(
        self, first_s: int, first_dmjd: float, points: Sequence[str], simulated: bool
    ) -> tuple[StreamingTable, Table]:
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
        for point in points:
            name = _column_name(point, {column.name for column in columns})
            columns.append(Column(name, "1E", self._units.get(point, ""), card_text(point)))
        table = Table(SAMPLER, columns)

        # Two files can begin in one second, and neither may replace the other.
        while (path := self._folder / gbt.file_name(first_s)).exists():
            first_s += 1
        self._journal.note(path)
        primary = gbt.primary_hdu(gbt.WRITER, "2.1", simulated, cards)
        return StreamingTable(path, primary, table), table


def _column_name(point: str, taken: set[str]) -> str:
    name = re.sub(r"[^A-Z0-9_]", "_", point.upper())[:32]
    name = name if name[:1].isalpha() else f"P_{name}"
    candidates = (name, *(f"{name}_{n}" for n in range(2, len(taken) + 2)))
    return next(candidate for candidate in candidates if candidate not in taken)
