"""The ways in which a user can overrule what a scan's file says of itself."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.check_settings_reader import read_check_settings
from ccbmgr.base.errors import FileError, ParameterError
from ccbmgr.base.text import quoted, suggest
from ccbmgr.catalogue import TROUBLES, is_undeclared_sensor
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality.file_checks import FileChecker

AnyPath = str | os.PathLike[str]
OTHER_DIODE: dict[Diode, Diode] = {"XL": "YR", "YR": "XL"}


@dataclass(frozen=True)
class Overrides:
    """They change how a file is read, and never the file."""

    ignore: tuple[str, ...] = ()  # the ids of troubles that are to mask nothing
    cal_a: Diode | None = None  # the diode that cal A really drove
    gain_from: Path | None = None  # another scan, whose gains are used

    @classmethod
    def of(
        cls, ignore: Iterable[str] = (), cal_a: str | None = None, gain_from: AnyPath | None = None
    ) -> Self:
        """From the arguments of a public function. Raises ParameterError."""
        if cal_a is not None and cal_a not in OTHER_DIODE:
            raise ParameterError(f"cal_a must be 'XL' or 'YR', not {quoted(cal_a)}", "cal_a")
        ids = [ignore] if isinstance(ignore, str) else dict.fromkeys(ignore)
        return cls(tuple(ids), cal_a, optional_path(gain_from))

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


def troubles_with_diodes_exchanged(
    reader: CcbReader, diodes: Mapping[int, Diode]
) -> dict[str, Trouble]:
    """What the checks find if each diode lit the feed that the file gives to the other."""
    settings = read_check_settings(reader, diodes)
    feeds = [feed._replace(diode=feed.diode and OTHER_DIODE[feed.diode]) for feed in settings.feeds]
    checker = FileChecker(settings._replace(feeds=feeds))
    for rows in reader.chunks():
        checker.see(reader.as_batch(rows))
    return checker.troubles


def optional_path(path: AnyPath | None) -> Path | None:
    return Path(path) if path else None
