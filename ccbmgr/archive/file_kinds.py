"""What a primary header says about its file: the kind, device, project and start time."""

from collections.abc import Mapping
from typing import Any

from ccbmgr.base.times import from_dmjd, from_iso

BACKENDS = ("CCB", "DCR", "Spectrometer")
SIMULATED_TELESCOPE = "NRAO_GBT_SIMULATOR"

_BY_INSTRUMENT = {
    "CCB": "CCB",
    "DCR": "DCR",
    "SPECTROMETER": "Spectrometer",
    "IFMANAGER": "IF",
    "SCANLOG": "ScanLog",
}


def kind_of(primary: Mapping[str, Any]) -> str:
    """CCB, DCR, Spectrometer, IF, ScanLog, log, or other."""
    if "SAMPLER" in primary or "MANAGER" in primary:
        return "log"
    # The DCR has BACKEND for INSTRUME. A CCB file's BACKEND is its device, such as CCB26_40.
    instrument = str(primary.get("INSTRUME") or primary.get("BACKEND")).upper()
    return _BY_INSTRUMENT.get(instrument, "CCB" if "ACTPSW" in primary else "other")


def device_of(primary: Mapping[str, Any]) -> str:
    return str(primary.get("BACKEND") or primary.get("INSTRUME") or "an unnamed device")


def project_of(primary: Mapping[str, Any]) -> Any:
    return primary.get("PROJID", primary.get("PROJECT"))


def part_of(primary: Mapping[str, Any]) -> int:
    """Which of its scan's files this is, counting from 1. Only the later ones have the card."""
    part = primary.get("PART")
    return part if isinstance(part, int) and part > 1 else 1


def scan_name(primary: Mapping[str, Any]) -> str:
    """For example, `7`, or `7 part 2`."""
    part = part_of(primary)
    return str(primary.get("SCAN")) + (f" part {part}" if part > 1 else "")


def is_simulated(primary: Mapping[str, Any]) -> bool:
    return bool(primary.get("SIMULATE")) or primary.get("TELESCOP") == SIMULATED_TELESCOPE


def scheduled_start(primary: Mapping[str, Any]) -> float | None:
    """Unix time from DATE-OBS, or from the DCR's UTDATE and UTCSTART. None if it is unreadable."""
    try:
        if "DATE-OBS" in primary:
            return from_iso(primary["DATE-OBS"])
        return from_dmjd(primary["UTDATE"]) + float(primary["UTCSTART"])
    except (KeyError, TypeError, ValueError):
        return None
