"""Writes a scan's CCB file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ccbmgr.archive.ccb_format import ARCHIVE, SPEC, Layout
from ccbmgr.archive.ccb_headers import data_table, hdus_before_data
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import progress_cards
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError
from ccbmgr.base.times import iso
from ccbmgr.fits.header import Header, read_primary
from ccbmgr.fits.stream import StreamingTable
from ccbmgr.fits.table import Cells
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, dmjd, regrouped, word_index
from ccbmgr.instrument.plan import Progress, ScanPlan
from ccbmgr.instrument.troubles import MAX_TROUBLES

# fitsio encodes this many rows at a time, which bounds its memory and the time it holds the GIL.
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
        table = data_table(self.plan, self._layout, progress)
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
        with disk.writing(self.path):
            return read_primary(self.path)

    def _create(self, progress: Progress) -> StreamingTable:
        table = data_table(self.plan, self._layout, progress)
        with self._open_files.creating(self.path):
            earlier_hdus = hdus_before_data(self.plan, self._layout)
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
