"""`ccbmgr.read_scan`: every row of a CCB file, and which of them are clean."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ccbmgr.analysis.clean_rows import CleanRows
from ccbmgr.analysis.overrides import AnyPath, Overrides
from ccbmgr.analysis.port_labels import PortLabels
from ccbmgr.analysis.robust_statistics import Flags, Values
from ccbmgr.archive.ccb_reader import LoadedReader, ScanData
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.integrations import sig_minus_ref

MaskedValues = np.ma.MaskedArray[Any, np.dtype[np.float64]]


@dataclass(frozen=True, eq=False)
class Scan(ScanData):
    """What `read_scan` returns. The arrays below are worked out from memory on first use."""

    _reader: LoadedReader = field(repr=False)
    _ignore: tuple[str, ...] = ()

    @cached_property
    def clean(self) -> Flags:
        """(rows, NPORTS): the hardware's flags are good, and no trouble touches the row."""
        diodes = PortLabels(self._reader.file).diodes
        return CleanRows(self._reader, diodes).of(self, ignore=self._ignore)

    @cached_property
    def seconds(self) -> Values:
        """The start of each integration, in seconds since the start of the scan."""
        return self._reader.seconds(self.dmjd)

    @cached_property
    def counts(self) -> MaskedValues:
        """(rows, NPHASES, NPORTS) in counts per sample, masked where a row is not clean."""
        counts = self.data.data / self._reader.setup.samples
        return masked_where_nan(np.where(self.clean[:, None, :], counts, np.nan))

    @cached_property
    def sig_ref(self) -> MaskedValues:
        """(rows, NPORTS): SIG − REF in counts per sample. With one phase it is all masked."""
        return masked_where_nan(sig_minus_ref(self.counts.data, self.phases))


def read_scan(path: AnyPath, *, ignore: Iterable[str] = ()) -> Scan:
    """Read a CCB file of either layout, finished or still being written. Raises FileError.

    The troubles whose ids are in `ignore` mask nothing.
    """
    overrides = Overrides.of(ignore=ignore)
    with open_fits(Path(path)) as file:
        reader = LoadedReader(file)
    overrides.check_ignored(reader)
    return Scan(**vars(reader.rows), _reader=reader, _ignore=overrides.ignore)


def masked_where_nan(values: Values) -> MaskedValues:
    """NaN stays under the mask, so that code which drops the mask cannot use a bad value."""
    return np.ma.MaskedArray(values, np.isnan(values), fill_value=np.nan)
