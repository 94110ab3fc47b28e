"""Each port's gain in counts per kelvin, from the scan's cal steps and the receiver's cal file.

A port looks through its own feed in SIG and through the other feed in REF, and each diode shines
into one feed. So the diode of the port's own feed raises SIG − REF, and the other diode lowers it.
The gain is the sum of the sizes of those steps, divided by the sum of the diodes' temperatures.
"""

import collections
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np

from ccbmgr.analysis.ccb_statistics import CcbStatistics
from ccbmgr.analysis.overrides import OTHER_DIODE
from ccbmgr.analysis.port_sums import DiodeStep, PortStatistics
from ccbmgr.archive import cal_file, gbt
from ccbmgr.archive.cal_file import CalFile, cal_file_from, read_cal_file
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import is_simulated, scheduled_start
from ccbmgr.archive.if_file import SignalPath
from ccbmgr.archive.project_folder import ProjectFolder, plain_name
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import name_ports
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.setup import Diode

# A step counts only if it exceeds both of these. The Ka diodes add about a tenth of the level.
MIN_STEP_OVER_NOISE, MIN_STEP_OVER_LEVEL = 3, 0.002
# The user is warned if a moving source may have changed a step by more than this share of it.
MAX_SOURCE_ERROR = 0.01
# With fewer groups of cal cycles than this, their scatter is a poor measure of the error.
MIN_GROUPS_FOR_SCATTER = 8

# The two feeds are assumed to have opposite polarizations, as they do in the Ka receiver.
_OPPOSITE = {"R": "L", "L": "R", "X": "Y", "Y": "X"}

_TEST_PATTERN = "The data are the test pattern, which cannot be calibrated."
_WRONG_SIGN = (
    "The cal steps have the wrong sign on {{ports}}, so they cannot be used. Either cal_a was "
    "wrong, or a cable is on the other feed's port, or an input is inverted. If cal A really drove "
    'the {diode} diode, give --cal-a {diode} (cal_a="{diode}" in Python).'
)
_UNSTEADY = (
    "The signal changed during the few cal steps of {ports}, as it does when a source moves, so "
    "the gain and Tsys may be wrong. Use a shorter cal cycle."
)
_NO_STEP = "The {diode} diode makes no step on {{ports}}."
_NO_ROWS = (
    "Calibration needs clean rows with no diode on, and with {diode} alone; {{ports}} had none."
)
_NO_CYCLE = "Calibration needs a cal cycle with cal_off_integs, and {parameter}, above 0."
_OFFER_GAIN_FROM = (
    "To use another scan's gains for {ports}, give --gain-from FILE (gain_from in Python)."
)
_GAINS_FROM = "The gains are those of {path}. Their errors leave out any change since that scan."
_NO_GAIN_GIVEN = "{path} has no gain for the same signal on {{ports}}."
_SIMULATED_GAINS = "The scan is real, but its gains come from a simulated one."
_NO_LABEL = "Calibration and the noise ratio need the feed and band of {ports}, from an IF file."
_SIMULATED_CAL_FILE = (
    "The scan is real, but the cal file is a simulator's, so the gain and Tsys may be wrong. "
    "Use the receiver's own cal file."
)
_NO_CAL_FILE = (
    "Calibration needs the cal file of {receiver}, which is not in the project folder; "
    "name it with --cal-file (cal_path in Python)."
)


@dataclass(frozen=True)
class Tcal:
    """A diode's temperature over a port's band, and the table of the cal file that gave it."""

    diode: Diode
    tcal_k: float
    hdu: int
    receptor: str
    date: str

    @property
    def table(self) -> str:
        """For example, `HDU 5 (R1, 2010-12-01)`."""
        details = ", ".join(filter(None, (self.receptor, self.date)))
        return f"HDU {self.hdu}" + (f" ({details})" if details else "")


@dataclass(frozen=True)
class Gain:
    """The figures are NaN for a port that cannot be calibrated."""

    counts_per_k: float = math.nan
    error: float = math.nan  # the standard error from the steps; it leaves out the error of Tcal
    tcals: tuple[Tcal, ...] = ()


@dataclass(frozen=True)
class GainSource:
    """Another scan, whose gains are used in place of this one's."""

    path: Path
    gains: dict[SignalPath | None, Gain]
    cal_path: Path | None
    simulated: bool
    notes: list[str]

    def gain_of(self, path: SignalPath) -> Gain:
        """The gain of the same port, provided that it carried the same signal."""
        signal = attrgetter("backend", "port", "label")
        same = (gain for its, gain in self.gains.items() if its and signal(its) == signal(path))
        return next(same, Gain())


class Calibration:
    """`gains` has an entry for each port. `notes` says why any of them is missing or doubtful."""

    def __init__(
        self,
        reader: CcbReader,
        statistics: CcbStatistics,
        paths: Sequence[SignalPath | None],
        cal_path: Path | None,
        cal_a: Diode,
        source: GainSource | None,
    ) -> None:
        self._reader, self._cal_a, self._source = reader, cal_a, source
        self._named_file = read_cal_file(cal_path) if cal_path else None
        self._files_by_receiver: dict[str, CalFile | None] = {}
        self._ports_by_note: dict[str, list[int]] = collections.defaultdict(list)

        self.gains: list[Gain] = []
        for column, number in enumerate(reader.ports.tolist()):
            notes: list[str] = []
            port, steps = statistics.ports[column], statistics.diode_steps[column]
            self.gains.append(self._calibrate_port(port, steps, paths[column], notes))
            for note in notes:
                self._ports_by_note[note].append(number)

        self.counts_per_k = [gain.counts_per_k for gain in self.gains]
        files_used = filter(None, self._files_by_receiver.values())
        self.cal_path = next((file.path for file in files_used), cal_path)
        self.notes = [
            note.replace("{ports}", name_ports_among(ports, len(paths)))
            for note, ports in self._ports_by_note.items()
        ]
        if source:
            self.cal_path = source.cal_path
            self.notes.append(_GAINS_FROM.format(path=source.path))
            self.notes += [f"In that scan: {note}" for note in source.notes]
            if source.simulated and not is_simulated(reader.file.primary):
                self.notes.append(_SIMULATED_GAINS)

    def _calibrate_port(
        self,
        port: PortStatistics,
        steps: Mapping[Diode, DiodeStep],
        path: SignalPath | None,
        notes: list[str],
    ) -> Gain:
        if self._reader.setup.selftest:
            notes.append(_TEST_PATTERN)
            return Gain()
        if not (path and path.diode and path.bandwidth_hz > 0):
            notes.append(_NO_LABEL)
            return Gain()
        if self._source:
            if math.isnan((gain := self._source.gain_of(path)).counts_per_k):
                notes.append(_NO_GAIN_GIVEN.format(path=self._source.path))
            return gain

        diodes = self._diodes_with_sound_steps(port, steps, path, notes)
        if not (file := self._cal_file_for(path.receiver, notes)):
            return Gain()
        tcals = tuple(filter(None, (_look_up_tcal(file, path, diode, notes) for diode in diodes)))
        if not tcals:
            return Gain()
        used_steps = [steps[tcal.diode] for tcal in tcals]
        counts = sum(abs(step.mean) for step in used_steps)
        kelvin = sum(tcal.tcal_k for tcal in tcals)
        return Gain(counts / kelvin, _error_of_sum(used_steps, port.noise) / kelvin, tcals)

    def _expected_signs(self, path: SignalPath) -> dict[Diode, int]:
        """The diodes that a port sees, and the direction in which each should move its signal."""
        own: Diode = "XL" if path.diode == "XL" else "YR"
        other = OTHER_DIODE[own]
        first_phase, *more_phases = self._reader.phases
        if more_phases:
            return dict(sorted({own: 1, other: -1}.items()))
        # With one phase the port stays on one feed, whose diode raises the power.
        return {own if first_phase.is_sig else other: 1}

    def _diodes_with_sound_steps(
        self,
        port: PortStatistics,
        steps: Mapping[Diode, DiodeStep],
        path: SignalPath,
        notes: list[str],
    ) -> list[Diode]:
        signs = self._expected_signs(path)
        rises = {
            d: sign * steps[d].mean for d, sign in signs.items() if not np.isnan(steps[d].mean)
        }
        if not rises:
            notes += [self._why_no_steps(list(signs)), _OFFER_GAIN_FROM]
            return []

        least_step = max(MIN_STEP_OVER_LEVEL * port.level, MIN_STEP_OVER_NOISE * port.noise)
        source_spoilt_a_step = any(
            steps[diode].source_error > max(least_step, MAX_SOURCE_ERROR * abs(rise))
            for diode, rise in rises.items()
        )
        if source_spoilt_a_step:
            notes.append(_UNSTEADY)
        if any(rise < -least_step for rise in rises.values()):
            notes.append(_WRONG_SIGN.format(diode=OTHER_DIODE[self._cal_a]))
            return []  # we cannot tell which diode made which step
        notes += [_NO_STEP.format(diode=d) for d, rise in rises.items() if rise <= least_step]
        if not (sound := [diode for diode, rise in rises.items() if rise > least_step]):
            notes.append(_OFFER_GAIN_FROM)
        return sound

    def _why_no_steps(self, diodes: list[Diode]) -> str:
        setup, parameters = self._reader.setup, [f"{diode}_on_integs" for diode in diodes]
        cycle_has_steps = setup.cal_off_integs and any(getattr(setup, name) for name in parameters)
        if cycle_has_steps:
            return _NO_ROWS.format(diode=" or ".join(diodes))
        return _NO_CYCLE.format(parameter=" or ".join(parameters))

    def _cal_file_for(self, receiver: str, notes: list[str]) -> CalFile | None:
        if receiver not in self._files_by_receiver:
            self._files_by_receiver[receiver] = self._named_file or self._search_project(receiver)
        if not (file := self._files_by_receiver[receiver]):
            notes.append(_NO_CAL_FILE.format(receiver=receiver))
            return None
        if file.receiver and plain_name(file.receiver) != plain_name(receiver):
            notes.append(f"{file.path} is for {file.receiver}, so it cannot calibrate {{ports}}.")
            return None
        if file.simulated and not is_simulated(self._reader.file.primary):
            notes.append(_SIMULATED_CAL_FILE)
        return file

    def _search_project(self, receiver: str) -> CalFile | None:
        """The latest cal file from before the scan, or else the first one after it.

        The receiver's folder also holds a file for every scan, so most files there are skipped.
        """
        scan = self._reader.file
        files = ProjectFolder.around(scan.path).files(receiver)
        scan_name = plain_name(gbt.file_name(scheduled_start(scan.primary) or 0))
        earlier = sorted((name for name in files if name <= scan_name), reverse=True)
        later = sorted(name for name in files if name > scan_name)
        for name in earlier + later:
            try:
                with open_fits(files[name]) as file:
                    if file.find(cal_file.TABLE):
                        return cal_file_from(file)
            except FileError as error:
                self._ports_by_note[f"The search for a cal file ignored {error}"] = []
        return None


def name_ports_among(ports: Sequence[int], ports_in_scan: int) -> str:
    """As `name_ports`, but `all ports` if the scan has several and they are all named."""
    return "all ports" if len(ports) == ports_in_scan > 1 else name_ports(ports)


def _look_up_tcal(file: CalFile, path: SignalPath, diode: Diode, notes: list[str]) -> Tcal | None:
    """The temperature of a diode in the feed that it shines into, over the port's band."""
    if diode == path.diode:
        feed, polarization, receptor = path.feed, path.polarization, path.receptor
    else:
        feed, receptor = path.other_feed, path.other_receptor
        polarization = _OPPOSITE[path.polarization]

    table = file.choose_table(feed, polarization, path.center_hz, receptor)
    if table and (tcal_k := table.mean_tcal_k(path.center_hz, path.bandwidth_hz)):
        return Tcal(diode, tcal_k, table.hdu, table.receptor, table.date)
    if feed:
        lacking = f"feed {feed} {polarization} in the band of {{ports}}"
        notes.append(f"{file.path} has no Tcal for {lacking}.")
    else:
        notes.append(f"The IF file does not say which feed the {diode} diode lights for {{ports}}.")
    return None


def _error_of_sum(steps: Sequence[DiodeStep], noise: float) -> float:
    """The standard error of the sum of the steps' sizes, in counts per sample.

    The two diodes' steps are measured from the same rows, so their errors are not independent.
    That is why they are added up within each group of cal cycles before the scatter is taken.
    """
    group_sums = np.sum([np.sign(step.mean) * step.group_means for step in steps], axis=0)
    group_sums = group_sums[np.isfinite(group_sums)]
    groups = len(group_sums)
    if groups >= MIN_GROUPS_FOR_SCATTER:
        return float(group_sums.std(ddof=1)) / math.sqrt(groups)
    # A step is measured from a single row on either side, so it is about as noisy as one row.
    return sum(max(noise / math.sqrt(max(1, groups)), step.source_error) for step in steps)
