"""Which rows of each port an astronomer can use."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.troubles import troubles_of
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.base.errors import FileError
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import DROPPED, GAPS, LATE, RESUMED

HARMLESS = {GAPS, DROPPED, RESUMED, LATE, "link", "server.name", "scan.number", "ygor.late"}


class CleanRows:
    def __init__(self, reader: CcbReader, diodes: Mapping[int, Diode] | None = None) -> None:
        self._reader = reader
        try:
            self.troubles = troubles_of(reader, diodes or {})
        except FileError:
            self.troubles = {}

    def of(self, rows: ScanData, first_row: int = 0) -> NDArray[np.bool_]:
        clean = rows.good
        for name, trouble in self.troubles.items():
            if name not in HARMLESS:
                middle_s = (self._reader.numbers(rows.dmjd) + 0.5) * self._reader.setup.duration_s
                during = (trouble.first_s < middle_s) & (middle_s < trouble.last_s)
                clean[np.ix_(during, np.isin(rows.ports, trouble.ports or rows.ports))] = False
        return clean

    def chunks(self) -> Iterator[tuple[ScanData, NDArray[np.bool_]]]:
        first_row = 0
        for rows in self._reader.chunks():
            yield rows, self.of(rows, first_row)
            first_row += len(rows.dmjd)
