"""Monitor readings, in the log files of Software Project Note 4."""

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
from ccbmgr.base.times import NS_PER_S
from ccbmgr.fits.header import Card, card_text, comments
from ccbmgr.fits.stream import StreamingTable
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.integrations import dmjd

SAMPLER = "monitor"
ROWS_PER_FILE = 3600


class MonitorLog:
    """A run of files. One ends when it is full, the points change, or the time steps back."""

    def __init__(
        self, log_dir: Path, device: str, units: Mapping[str, str], open_files: OpenFiles
    ) -> None:
        self._folder = log_dir / f"{device}-{device}-{SAMPLER}"
        self._device = device
        self._units = units
        self._open_files = open_files
        self._stream: StreamingTable | None = None
        self._names: dict[str, str] = {}
        self._describes: tuple[list[str], bool] | None = None
        self._last_time = 0.0

    def write(self, time_ns: int, values: Mapping[str, float], simulated: bool) -> None:
        """Commit one sample. Raises DiskError."""
        points, time = sorted(values), float(dmjd(np.array([time_ns]))[0])
        follows = self._describes == (points, simulated) and time > self._last_time
        old = self._stream
        if old and (not follows or old.committed >= ROWS_PER_FILE):
            with contextlib.suppress(DiskError):  # that is no reason to lose this sample
                self.close()
        if self._stream is None:
            self._names = _column_names(points)
            self._stream = self._begin(time_ns // NS_PER_S, time, simulated)
        self._describes, self._last_time = (points, simulated), time
        try:
            self._stream.append(1, {"DMJD": time, **{n: values[p] for p, n in self._names.items()}})
            self._stream.commit()
        except DiskError:
            if self._stream.gone or self._stream.taken:  # otherwise it is opened again
                self._describes = None
            raise

    def close(self) -> None:
        """A file that cannot be sealed now stays on the list of open files."""
        if self._stream:
            stream, self._stream = self._stream, None
            with contextlib.closing(stream):
                stream.seal()
            self._open_files.forget(stream.path)

    def _begin(self, first_s: int, first_dmjd: float, simulated: bool) -> StreamingTable:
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
        for point, name in self._names.items():
            columns.append(Column(name, "1E", self._units.get(point, ""), card_text(point)))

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
