"""`ccbmgr selftest`: checks the whole path from the server to the file with a known pattern."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.base.text import name_ports, printable
from ccbmgr.cli import show
from ccbmgr.cli.answer import Answer, asks_daemon
from ccbmgr.cli.scan import run_scan
from ccbmgr.control.client import Client
from ccbmgr.control.status import Status, parsed
from ccbmgr.fits.reading import open_fits
from ccbmgr.history.record import ScanRecord
from ccbmgr.instrument.integrations import pattern_words, word_index

PARAMETERS = {"selftest": True, "projectId": "SELFTEST", "source": "selftest", "scanId": "selftest"}


@click.command()
@click.option(
    "--length", type=float, default=2.0, show_default=True, help="The scan's length in seconds."
)
@asks_daemon
def selftest(client: Client, length: float) -> Answer:
    """Scan the server's test pattern, and check every value.

    The scan is written to the project SELFTEST, and your parameters are left as they were. This
    command reads the file, so run it on a host that can see the data folder.
    """
    reply = run_scan(client, {**PARAMETERS, "scanLength": length})
    scan = parsed(reply, ScanRecord)
    result: dict[str, Any] = {"cells": 0, "wrong_cells": 0, "wrong_ports": [], "bad_slaves": []}
    if scan.path:
        result = _compare_with_pattern(Path(scan.path))
    has_every_row = scan.end == "complete" and scan.rows == scan.expected
    passed = has_every_row and not (result["wrong_cells"] or result["bad_slaves"])
    status = parsed(client.get_status(), Status)
    content = {"passed": passed, "simulated": status.simulated, **result, "scan": reply}
    lines = [
        f"Self-test {'passed' if passed else 'FAILED'}: {_describe(result)}",
        f"Scan {show.describe_scan(scan)}{show.bracketed_cautions(status)}",
        printable(scan.path or "No file"),
    ]
    return Answer(content, lines, failed=not passed)


def _describe(result: dict[str, Any]) -> str:
    where = f", on {name_ports(result['wrong_ports'])}" if result["wrong_cells"] else ""
    slaves = "".join(f"; slave {slave} was not OK" for slave in result["bad_slaves"])
    return f"{result['wrong_cells']} of {result['cells']} cells are wrong{where}{slaves}"


def _compare_with_pattern(path: Path) -> dict[str, Any]:
    """Count the wrong cells in a file. A cell is one phase of one port in one row."""
    with open_fits(path) as file:
        reader = CcbReader(file)
        index = word_index(reader.ports.tolist(), reader.phases)
        wrong = np.zeros(len(reader.ports), dtype=np.int64)
        failed = np.zeros(len(reader.ports), dtype=bool)
        for rows in reader.chunks():
            failed |= rows.slave_failed.any(axis=0)
            expected = pattern_words(reader.numbers(rows.dmjd))[:, index]
            wrong += ((rows.data.data != expected) | rows.overflow).sum(axis=(0, 1))
        return {
            "cells": reader.table.nrows * index.size,
            "wrong_cells": int(wrong.sum()),
            "wrong_ports": reader.ports[wrong > 0].tolist(),
            "bad_slaves": np.unique(reader.slaves[failed]).tolist(),
        }
