"""Which rows of each port an astronomer can use.

A header gives only the first and last time of each trouble. To find the exact rows, we repeat the
daemon's checks with the limits that the file records.
"""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.file_checks import FileChecker
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.base.errors import FileError
from ccbmgr.base.times import NS_PER_S
from ccbmgr.catalogue import (
    CHECKS,
    DATA_LEVEL,
    DATA_NO_SIGNAL,
    DATA_SLAVE,
    DATA_UNUSABLE,
    Effect,
    effect_of,
)
from ccbmgr.instrument.integrations import unix_ns
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality.checks import Finding


class CleanRows:
    """Gives masks of shape (rows, NPORTS), true where the flags are good and no trouble spoils.

    Building one reads the file once, unless its header shows that no row is spoiled. It then
    holds a bit per row, port and trouble. `diodes` gives the cal diode of each port's own feed, for
    files that do not record it. `troubles` lists what is wrong with the scan.
    """

    def __init__(self, reader: CcbReader, diodes: Mapping[int, Diode] | None = None) -> None:
        self._reader = reader
        self.troubles: dict[str, Trouble] = reader.troubles or {}
        self._spoiled: dict[str, NDArray[np.uint8]] = {}  # by trouble: each row's ports, as bits
        self._located: dict[str, NDArray[np.bool_]] = {}  # by trouble: ports whose rows we found
        if reader.troubles is None or any(map(_spoils, self.troubles.keys() & CHECKS)):
            # Without a legal set-up and ports, the rows cannot be checked. They can still be read.
            with contextlib.suppress(FileError):
                self._check_rows(FileChecker(reader, diodes or {}))

    def of(
        self, rows: ScanData, first_row: int = 0, ignore: Collection[str] = ()
    ) -> NDArray[np.bool_]:
        """The mask for `rows`, which begin at row `first_row` of the file.

        The troubles whose ids are in `ignore` mask nothing.
        """
        clean = self._without_ignored_flags(rows, first_row, ignore).good
        for name, trouble in self.troubles.items():
            if not _spoils(name) or name in ignore:
                continue
            if name in self._spoiled:
                clean &= ~self._spoiled_by(name, rows, first_row)
            # If the rows do not show where a trouble was, it is taken to cover its whole span.
            ports = self._ports_of(trouble) & ~self._located.get(name, np.False_)
            if ports.any():
                clean[np.ix_(self._during(trouble, rows), ports)] = False
        return clean

    def _without_ignored_flags(
        self, rows: ScanData, first_row: int, ignore: Collection[str]
    ) -> ScanData:
        """Two troubles are the hardware's own flags. Rows in which a diode settles stay flagged."""
        if DATA_SLAVE.id in ignore:
            rows = replace(rows, slave_ok=np.ones_like(rows.slave_ok))
        if DATA_UNUSABLE.id in ignore and DATA_UNUSABLE.id in self._spoiled:
            for_no_cause = self._spoiled_by(DATA_UNUSABLE.id, rows, first_row).any(axis=1)
            rows = replace(rows, usable=rows.usable | for_no_cause)
        return rows

    def _spoiled_by(self, name: str, rows: ScanData, first_row: int) -> NDArray[np.bool_]:
        bits = self._spoiled[name][first_row : first_row + len(rows.dmjd)]
        return np.unpackbits(bits, axis=1, count=len(rows.ports)).astype(bool)

    def chunks(self, ignore: Collection[str] = ()) -> Iterator[tuple[ScanData, NDArray[np.bool_]]]:
        """The whole file, a piece at a time, with the mask of each piece."""
        first_row = 0
        for rows in self._reader.chunks():
            yield rows, self.of(rows, first_row, ignore)
            first_row += len(rows.dmjd)

    def span_of(self, trouble: Trouble, rows: ScanData) -> NDArray[np.bool_]:
        """(rows, NPORTS): true on a trouble's ports, from its first time to its last."""
        return self._during(trouble, rows)[:, None] & self._ports_of(trouble)

    def _check_rows(self, checker: FileChecker) -> None:
        reader, first_row = self._reader, 0
        for rows in reader.chunks():
            for finding in checker.see(reader.as_batch(rows)):
                self._mark(first_row, finding)
                if finding.kind is DATA_NO_SIGNAL:
                    self._mark_as_wrong_level(first_row, finding, rows)
            first_row += len(rows.dmjd)
        if reader.troubles is None:
            self.troubles = checker.troubles

    def _mark(self, first_row: int, finding: Finding) -> None:
        name, (rows, earlier) = finding.kind.id, finding.blame
        # The header has the last word on what was wrong. An old file was checked by other rules.
        recorded = self._reader.troubles
        trouble = finding.trouble if recorded is None else recorded.get(name)
        if trouble is None or not _spoils(name):
            return
        rows = rows & self._ports_of(trouble)
        hit = np.asarray(rows.any(axis=0))
        self._located[name] = hit | self._located.get(name, hit)
        bits = np.packbits(rows, axis=1)
        if name not in self._spoiled:
            self._spoiled[name] = np.zeros((self._reader.table.nrows, bits.shape[1]), np.uint8)
        spoiled = self._spoiled[name]
        spoiled[first_row : first_row + len(rows)] |= bits
        if earlier is not None:
            for column in np.flatnonzero(hit & (earlier > 0)):
                this_port = np.packbits(np.arange(len(hit)) == column)
                spoiled[first_row - earlier[column] : first_row] |= this_port

    def _mark_as_wrong_level(self, first_row: int, finding: Finding, rows: ScanData) -> None:
        """Release 1.1 recorded a pulled cable as a wrong level."""
        if trouble := self.troubles.get(DATA_LEVEL.id):
            blamed = finding.blame.rows & self._during(trouble, rows)[:, None]
            blame = finding.blame._replace(rows=blamed)
            self._mark(first_row, finding._replace(kind=DATA_LEVEL, blame=blame))

    def _ports_of(self, trouble: Trouble) -> NDArray[np.bool_]:
        return np.isin(self._reader.ports, trouble.ports or self._reader.ports)

    def _during(self, trouble: Trouble, rows: ScanData) -> NDArray[np.bool_]:
        """By the middle of each row, because a header rounds its times to the millisecond."""
        time_s = (unix_ns(rows.dmjd) - self._reader.start_ns) / NS_PER_S
        with contextlib.suppress(FileError):  # if the set-up is damaged, the row's start must do
            time_s += self._reader.setup.duration_s / 2
        return np.asarray((trouble.first_s <= time_s) & (time_s < trouble.last_s))


def _spoils(trouble_id: str) -> bool:
    return effect_of(trouble_id) is Effect.SPOILS
