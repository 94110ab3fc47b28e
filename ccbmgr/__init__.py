"""Manager for the Caltech Continuum Backend. The names below are the whole public API."""

import importlib
from typing import TYPE_CHECKING

from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.control.client import CallRefused, Client, NoReply

if TYPE_CHECKING:
    from ccbmgr.analysis.noise import measure_noise
    from ccbmgr.analysis.summary import summarize
    from ccbmgr.archive.ccb_reader import read_scan

__all__ = [
    "CallRefused",
    "CcbError",
    "Client",
    "FileError",
    "NoReply",
    "measure_noise",
    "read_scan",
    "summarize",
]

# So that programs which only command the daemon load neither numpy nor fitsio.
_ON_DEMAND = {
    "measure_noise": "analysis.noise",
    "read_scan": "archive.ccb_reader",
    "summarize": "analysis.summary",
}


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        return getattr(importlib.import_module(f"ccbmgr.{_ON_DEMAND[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
