"""Writes a scan's CCB file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import ARCHIVE, CELL_AXES, SPEC, Layout, setup_cards
from ccbmgr.archive.check_cards import check_cards
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import progress_cards
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError
from ccbmgr.base.times import iso, mjd_and_second
from ccbmgr.fits.header import Card, Header, comments
from ccbmgr.fits.stream import StreamingTable
from ccbmgr.fits.table import Cells, Table
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, dmjd, regrouped, word_index
from ccbmgr.instrument.plan import Progress, ScanPlan
from ccbmgr.instrument.troubles import MAX_TROUBLES

# Rows are packed this many at a time, which bounds the memory used and the time the GIL is held.
ENCODE_ROWS = 1000


class CcbWriter:
    """The file is created with its first rows. Every method blocks, and can raise DiskError."""

    def __init__(self, path: Path, plan: ScanPlan, layout: Layout, open_files: OpenFiles) -> None:
        self.path = path
        self.plan, self._layout, self._open_files = plan, layout, open_files
        self._index = word_index([port.number for port in plan.ports], plan.setup.phases)
        self._stream: StreamingTable | None = None

    @property
    def exists(self) -> bool:
        return self._stream is not None and not self._stream.gone

    @property
    def rows(self) -> int:
        """How many rows have been committed to the disk."""
        return self._stream.committed if self._stream else 0

    def is_displaced(self) -> bool:
        """Whether another scan's file has taken this scan's name."""
        primary, plan = self._primary(), self.plan
        found = [primary.text(keyword) for keyword in ("DATE-OBS", "PROJID", "BACKEND")]
        return found != [iso(plan.start_s), plan.project, plan.device]

    def take_over(self, progress: Progress) -> None:
        """Continue the file that an earlier daemon left open, keeping its layout."""
        self._layout = ARCHIVE if self._primary().text("FITSVER") == ARCHIVE.fitsver else SPEC
        table = _data_table(self.plan, self._layout, progress)
        self._stream = StreamingTable.take_over(self.path, table)

    def write(self, batches: Sequence[Batch], progress: Progress) -> None:
        """Commit `batches`. After a temporary error none is committed, so the caller can retry."""
        stream = self._stream = self._stream or self._create(progress)
        try:
            for part in regrouped(batches, ENCODE_ROWS):
                stream.append(len(part), self._columns_of(part))
        except DiskError as error:
            if not error.temporary:
                stream.commit(progress_cards(progress))  # keep the rows that did fit
            raise
        stream.commit(progress_cards(progress))

    def seal(self, progress: Progress) -> None:
        """Finish the file: record how the scan ended, and write the checksums."""
        if self._stream:
            # The path is left out, so that the cause fits on its card.
            reason = progress.reason.replace(str(self.path), "this file")
            self._stream.seal(progress_cards(replace(progress, reason=reason)))

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    def _primary(self) -> Header:
        with disk.writing(self.path), self.path.open("rb") as file:
            return Header.read(file.fileno(), 0) or Header()

    def _create(self, progress: Progress) -> StreamingTable:
        table = _data_table(self.plan, self._layout, progress)
        with self._open_files.creating(self.path):
            earlier_hdus = _hdus_before_data(self.plan, self._layout)
            return StreamingTable.create(self.path, earlier_hdus, table, spare_cards=MAX_TROUBLES)

    def _columns_of(self, batch: Batch) -> Cells:
        data = cells(batch, self._index)
        overflow = data == OVERFLOW
        if self._layout.overflow_value != OVERFLOW:
            data[overflow] = self._layout.overflow_value
        slave_ok = batch["slave_ok"]
        return {
            "DMJD": dmjd(batch["time_ns"]),
            "SLAVEOK": slave_ok,
            **{f"SLAVEOK{slave}": flags for slave, flags in enumerate(slave_ok.T)},
            "USABLE": batch["usable"],
            "CALA": batch["cal_a"],
            "CALB": batch["cal_b"],
            "OVRFLOW": overflow,
            "DATA": data,
        }


def row_bytes(plan: ScanPlan, layout: Layout) -> int:
    columns = layout.data_columns(len(plan.setup.phases), len(plan.ports))
    return sum(column.dtype.itemsize for column in columns)


def _hdus_before_data(plan: ScanPlan, layout: Layout) -> bytes:
    """The primary HDU, and the PORT and CCBSTATE tables."""
    phases = np.array(plan.setup.phases)
    primary = [
        *gbt.scan_cards(plan),
        *setup_cards(plan.setup, plan.cal_a),
        Card("BACKEND", plan.device, "the device, as the IF file names it"),
        *check_cards(plan.quality, plan.ports),
    ]
    ports = {
        "BANK": "A",
        "PORT": [port.number for port in plan.ports],
        "SLAVE": [port.slave for port in plan.ports],
    }
    state_cards = [
        Card("NPHASES", len(phases), "phase switch states visited"),
        *comments("A state is SIG where PHIA equals PHIB, and REF where they differ."),
    ]
    return (
        gbt.primary_hdu("CCB", layout.fitsver, plan.simulated, primary)
        + Table("PORT", layout.port_columns()).whole(len(plan.ports), ports)
        + Table("CCBSTATE", layout.state_columns(), state_cards).whole(
            len(phases), {"PHIA": phases[:, 0], "PHIB": phases[:, 1]}
        )
    )


def _data_table(plan: ScanPlan, layout: Layout, progress: Progress) -> Table:
    columns = layout.data_columns(len(plan.setup.phases), len(plan.ports))
    mjd, second = mjd_and_second(progress.start_ns)
    cards = [
        *(
            Card(f"TDESC{number}", CELL_AXES, "the axes, fastest first")
            for number, column in enumerate(columns, start=1)
            if column.shape
        ),
        *comments(f"Where OVRFLOW is T, DATA holds {layout.overflow_value} and means nothing."),
        *comments("A lost integration has no row, so take times from DMJD."),
        Card("UTDSTART", mjd, "[d] MJD on which the scan really began"),
        Card("UTCSTART", second, "[s] when it began, since midnight UTC"),
        Card("NPLANNED", plan.expected, "integrations that the scan was to have"),
        # The file begins with no rows, and so with none missing.
        *progress_cards(Progress(progress.start_ns, missing=0, troubles={})),
    ]
    return Table("DATA", columns, cards)
