"""Reads from a CCB file's headers how its rows are to be checked."""

from collections.abc import Mapping

from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.check_cards import feeds_from, limits_from
from ccbmgr.base.errors import FileError
from ccbmgr.instrument.check_settings import CheckSettings
from ccbmgr.instrument.feeds import PortFeed
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, Diode


def read_check_settings(reader: CcbReader, diodes: Mapping[int, Diode]) -> CheckSettings:
    """Read the settings that the daemon checked this file's rows with.

    An older file does not record them. It gets the default limits, and `diodes` then says which
    cal diode shines into each port's own feed.

    Raises FileError if the set-up or the ports are not ones that a CCB can have.
    """
    primary, ports, slaves = reader.file.primary, reader.ports.tolist(), reader.slaves.tolist()
    if not ports or not set(ports) <= set(range(1, NPORTS_MAX + 1)):
        raise FileError(f"{reader.file.path}: its ports are not all from 1 to {NPORTS_MAX}")
    if not set(slaves) <= set(range(NSLAVES)):
        raise FileError(f"{reader.file.path}: its slaves are not all from 0 to {NSLAVES - 1}")
    feeds = feeds_from(primary)
    if len(feeds) != len(ports):
        feeds = [PortFeed(1, diodes.get(port)) for port in ports]
    missing = reader.table.header.get("NMISSING")
    return CheckSettings(
        setup=reader.setup,
        ports=ports,
        slaves=slaves,
        feeds=feeds,
        cal_a=cal_a_from(primary),
        limits=limits_from(primary) or QualityLimits(),
        start_ns=reader.start_ns,
        missing=missing if isinstance(missing, int) else None,
    )
