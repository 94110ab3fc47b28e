"""Lets the simulator serve the integrations of a recorded CCB file."""

import numpy as np

from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.base.errors import FileError
from ccbmgr.base.fields import fields_of
from ccbmgr.instrument.integrations import INTEGRATION, Batch
from ccbmgr.instrument.setup import Setup


class Replay:
    """Rows keep their numbers, so the recording's gaps come back as gaps."""

    def __init__(self, reader: CcbReader) -> None:
        self._reader = reader
        self.setup = reader.setup
        self.steps = self.setup.cal_steps(cal_a_from(reader.file.primary))
        self.ports: list[int] = reader.ports.tolist()
        path = reader.file.path
        if not reader.table.nrows:
            raise FileError(f"{path}: it has no rows to replay")
        reader.as_batch(reader.read(0, 1))  # this raises now if the file has an illegal port
        self._numbers = np.concatenate([reader.numbers(part.dmjd) for part in reader.chunks()])
        if self._numbers[0] < 0 or (np.diff(self._numbers) < 1).any():
            raise FileError(f"{path}: its rows are not in time order; see `ccbmgr verify`")
        self.length = int(self._numbers[-1]) + 1

    def parameters(self) -> dict[str, object]:
        """The parameters to change from their defaults, in order to repeat the recorded scan."""
        values = {name: getattr(self.setup, name) for name in fields_of(Setup)}
        changed = {name: v for name, v in values.items() if v != getattr(Setup(), name)}
        length_s = round(self.length * self.setup.duration_s, 7)
        return {**changed, "ports": ",".join(map(str, self.ports)), "scanLength": length_s}

    def integrations(self, first: int, count: int) -> Batch:
        """The recorded integrations in this range of numbers. The caller sets the time and tag."""
        start, stop = np.searchsorted(self._numbers, [first, first + count]).tolist()
        if start == stop:
            return np.zeros(0, INTEGRATION)
        return self._reader.as_batch(self._reader.read(start, stop))
