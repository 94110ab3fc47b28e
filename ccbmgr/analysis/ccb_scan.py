"""A CCB file together with its IF file and cal file, and everything worked out from them."""

import contextlib
import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ccbmgr.analysis.calibration import Calibration, name_ports_among
from ccbmgr.analysis.ccb_statistics import CcbStatistics, Numbering
from ccbmgr.analysis.clean_rows import CleanRows
from ccbmgr.analysis.file_checks import FileChecker, RowNumbering
from ccbmgr.analysis.overrides import NO_OVERRIDES, AnyPath, Overrides
from ccbmgr.analysis.port_labels import PortLabels
from ccbmgr.analysis.robust_statistics import Flags
from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.archive.check_cards import limits_from
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import command_line
from ccbmgr.base.times import TICKS_PER_S
from ccbmgr.catalogue import (
    DATA_LEAP_SECOND,
    DATA_LEVEL,
    DATA_NO_CAL,
    DATA_OVERFLOW,
    DATA_SWAPPED,
    DATA_TIME,
    TROUBLES,
    Effect,
    effect_of,
    short_name,
)
from ccbmgr.fits.reading import FitsFile, open_fits
from ccbmgr.instrument.integrations import unix_ns
from ccbmgr.instrument.setup import NPORTS_MAX
from ccbmgr.instrument.troubles import Trouble, describe

_DIODE_TROUBLES = (DATA_NO_CAL.id, DATA_SWAPPED.id)
SOUND_CYCLES = 2  # of the diodes, that a trouble must spare for the gain to come from those alone


class CcbScan:
    """Each part is worked out when it is first used, which must be while `file` is open.

    Lists have an entry for each port, and a port's index in them is its `column`. A figure that
    cannot be worked out is NaN.
    """

    def __init__(self, file: FitsFile, overrides: Overrides = NO_OVERRIDES) -> None:
        self.reader = CcbReader(file)
        overrides.check_ignored(self.reader)
        self.labels = PortLabels(file, overrides.if_path)
        self.ports: list[int] = self.reader.ports.tolist()
        self.paths = [self.labels.of("A", port) for port in self.ports]
        self.overrides = overrides
        self.cal_a = overrides.cal_a or cal_a_from(file.primary)

    @cached_property
    def clean_rows(self) -> CleanRows:
        return CleanRows(self.reader, self.labels.diodes)

    def chunks(self, also_ignore: Collection[str] = ()) -> Iterator[tuple[ScanData, Flags]]:
        """All rows, a few megabytes at a time, each chunk with its (rows, NPORTS) clean mask."""
        return self.clean_rows.chunks((*self.overrides.ignore, *also_ignore))

    def numbering(self) -> Numbering:
        """For one pass over the rows. It goes by their stamps, unless those were found wrong."""
        if self.troubles.keys().isdisjoint((DATA_TIME.id, DATA_LEAP_SECOND.id)):
            return self.reader.numbers
        numbering = RowNumbering.by_elapsed_time(self.reader)
        return lambda dmjd: numbering.number(unix_ns(dmjd))

    @cached_property
    def clean_statistics(self) -> CcbStatistics:
        return CcbStatistics(self.reader, self.cal_a, self.numbering(), self.chunks())

    @cached_property
    def statistics(self) -> CcbStatistics:
        """The statistics of the clean rows, with two exceptions that keep the figures right."""
        if self._failing_diodes or any(self._clean_only_with_diode):
            return CcbStatistics(
                self.reader, self.cal_a, self.numbering(), self._chunks_for_figures()
            )
        return self.clean_statistics

    @cached_property
    def _failing_diodes(self) -> list[Trouble]:
        """The troubles whose cal steps are left out, because they would bias the gain.

        If a diode failed for the whole scan its steps are kept, because they show what is wrong,
        and the other diode may still give the gain.
        """
        setup, troubles = self.reader.setup, self.troubles
        most_rows = self.reader.table.nrows - SOUND_CYCLES * setup.cal_cycle_integs
        names = (troubles.keys() & _DIODE_TROUBLES) - set(self.overrides.ignore)
        of_diodes = (troubles[name] for name in names)
        return [t for t in of_diodes if t.last_s - t.first_s <= most_rows * setup.duration_s]

    @cached_property
    def _clean_only_with_diode(self) -> list[bool]:
        """A port just under `level_low` is in range only with a diode on. Its other rows count."""
        out_of_range = self._masked_ports().get(DATA_LEVEL.id, ())
        return [
            number in out_of_range and port.level_includes_diode
            for number, port in zip(self.ports, self.clean_statistics.ports, strict=True)
        ]

    def _chunks_for_figures(self) -> Iterator[tuple[ScanData, Flags]]:
        both_masks = zip(self.chunks(), self.chunks(also_ignore=[DATA_LEVEL.id]), strict=True)
        for (rows, clean), (_, at_any_level) in both_masks:
            used = np.where(self._clean_only_with_diode, at_any_level, clean)
            diode_on = (rows.cal_a | rows.cal_b)[:, None]
            for trouble in self._failing_diodes:
                used &= ~(diode_on & self.clean_rows.span_of(trouble, rows))
            yield rows, used

    def _masked_ports(self) -> dict[str, Collection[int]]:
        """The ports of each trouble that masks rows."""
        return {
            name: trouble.ports or self.ports
            for name, trouble in self.troubles.items()
            if effect_of(name) is Effect.SPOILS and name not in self.overrides.ignore
        }

    @property
    def not_clean(self) -> list[float]:
        """The share of each port's rows that are not clean."""
        rows = self.reader.table.nrows
        return [(rows - port.rows_used) / max(1, rows) for port in self.clean_statistics.ports]

    @cached_property
    def calibration(self) -> Calibration:
        source = self._gain_source(path) if (path := self.overrides.gain_from) else None
        return Calibration(
            self.reader, self.statistics, self.paths, self.overrides.cal_path, self.cal_a, source
        )

    def _gain_source(self, path: Path) -> Calibration:
        """The other scan is read with the same overrides, and its own IF file if it has one."""
        known_ids = tuple(name for name in self.overrides.ignore if name in TROUBLES)
        with open_fits(path) as file:
            if_path = PortLabels(file).if_path or self.overrides.if_path
            overrides = replace(self.overrides, if_path=if_path, ignore=known_ids, gain_from=None)
            other = CcbScan(file, overrides)
            if all(map(math.isnan, other.calibration.counts_per_k)):
                raise FileError(f"{path}: it has no gains to give. {' '.join(other.notes)}")
            return other.calibration

    @cached_property
    def troubles(self) -> dict[str, Trouble]:
        """The diodes are judged afresh if the user has exchanged them."""
        troubles = self.clean_rows.troubles
        if self.cal_a == cal_a_from(self.reader.file.primary):
            return troubles
        afresh = FileChecker(self.reader, self.labels.diodes, self.cal_a).see_all()
        kept = {name: each for name, each in troubles.items() if name not in _DIODE_TROUBLES}
        return kept | {name: afresh[name] for name in _DIODE_TROUBLES if name in afresh}

    @property
    def checks_off(self) -> list[str]:
        """The ids of the data checks that were turned off when the scan was taken."""
        limits = limits_from(self.reader.file.primary)
        return list(limits.off) if limits else []

    @cached_property
    def tsys_k(self) -> list[float]:
        gains = self.calibration.counts_per_k
        return [self.level_off_source(column) / gain for column, gain in enumerate(gains)]

    def level_off_source(self, column: int) -> float:
        """A port's level, less what a source adds to it.

        A port that was sound for only one side of a nod cannot tell the source from the sky. So it
        also asks any port of the same band that was sound in those rows and in more.
        """
        ports, gains = self.statistics.ports, self.calibration.counts_per_k
        port = ports[column]
        estimates = [port.level - port.source.mean]
        for other in self._same_band_as(column):
            knows_more = ports[other].rows_used > port.rows_used and ports[other].source.is_steady
            both_calibrated = gains[other] > 0 and gains[column] > 0
            if not (knows_more and both_calibrated):
                continue
            if (added := ports[other].source.mean_at(port.source.numbers)) is not None:
                estimates.append(port.level - added * gains[column] / gains[other])
        return float(np.min(estimates))  # which keeps a NaN

    def _same_band_as(self, column: int) -> list[int]:
        bands = [path and (path.receiver, path.center_hz) for path in self.paths]
        return [other for other, band in enumerate(bands) if band and band == bands[column]]

    @cached_property
    def radiometer(self) -> list[float]:
        """The rms of one integration by the radiometer equation, in counts per sample."""
        return [self._radiometer_noise(column) for column in range(len(self.ports))]

    def _radiometer_noise(self, column: int) -> float:
        setup, path = self.reader.setup, self.paths[column]
        level = self.statistics.ports[column].level
        if setup.selftest or not (path and 0 < path.bandwidth_hz < math.inf and level > 0):
            return math.nan
        one_phase = level / math.sqrt(path.bandwidth_hz * setup.samples / TICKS_PER_S)
        # With four phases SIG and REF are each the mean of two, so their difference has the noise
        # of one phase. With two phases it has √2 times that.
        return one_phase * math.sqrt(2) if len(self.reader.phases) == 2 else one_phase

    def noise_ratio(self, column: int) -> float:
        return self.statistics.ports[column].scatter.rms / self.radiometer[column]

    @property
    def notes(self) -> list[str]:
        """Why a figure is missing, or should not be trusted."""
        return [
            *self.labels.notes,
            *self.calibration.notes,
            *self.left_out_notes,
            *self._overrule_notes(),
            *self._doubt_notes(),
            *self._figure_notes(),
            *self._header_notes(),
            *self.damage_notes,
        ]

    @property
    def left_out_notes(self) -> list[str]:
        """The share of rows that were left out, for the ports that lost rows to a trouble."""
        ports_by_share: dict[str, list[int]] = {}
        for column in np.flatnonzero(self.clean_statistics.rows_troubled).tolist():
            share = percent(self.not_clean[column])
            ports_by_share.setdefault(share, []).append(self.ports[column])
        shares = "; ".join(
            f"{share} on {name_ports_among(ports, len(self.ports))}"
            for share, ports in ports_by_share.items()
        )
        return [f"Rows that are not clean were left out: {shares}."] if shares else []

    def _overrule_notes(self) -> list[str]:
        """Name each trouble that has cost a port all of its rows, and how to overrule it."""
        lost = self.reader.ports[[not port.has_sky_rows for port in self.clean_statistics.ports]]
        notes = []
        for name, masked in self._masked_ports().items():
            if ports := [port for port in lost.tolist() if port in masked]:
                where = name_ports_among(ports, len(self.ports))
                note = f"There are no kelvin for {where} because of {short_name(name)} ({name})."
                offer = f' To use those rows, give --ignore {name} (ignore=["{name}"] in Python).'
                notes.append(note if name == DATA_OVERFLOW.id else note + offer)
        return notes

    def _figure_notes(self) -> list[str]:
        ports = self.statistics.ports
        ports_by_note = {
            "The figures of {} include the rows that are out of range, since those are the only "
            "ones with no diode on.": self._clean_only_with_diode,
            "The level of {} includes a cal diode, since no clean row has both off.": [
                port.level_includes_diode for port in ports
            ],
            "The level of {} changed too much for Tsys to be worked out, as it does when the Moon "
            "crosses the beams.": [not port.source.is_steady for port in ports],
            "The noise of {} includes a source or a line that changes within a few integrations. "
            "To measure the true noise, observe blank sky or shorten tint.": [
                port.scatter.is_curved() for port in ports
            ],
        }
        return [
            note.format(name_ports_among(self.reader.ports[which].tolist(), len(self.ports)))
            for note, which in ports_by_note.items()
            if any(which) and not self.reader.setup.selftest
        ]

    def _doubt_notes(self) -> list[str]:
        return [
            f"The rows are kept, but are in doubt because of {short_name(name)} "
            f"({describe(name, trouble)})."
            for name, trouble in self.troubles.items()
            if effect_of(name) is Effect.DOUBTS
        ]

    @property
    def damage_notes(self) -> list[str]:
        """Warn if the tables that say which column is which port or phase cannot be right."""
        legal_ports = set(self.ports) & set(range(1, NPORTS_MAX + 1))
        faults = []
        if len(legal_ports) < len(self.ports):
            faults.append("The PORT table has an impossible or repeated port")
        if sorted(self.reader.phases) != sorted(self.reader.setup.phases):
            faults.append("The CCBSTATE table contradicts the switches in the header")
        verify = command_line("verify", self.reader.file.path)
        return [f"{fault}, so the figures may be wrong. Run {verify}." for fault in faults]

    def _header_notes(self) -> list[str]:
        samples = self.reader.setup.samples
        stated = self.reader.file.primary.get("INTEGRAT", samples)
        if stated == samples:
            return []
        return [
            f"INTEGRAT is {stated}, but the figures use the {samples} samples that the other "
            "keywords imply. Every figure except Tsys depends on that."
        ]


@contextlib.contextmanager
def open_scan(path: AnyPath, overrides: Overrides = NO_OVERRIDES) -> Iterator[CcbScan]:
    """Raises FileError."""
    with open_fits(Path(path)) as file:
        yield CcbScan(file, overrides)


def percent(share: float) -> str:
    """A share such as `12.5%`. Only none is shown as 0%, and only all as 100%."""
    if 0 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1:
        return ">99.9%"
    return f"{round(100 * share, 1):g}%"
