"""The ways in which a user can overrule what a scan's file and its project say."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.base.errors import FileError, ParameterError
from ccbmgr.base.text import quoted, suggest
from ccbmgr.catalogue import TROUBLES, is_undeclared_sensor
from ccbmgr.fits.reading import Malformed
from ccbmgr.instrument.setup import OTHER_DIODE, Diode

AnyPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Overrides:
    """They change how a file is read, and never the file."""

    if_path: Path | None = None  # an IF file or cal file that is not named is looked for
    cal_path: Path | None = None
    ignore: tuple[str, ...] = ()  # the ids of troubles that are to mask nothing
    cal_a: Diode | None = None  # the diode that cal A really drove
    gain_from: Path | None = None  # another scan, whose gains are used

    @classmethod
    def of(
        cls,
        if_path: AnyPath | None = None,
        cal_path: AnyPath | None = None,
        ignore: Iterable[str] = (),
        cal_a: str | None = None,
        gain_from: AnyPath | None = None,
    ) -> Self:
        """From the arguments of a public function. Raises ParameterError."""
        if cal_a is not None and cal_a not in OTHER_DIODE:
            raise ParameterError(f"cal_a must be 'XL' or 'YR', not {quoted(cal_a)}", "cal_a")
        ids = [ignore] if isinstance(ignore, str) else dict.fromkeys(ignore)
        if_file, cal_file, other_scan = (
            Path(path) if path else None for path in (if_path, cal_path, gain_from)
        )
        return cls(if_file, cal_file, tuple(ids), cal_a, other_scan)

    def refuse_those_for_ccb(self) -> None:
        """Call this for a file of any other kind."""
        if self.ignore or self.cal_a or self.gain_from:
            raise Malformed("--ignore, --cal-a and --gain-from apply only to a CCB file")

    def check_ignored(self, reader: CcbReader) -> None:
        """Raise FileError for an id that neither this release nor the file knows."""
        known = [*TROUBLES, *(reader.troubles or ())]
        for name in self.ignore:
            if name not in known and not is_undeclared_sensor(name):
                raise FileError(
                    f"{reader.file.path}: {quoted(name)} cannot be ignored, because it is not the "
                    f"id of a trouble; {suggest(name, known)}"
                )


NO_OVERRIDES = Overrides()
