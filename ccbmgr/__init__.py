"""Manager for the Caltech Continuum Backend. The names below are the whole public API.

`Client` commands a running daemon. The functions read recorded files, and need no daemon.
To find your way around the packages, start with docs/architecture.md.
"""

import importlib
from typing import TYPE_CHECKING

from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.control.client import CallRefused, Client, NoReply

if TYPE_CHECKING:
    from ccbmgr.analysis.kelvin import calibrate
    from ccbmgr.analysis.nod import fit_nod
    from ccbmgr.analysis.noise import measure_noise
    from ccbmgr.analysis.scan_rows import read_scan
    from ccbmgr.analysis.summary import summarize

__all__ = [
    "CallRefused",
    "CcbError",
    "Client",
    "FileError",
    "NoReply",
    "calibrate",
    "fit_nod",
    "measure_noise",
    "read_scan",
    "summarize",
]

# These are imported on first use, so that a program that only commands the daemon does not have to
# load numpy and fitsio.
_ON_DEMAND = {
    "calibrate": "analysis.kelvin",
    "fit_nod": "analysis.nod",
    "measure_noise": "analysis.noise",
    "read_scan": "analysis.scan_rows",
    "summarize": "analysis.summary",
}


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        return getattr(importlib.import_module(f"ccbmgr.{_ON_DEMAND[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
