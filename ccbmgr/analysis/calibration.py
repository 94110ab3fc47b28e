"""Counts per kelvin, from a scan's cal steps and the receiver's cal file."""

import collections
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ccbmgr.analysis.ccb_statistics import CcbStatistics, PortStatistics
from ccbmgr.archive import cal_file, gbt
from ccbmgr.archive.cal_file import CalFile, cal_file_from, read_cal_file
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import scheduled_start
from ccbmgr.archive.if_file import SignalPath
from ccbmgr.archive.project_folder import ProjectFolder, plain_name
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import name_ports
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.setup import Diode

# A diode shows if its step is more than both of these. The Ka diodes add a tenth of the level.
LEAST_STEP_NOISES, LEAST_STEP_OF_LEVEL = 3, 0.002
MOST_DOUBT = 0.01  # of a step
_OPPOSITE = {"R": "L", "L": "R", "X": "Y", "Y": "X"}

_WRONG_SIGN = (
    "The cal steps have the wrong sign on {ports}, so there are no kelvin. Either cal_a was wrong, "
    "or a cable is on the other feed's port, or an input is inverted."
)
_UNSTEADY = (
    "The signal changed during the few cal steps of {ports}, as when a source moves, so those "
    "steps and the kelvin may be wrong. A shorter cal cycle cures that."
)
_NO_STEP = "The {diode} diode makes no step on {{ports}}."
_NO_ROWS = "Kelvin need good rows with no diode on, and with {diode} alone; {{ports}} had none."
_NO_CYCLE = "Kelvin need a cal cycle with cal_off_integs, and {parameter}, above 0."
_NO_SIGNAL = "Kelvin and the noise ratio need the feed and band of {ports}, from an IF file."


class Calibration:
    """`counts_per_k` has NaN for a port that cannot be calibrated, and `notes` says why."""

    def __init__(
        self,
        reader: CcbReader,
        statistics: CcbStatistics,
        paths: Sequence[SignalPath | None],
        cal_path: Path | None,
    ) -> None:
        self._reader = reader
        self._named = read_cal_file(cal_path) if cal_path else None
        self._by_receiver: dict[str, CalFile | None] = {}
        self._remarks: dict[str, list[int]] = collections.defaultdict(list)
        self.counts_per_k = [
            self._calibrate(*about)
            for about in zip(
                reader.ports.tolist(), statistics.ports, statistics.step_doubts, paths, strict=True
            )
        ]
        self.cal_path = next((cal.path for cal in self._by_receiver.values() if cal), cal_path)
        self.notes = [
            text.replace("{ports}", "all ports" if len(on) == len(paths) > 1 else name_ports(on))
            for text, on in self._remarks.items()
        ]

    def _calibrate(
        self,
        number: int,
        port: PortStatistics,
        doubts: Mapping[str, float],
        path: SignalPath | None,
    ) -> float:
        if self._reader.setup.selftest:
            remarks, gain = ["The data are the test pattern, which has no kelvin."], math.nan
        elif not (path and path.diode and path.bandwidth_hz > 0):
            remarks, gain = [_NO_SIGNAL], math.nan
        else:
            remarks = []
            steps = self._steps(port, doubts, path, remarks)
            gain = self._gain(steps, path, remarks)
        for remark in remarks:
            self._remarks[remark].append(number)
        return gain

    def _steps(
        self,
        port: PortStatistics,
        doubts: Mapping[str, float],
        path: SignalPath,
        remarks: list[str],
    ) -> dict[Diode, float]:
        """The size of each single diode's step, of those that can be trusted."""
        phases = self._reader.phases
        rises: dict[Diode, float]
        if len(phases) > 1:  # its own feed's diode raises SIG, and the other raises REF
            sign = 1 if path.diode == "XL" else -1
            rises = {"XL": sign * port.cal_xl_sig_ref, "YR": -sign * port.cal_yr_sig_ref}
        elif phases[0].is_sig == (path.diode == "XL"):
            rises = {"XL": port.cal_xl}
        else:
            rises = {"YR": port.cal_yr}
        measured = {diode: rise for diode, rise in rises.items() if not math.isnan(rise)}
        if not measured:
            setup, names = self._reader.setup, [f"{diode}_on_integs" for diode in rises]
            if setup.cal_off_integs and any(getattr(setup, name) for name in names):
                remarks.append(_NO_ROWS.format(diode=" or ".join(rises)))
            else:
                remarks.append(_NO_CYCLE.format(parameter=" or ".join(names)))
        least = max(LEAST_STEP_OF_LEVEL * port.level, LEAST_STEP_NOISES * port.noise)
        if any(doubts[d] > max(least, MOST_DOUBT * abs(rise)) for d, rise in measured.items()):
            remarks.append(_UNSTEADY)
        if any(rise < -least for rise in measured.values()):
            remarks.append(_WRONG_SIGN)
            return {}
        remarks += [_NO_STEP.format(diode=d) for d, rise in measured.items() if rise <= least]
        return {diode: rise for diode, rise in measured.items() if rise > least}

    def _gain(self, steps: dict[Diode, float], path: SignalPath, remarks: list[str]) -> float:
        if not (cal := self._cal_file(path.receiver)):
            remarks.append(
                f"Kelvin need the cal file of {path.receiver}, which is not in the project "
                "folder; name it with --cal-file."
            )
            return math.nan
        if cal.receiver and plain_name(cal.receiver) != plain_name(path.receiver):
            remarks.append(
                f"{cal.path} is for {cal.receiver}, so it gives no kelvin for {{ports}}."
            )
            return math.nan
        counts = kelvin = 0.0
        for diode, step in steps.items():
            own = diode == path.diode
            feed = path.feed if own else path.other_feed
            polarization = path.polarization if own else _OPPOSITE[path.polarization]
            if tcal_k := cal.tcal_k(feed, polarization, path.center_hz, path.bandwidth_hz):
                counts, kelvin = counts + step, kelvin + tcal_k
            elif feed:
                lacking = f"feed {feed} {polarization} in the band of {{ports}}"
                remarks.append(f"{cal.path} has no Tcal for {lacking}.")
            else:
                remarks.append(f"The IF file does not say which feed {diode} lights for {{ports}}.")
        return counts / kelvin if kelvin else math.nan

    def _cal_file(self, receiver: str) -> CalFile | None:
        if receiver not in self._by_receiver:
            self._by_receiver[receiver] = self._named or self._find(receiver)
        return self._by_receiver[receiver]

    def _find(self, receiver: str) -> CalFile | None:
        """The last from before the scan, or else the first after. Most files there are not one."""
        files = ProjectFolder.around(self._reader.file.path).files(receiver)
        start = plain_name(gbt.file_name(scheduled_start(self._reader.file.primary) or 0))
        earlier = sorted((name for name in files if name <= start), reverse=True)
        for name in (*earlier, *sorted(files.keys() - earlier)):
            try:
                with open_fits(files[name]) as file:
                    if file.find(cal_file.TABLE):
                        return cal_file_from(file)
            except FileError as error:
                self._remarks[f"The search for a cal file passed over {error}"] = []
        return None
