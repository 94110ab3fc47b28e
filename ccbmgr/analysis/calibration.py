"""Each port's gain in counts per kelvin, from the scan's cal steps and the receiver's cal file.

A port looks through its own feed in SIG and through the other feed in REF, and each diode shines
into one feed. So the diode of the port's own feed raises SIG − REF, and the other diode lowers it.
The gain is the sum of the sizes of those steps, divided by the sum of the diodes' temperatures.
"""

import collections
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ccbmgr.analysis.ccb_statistics import CcbStatistics
from ccbmgr.analysis.gain import Gain, Tcal, gain_from_steps
from ccbmgr.analysis.port_sums import DiodeStep, PortSums
from ccbmgr.archive import cal_file, gbt
from ccbmgr.archive.cal_file import CalFile, cal_file_from, read_cal_file
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import is_simulated, scheduled_start
from ccbmgr.archive.if_file import SignalPath
from ccbmgr.archive.project_folder import ProjectFolder, plain_name, time_in_name
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import name_ports
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.setup import OTHER_DIODE, Diode

# A step counts only if it exceeds both of these. The Ka diodes add about a tenth of the level.
MIN_STEP_OVER_NOISE, MIN_STEP_OVER_LEVEL = 3, 0.002
# The user is warned if a moving source may have changed a step by more than this share of it.
MAX_SOURCE_ERROR = 0.01
# The gain's error covers any disagreement among the steps. One of over this share also gets a note.
NOTED_DISAGREEMENT = 0.02
NOTED_UNMEASURED_SHARE = 1 / 3  # of a port's band, that a table of the cal file does not cover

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
_DIODES_DIFFER = (
    "The two diodes disagree on the gain of {ports}, each by up to {share} of the value used. One "
    "may have changed since its Tcal was measured. The gain's error covers both."
)
_CHANGED = (
    "The cal steps of {ports} changed during the scan, by up to {share} of their mean. The gain is "
    "that mean, and its error covers the change."
)
_UNMEASURED = (
    "The {diode} diode's Tcal was not measured over {share:.0%} of the band of {{ports}}. The "
    "nearest values were used, so the gain and Tsys may be wrong."
)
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
_COPIES = (
    "The cal file {used} was used, and not {copies} beside it. To use another, name it with "
    "--cal-file (cal_path in Python)."
)
_NO_CAL_FILE = (
    "Calibration needs the cal file of {receiver}, which is not in the project folder; "
    "name it with --cal-file (cal_path in Python)."
)


class Calibration:
    """`gains` has an entry for each port. `notes` says why any of them is missing or doubtful.

    `source` is the calibration of another scan, whose gains are to be used in place of this one's.
    """

    def __init__(
        self,
        reader: CcbReader,
        statistics: CcbStatistics,
        paths: Sequence[SignalPath | None],
        cal_path: Path | None,
        cal_a: Diode,
        source: "Calibration | None",
    ) -> None:
        self._reader, self._paths, self._cal_a, self._source = reader, paths, cal_a, source
        self.scan_path: Path = reader.file.path
        self.simulated: bool = is_simulated(reader.file.primary)
        self._named_file = read_cal_file(cal_path) if cal_path else None
        self._files_by_receiver: dict[str, CalFile | None] = {}
        self._ports_by_note: dict[str, list[int]] = collections.defaultdict(list)

        self.gains: list[Gain] = []
        for column, number in enumerate(reader.ports.tolist()):
            notes: list[str] = []
            self.gains.append(self._calibrate_port(statistics.ports[column], paths[column], notes))
            for note in notes:
                self._ports_by_note[note].append(number)

        self.counts_per_k = [gain.counts_per_k for gain in self.gains]
        files_used = filter(None, self._files_by_receiver.values())
        self.cal_path: Path | None = next((file.path for file in files_used), cal_path)
        self.notes: list[str] = [
            note.replace("{ports}", name_ports_among(ports, len(paths)))
            for note, ports in self._ports_by_note.items()
        ]
        self.notes += self._disagreement(_DIODES_DIFFER, [g.diodes_differ for g in self.gains])
        self.notes += self._disagreement(_CHANGED, [gain.changed for gain in self.gains])
        if source:
            self.cal_path = source.cal_path
            self.notes.append(_GAINS_FROM.format(path=source.scan_path))
            self.notes += [f"In that scan: {note}" for note in source.notes]
            if source.simulated and not self.simulated:
                self.notes.append(_SIMULATED_GAINS)

    def gain_of(self, path: SignalPath) -> Gain:
        """The gain of the same port as in another scan, provided that it had the same signal."""
        for own, gain in zip(self._paths, self.gains, strict=True):
            if own and (own.backend, own.port, own.label) == (path.backend, path.port, path.label):
                return gain
        return Gain()

    def _disagreement(self, note: str, shares: list[float]) -> list[str]:
        if not (ports := self._reader.ports[np.array(shares) > NOTED_DISAGREEMENT].tolist()):
            return []
        return [note.format(ports=name_ports_among(ports, len(shares)), share=f"{max(shares):.0%}")]

    def _calibrate_port(self, port: PortSums, path: SignalPath | None, notes: list[str]) -> Gain:
        if self._reader.setup.selftest:
            notes.append(_TEST_PATTERN)
            return Gain()
        if not (path and path.diode and path.bandwidth_hz > 0):
            notes.append(_NO_LABEL)
            return Gain()
        if self._source:
            if math.isnan((gain := self._source.gain_of(path)).counts_per_k):
                notes.append(_NO_GAIN_GIVEN.format(path=self._source.scan_path))
            return gain

        sound = self._sound_steps(port, path, notes)
        if not (file := self._cal_file_for(path.receiver, notes)):
            return Gain()
        found = (_look_up_tcal(file, path, diode, step, notes) for diode, step in sound.items())
        if not (tcals := list(filter(None, found))):
            return Gain()
        return gain_from_steps([sound[tcal.diode] for tcal in tcals], tcals, port.scatter.rms)

    def _expected_signs(self, path: SignalPath) -> dict[Diode, int]:
        """The diodes that a port sees, and the direction in which each should move its signal."""
        own: Diode = "XL" if path.diode == "XL" else "YR"
        other = OTHER_DIODE[own]
        first_phase, *more_phases = self._reader.phases
        if more_phases:
            return dict(sorted({own: 1, other: -1}.items()))
        # With one phase the port stays on one feed, whose diode raises the power.
        return {own if first_phase.is_sig else other: 1}

    def _sound_steps(
        self, port: PortSums, path: SignalPath, notes: list[str]
    ) -> dict[Diode, DiodeStep]:
        signs = self._expected_signs(path)
        steps = {diode: port.diode_step(diode) for diode in signs}
        rises = {
            d: sign * steps[d].mean for d, sign in signs.items() if not np.isnan(steps[d].mean)
        }
        if not rises:
            notes.append(self._why_no_steps(list(signs)))
            if port.rows_used:
                notes.append(_OFFER_GAIN_FROM)
            return {}

        least_step = max(MIN_STEP_OVER_LEVEL * port.level, MIN_STEP_OVER_NOISE * port.scatter.rms)
        source_spoilt_a_step = any(
            steps[diode].source_error > max(least_step, MAX_SOURCE_ERROR * abs(rise))
            for diode, rise in rises.items()
        )
        if source_spoilt_a_step:
            notes.append(_UNSTEADY)
        if any(rise < -least_step for rise in rises.values()):
            notes.append(_WRONG_SIGN.format(diode=OTHER_DIODE[self._cal_a]))
            return {}  # we cannot tell which diode made which step
        notes += [_NO_STEP.format(diode=d) for d, rise in rises.items() if rise <= least_step]
        if not (
            sound := {diode: steps[diode] for diode, rise in rises.items() if rise > least_step}
        ):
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
        if file.simulated and not self.simulated:
            notes.append(_SIMULATED_CAL_FILE)
        return file

    def _search_project(self, receiver: str) -> CalFile | None:
        """The receiver's folder also holds a file for every scan, so most files are skipped."""
        scan = self._reader.file
        files = ProjectFolder.around(scan.path).files(receiver).values()
        for path in _in_order_of_preference(files, scheduled_start(scan.primary) or 0):
            try:
                with open_fits(path) as file:
                    if file.find(cal_file.TABLE):
                        if copies := [p.name for p in files if p != path and _is_copy(p)]:
                            note = _COPIES.format(used=path.name, copies=", ".join(copies))
                            self._ports_by_note[note] = []
                        return cal_file_from(file)
            except FileError as error:
                self._ports_by_note[f"The search for a cal file ignored {error}"] = []
        return None


def name_ports_among(ports: Sequence[int], ports_in_scan: int) -> str:
    """As `name_ports`, but `all ports` if the scan has several and they are all named."""
    return "all ports" if len(ports) == ports_in_scan > 1 else name_ports(ports)


def _in_order_of_preference(paths: Iterable[Path], scan_start_s: float) -> list[Path]:
    """The latest from before the scan comes first, and those from after it follow, in order.

    Copies come last.
    """
    by_name = {plain_name(path.name): path for path in paths}
    scan_name = plain_name(gbt.file_name(scan_start_s))
    earlier = sorted((name for name in by_name if name <= scan_name), reverse=True)
    later = sorted(name for name in by_name if name > scan_name)
    return sorted((by_name[name] for name in earlier + later), key=_is_copy)


def _is_copy(path: Path) -> bool:
    """Whether its name is more than a date and time, as in NAME_old.fits or `NAME (1).fits`."""
    return not (time_in_name(path) and plain_name(path.name).isdigit())


def _look_up_tcal(
    file: CalFile, path: SignalPath, diode: Diode, step: DiodeStep, notes: list[str]
) -> Tcal | None:
    """The temperature of a diode in the feed that it shines into, over the port's band."""
    if diode == path.diode:
        feed, polarization, receptor = path.feed, path.polarization, path.receptor
    else:
        feed, receptor = path.other_feed, path.other_receptor
        polarization = _OPPOSITE[path.polarization]

    table = file.choose_table(feed, polarization, path.center_hz, receptor)
    if table and (tcal_k := table.mean_tcal_k(path.center_hz, path.bandwidth_hz)):
        unmeasured = table.unmeasured_share(path.center_hz, path.bandwidth_hz)
        if unmeasured > NOTED_UNMEASURED_SHARE:
            notes.append(_UNMEASURED.format(diode=diode, share=unmeasured))
        return Tcal(diode, tcal_k, table.hdu, table.receptor, table.date, abs(step.mean) / tcal_k)
    if feed:
        lacking = f"feed {feed} {polarization} in the band of {{ports}}"
        notes.append(f"{file.path} has no Tcal for {lacking}.")
    else:
        notes.append(f"The IF file does not say which feed the {diode} diode lights for {{ports}}.")
    return None
