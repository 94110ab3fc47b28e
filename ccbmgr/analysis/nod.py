"""`ccbmgr.fit_nod`: a source's temperature from a nod, its error, and whether to trust it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.calibration import name_ports_among
from ccbmgr.analysis.ccb_scan import CcbScan, open_scan
from ccbmgr.analysis.kelvin import averaged_kelvin, require_calibration
from ccbmgr.analysis.nod_model import UNSTEADY_SIGMAS, PortFit, Wander
from ccbmgr.analysis.overrides import AnyPath, Overrides
from ccbmgr.analysis.robust_statistics import Values
from ccbmgr.archive.file_kinds import part_of, scheduled_start
from ccbmgr.base.errors import FileError
from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.nod_timing import (
    FEEDS,
    OBSERVATORY_TIMING,
    AnyTiming,
    Timing,
    describe_timing,
    timing_from,
)
from ccbmgr.instrument.troubles import Trouble

BIN_S = 0.5
MIN_S_IN_EACH_FEED = 2
# The ports of a band see the same source. They may differ by this many sigmas, and by this share
# of the source, which allows for errors in Tcal.
DISAGREEMENT_SIGMAS, DISAGREEMENT_SHARE = 3.7, 0.1
# Beyond these, a note says that the scan does not match the timing.
MAX_SHARE_WITHOUT_DATA, MAX_S_AFTER_NOD = 0.25, 10


class Band(NamedTuple):
    """The weighted mean of the ports that have one centre frequency."""

    frequency_hz: float
    kelvin: float
    error_k: float
    tsys_k: float
    chi2: float  # of its worst port


@dataclass(frozen=True, eq=False)
class NodFit:
    """What `fit_nod` returns."""

    # One entry for each port. A port that could not be fitted has NaN, and a note says why.
    ports: NDArray[np.int64]
    kelvin: Values  # the source's antenna temperature
    error_k: Values
    chi2: Values  # reduced
    tsys_k: Values

    bands: list[Band]  # from the lowest frequency up
    steady: bool
    timing: Timing

    seconds: Values  # the middle of each bin, since the scheduled start
    bins_k: Values  # (bins, NPORTS): SIG − REF, or NaN where a port has no clean row
    model_k: Values  # (bins, NPORTS): the fit, or NaN off source

    path: Path
    header: dict[str, Any]
    cal_file: Path | None
    overrides: Overrides
    troubles: dict[str, Trouble]
    notes: list[str]


def fit_nod(
    path: AnyPath,
    if_path: AnyPath | None = None,
    cal_path: AnyPath | None = None,
    *,
    timing: AnyTiming = OBSERVATORY_TIMING,
    ignore: Iterable[str] = (),
    cal_a: str | None = None,
    gain_from: AnyPath | None = None,
) -> NodFit:
    """Fit the source, a constant and a slope to each port of a nod. See also `calibrate`.

    `timing` says when the source was in each feed, as in `[(1, 10, 20), (2, 30, 50), (1, 60, 70)]`.
    A FileError says why a scan cannot be fitted.

        nod = ccbmgr.fit_nod("nod.fits")
        if nod.steady:
            print(nod.kelvin, nod.error_k)
    """
    checked_timing = timing_from(timing)
    with open_scan(path, Overrides.of(if_path, cal_path, ignore, cal_a, gain_from)) as scan:
        return nod_of(scan, checked_timing)


def nod_of(scan: CcbScan, timing: Timing) -> NodFit:
    if part_of(scan.reader.file.primary) > 1 and timing == OBSERVATORY_TIMING:
        raise FileError(
            f"{scan.reader.file.path}: it is a further part of a scan, so it began in mid-nod. "
            "Give --timing in seconds from the start of this part."
        )
    require_calibration(scan)
    bins = _Bins(scan, timing)
    fitted = _FittedPorts(scan, bins)
    why_unsteady = fitted.why_unsteady()
    model_k = np.full_like(bins.kelvin, np.nan)
    figures = np.full((3, len(scan.ports)), np.nan)
    for column, fit in fitted.fits.items():
        model_k[bins.feeds > 0, column] = fit.model
        error_k = math.hypot(fit.noise_error_k, fitted.shared_error_k[column])
        figures[:, column] = fit.source_k, error_k, fit.chi2
    return NodFit(
        ports=scan.reader.ports,
        kelvin=figures[0],
        error_k=figures[1],
        chi2=figures[2],
        tsys_k=np.array(scan.tsys_k),
        bands=[fitted.band(frequency_hz) for frequency_hz in sorted(fitted.columns_by_band)],
        steady=not why_unsteady,
        timing=timing,
        seconds=bins.seconds,
        bins_k=bins.kelvin,
        model_k=model_k,
        path=scan.reader.file.path,
        header=scan.reader.file.primary,
        cal_file=scan.calibration.cal_path,
        overrides=scan.overrides,
        troubles=scan.troubles,
        notes=[*why_unsteady, *fitted.timing_notes(), *scan.notes],
    )


class _Bins:
    """The bins that hold a clean row. `feeds` has the feed on source in each bin, or 0."""

    def __init__(self, scan: CcbScan, timing: Timing) -> None:
        reader, self.timing = scan.reader, timing
        # The telescope keeps to the scheduled start, even if the CCB began late.
        scheduled_s = scheduled_start(reader.file.primary)
        late_s = 0 if scheduled_s is None else reader.start_ns / NS_PER_S - scheduled_s
        numbering = scan.numbering()

        def bin_of(dmjd: Values) -> NDArray[np.int64]:
            middle_s = late_s + (numbering(dmjd) + 0.5) * reader.setup.duration_s
            return np.floor(middle_s / BIN_S).astype(np.int64)

        parts = list(averaged_kelvin(scan, bin_of))
        self.seconds = (np.concatenate([part.intervals for part in parts]) + 0.5) * BIN_S
        self.kelvin = np.concatenate([part.means for part in parts])
        self.rows = np.concatenate([part.counts for part in parts])
        self.feeds = np.zeros(len(self.seconds), int)
        for feed, start_s, end_s in timing:
            self.feeds[
                (start_s <= self.seconds - BIN_S / 2) & (self.seconds + BIN_S / 2 <= end_s)
            ] = feed

    def seconds_on_source(self, feed: int) -> Values:
        """For each port, how long its bins with the source in this feed last."""
        return np.asarray(BIN_S * (self.rows[self.feeds == feed] > 0).sum(axis=0))


class _FittedPorts:
    """The fits of the ports that have a gain and data in both feeds, by their columns."""

    def __init__(self, scan: CcbScan, bins: _Bins) -> None:
        self._scan, self._bins = scan, bins
        self.fits: dict[int, PortFit] = {}
        self.columns_by_band: dict[float, list[int]] = {}
        signs = {}
        has_both_feeds = np.minimum(*map(bins.seconds_on_source, FEEDS)) >= MIN_S_IN_EACH_FEED
        for column, path in enumerate(scan.paths):
            has_noise = scan.statistics.ports[column].scatter.rms > 0
            if path and path.feed in FEEDS and has_both_feeds[column] and has_noise:
                self.fits[column] = self._fit(column, path.feed)
                self.columns_by_band.setdefault(path.center_hz, []).append(column)
                signs[column] = 1 if path.feed == 1 else -1
        if not self.fits:
            raise FileError(f"{scan.reader.file.path}: {self._why_no_fit()}")

        self._together = Wander(list(self.fits.values()), list(signs.values()))
        self._alone = {column: Wander([fit], [1]) for column, fit in self.fits.items()}
        # The part of each port's error that averaging the ports of a band does not reduce.
        self.shared_error_k = {
            column: math.hypot(
                max(self._together.doubt_k(fit), self._alone[column].doubt_k(fit)),
                self._gain_error_k(column),
            )
            for column, fit in self.fits.items()
        }

    def _fit(self, column: int, own_feed: int) -> PortFit:
        scan, bins = self._scan, self._bins
        on_source = bins.feeds > 0
        row_noise = scan.statistics.ports[column].scatter.rms
        row_noise_k = row_noise / scan.calibration.counts_per_k[column]
        return PortFit(
            bins.seconds[on_source],
            np.where(bins.feeds[on_source] == own_feed, 1.0, -1.0),
            bins.kelvin[on_source, column],
            bins.rows[on_source, column] / row_noise_k**2,
        )

    def _gain_error_k(self, column: int) -> float:
        gain = self._scan.calibration.gains[column]
        return self.fits[column].source_k * gain.error / gain.counts_per_k

    def _why_no_fit(self) -> str:
        bins = self._bins
        lacking = [f for f in FEEDS if bins.seconds_on_source(f).max() < MIN_S_IN_EACH_FEED]
        if not lacking:
            return "no port of feed 1 or 2 has clean, varying data in both halves of the nod."
        first_s, last_s = bins.seconds.min() - BIN_S / 2, bins.seconds.max() + BIN_S / 2
        why = (
            f"it has under {MIN_S_IN_EACH_FEED} s of clean data with the source in feed "
            f"{' or '.join(map(str, lacking))}. Its clean data run from {first_s:g} to "
            f"{last_s:g} s. {describe_timing(bins.timing)} If not, give --timing."
        )
        return " ".join([why, *self._scan.left_out_notes])

    def band(self, frequency_hz: float) -> Band:
        columns = self.columns_by_band[frequency_hz]
        fits = [self.fits[column] for column in columns]
        weights = np.array([fit.noise_error_k**-2 for fit in fits])
        shared_error_k = np.average([self.shared_error_k[c] for c in columns], weights=weights)
        return Band(
            frequency_hz=frequency_hz,
            kelvin=float(np.average([fit.source_k for fit in fits], weights=weights)),
            error_k=math.hypot(weights.sum() ** -0.5, shared_error_k),
            tsys_k=float(np.mean([self._scan.tsys_k[column] for column in columns])),
            chi2=max(fit.chi2 for fit in fits),
        )

    def why_unsteady(self) -> list[str]:
        """A note for the plainest sign that the nod was spoiled, or none."""
        scattered = [column for column, fit in self.fits.items() if fit.scatters_too_much]
        wandering = [column for column, wander in self._alone.items() if wander.is_too_large]
        at_odds = [
            c for band in self.columns_by_band.values() if self._disagree(band) for c in band
        ]
        signs = {
            "the bins of {} scatter more than their noise": scattered,
            "the baseline of {} bends or jumps": (
                list(self.fits) if self._together.is_too_large else wandering
            ),
            "the source differs between the two feeds' ports, on {}": sorted(at_odds),
        }
        found = [text.format(self._named(columns)) for text, columns in signs.items() if columns]
        return [f"It is not steady: {text}." for text in found[:1]]

    def _disagree(self, columns: list[int]) -> bool:
        by_source = sorted(columns, key=lambda column: self.fits[column].source_k)
        low, high = self.fits[by_source[0]], self.fits[by_source[-1]]
        noise_k = DISAGREEMENT_SIGMAS * math.hypot(low.noise_error_k, high.noise_error_k)
        return high.source_k - low.source_k > math.hypot(
            noise_k, DISAGREEMENT_SHARE * high.source_k
        )

    def timing_notes(self) -> list[str]:
        """Signs that the scan is not the nod that the timing describes."""
        bins, notes = self._bins, []
        if unfitted := [c for c in range(len(self._scan.ports)) if c not in self.fits]:
            notes.append(f"The fit leaves out {self._named(unfitted)}, for lack of a gain or data.")
        planned_s = sum(dwell.end_s - dwell.start_s for dwell in bins.timing)
        found_s = np.add(*map(bins.seconds_on_source, FEEDS))
        if short := [c for c in self.fits if found_s[c] < (1 - MAX_SHARE_WITHOUT_DATA) * planned_s]:
            notes.append(
                f"Part of the time on source has no clean data on {self._named(short)}, so a "
                "spoiled fit is harder to detect."
            )
        if bins.seconds.max() > bins.timing[-1].end_s + MAX_S_AFTER_NOD:
            notes.append("The scan goes on well after the nod should end. Check the timing.")
        if all(fit.source_k < -UNSTEADY_SIGMAS * fit.noise_error_k for fit in self.fits.values()):
            notes.append("The source is negative. Check that the timing has the right feed first.")
        return notes

    def _named(self, columns: list[int]) -> str:
        return name_ports_among([self._scan.ports[c] for c in columns], len(self._scan.ports))
