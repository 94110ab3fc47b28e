"""The troubles of a finished scan."""

from collections.abc import Mapping

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import Trouble


def troubles_of(reader: CcbReader, diodes: Mapping[int, Diode]) -> dict[str, Trouble]:
    """`diodes` has the diode of each port's own feed, as far as that is known."""
    return reader.troubles or {}
