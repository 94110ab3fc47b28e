"""Manager for the Caltech Continuum Backend. The names below are the whole public API."""

from typing import TYPE_CHECKING

from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.control.client import CallRefused, Client, NoReply

if TYPE_CHECKING:
    from ccbmgr.archive.ccb_reader import read_scan

__all__ = ["CallRefused", "CcbError", "Client", "FileError", "NoReply", "read_scan"]


def __getattr__(name: str) -> object:
    # On demand, so that programs which only command the daemon load neither numpy nor fitsio.
    if name == "read_scan":
        from ccbmgr.archive.ccb_reader import read_scan

        return read_scan
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
