"""Assembles the header cards of a new CCB file, and its two small tables."""

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import CELL_AXES, Layout, setup_cards
from ccbmgr.archive.check_cards import check_cards
from ccbmgr.archive.progress_cards import progress_cards
from ccbmgr.base.times import mjd_and_second
from ccbmgr.fits.header import Card, comments
from ccbmgr.fits.table import Table
from ccbmgr.instrument.plan import Progress, ScanPlan


def hdus_before_data(plan: ScanPlan, layout: Layout) -> bytes:
    """The primary HDU, and the PORT and CCBSTATE tables."""
    phases = np.array(plan.setup.phases)
    primary = [
        *gbt.scan_cards(plan),
        *([Card("PART", plan.part, "this file continues the scan")] if plan.part > 1 else []),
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


def data_table(plan: ScanPlan, layout: Layout, progress: Progress) -> Table:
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
