"""Writing a scan's CCB file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import CELL_AXES, RUNNING, Layout, setup_cards
from ccbmgr.base.times import mjd_and_second
from ccbmgr.fits.header import Card, card_text, comments
from ccbmgr.fits.stream import StreamingTable, Values
from ccbmgr.fits.table import Cells, Table
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, dmjd, regrouped, word_index
from ccbmgr.instrument.plan import End, ScanPlan

# fitsio holds the GIL while it encodes, so this bounds the wait of every other thread.
ENCODE_ROWS = 1000


class CcbWriter:
    """Creates the file, whole but for its rows. `start_ns` is when integration 0 began."""

    def __init__(self, path: Path, plan: ScanPlan, layout: Layout, start_ns: int) -> None:
        self._layout = layout
        self._index = word_index([port.number for port in plan.ports], plan.setup.phases)
        table = _data_table(plan, layout, start_ns)
        self._stream = StreamingTable(path, _description(plan, layout), table)
        self._spanned = 0

    @property
    def rows(self) -> int:
        """How many are safely on disk."""
        return 0 if self.deleted else self._stream.committed

    @property
    def deleted(self) -> bool:
        return self._stream.deleted

    def append(self, batches: Sequence[Batch]) -> None:
        for part in regrouped(batches, ENCODE_ROWS):
            self._stream.append(len(part), self._columns_of(part))
            self._spanned = int(part["number"][-1]) + 1

    def commit(self) -> None:
        if self._stream.appended > self._stream.committed:
            self._stream.commit({"NMISSING": self._spanned - self._stream.appended})

    def close(self, end: End, reason: str, spanned: int) -> None:
        """Finish the file. Whatever the scan spanned and is not committed counts as missing."""
        reason = reason.replace(str(self._stream.path), "this file")  # so that the cause fits
        self._stream.close(end_values(end, reason, spanned - self.rows))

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


def end_values(end: End, reason: str, missing: int) -> Values:
    return {"NMISSING": missing, "SCANEND": end.value, "ENDCAUSE": card_text(reason)}


def row_bytes(plan: ScanPlan, layout: Layout) -> int:
    columns = layout.data_columns(len(plan.setup.phases), len(plan.ports))
    return sum(column.dtype.itemsize for column in columns)


def _description(plan: ScanPlan, layout: Layout) -> bytes:
    """The three HDUs before DATA."""
    phases = np.array(plan.setup.phases)
    primary = [
        *gbt.scan_cards(plan),
        *setup_cards(plan.setup, plan.cal_a),
        Card("BACKEND", plan.device, "the device, as the IF file names it"),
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


def _data_table(plan: ScanPlan, layout: Layout, start_ns: int) -> Table:
    columns = layout.data_columns(len(plan.setup.phases), len(plan.ports))
    mjd, second = mjd_and_second(start_ns)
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
        Card("NMISSING", 0, "integrations spanned that have no row"),
        Card("SCANEND", RUNNING, "how the scan ended"),
        Card("ENDCAUSE", "", "why, if there is more to say"),
    ]
    return Table("DATA", columns, cards)
