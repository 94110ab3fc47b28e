"""SIG − REF in kelvin: `ccbmgr.calibrate`, and the rows and means that the commands use."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan, open_scan
from ccbmgr.analysis.ccb_statistics import Numbering
from ccbmgr.analysis.gain import Tcal
from ccbmgr.analysis.overrides import AnyPath, Overrides
from ccbmgr.analysis.robust_statistics import Values
from ccbmgr.analysis.scan_rows import MaskedValues, masked_where_nan
from ccbmgr.archive.ccb_reader import utc_times
from ccbmgr.base.errors import FileError
from ccbmgr.instrument.integrations import sig_minus_ref
from ccbmgr.instrument.troubles import Trouble


@dataclass(frozen=True, eq=False)
class CalibratedScan:
    """What `calibrate` returns. A port that could not be calibrated is masked in every row."""

    kelvin: MaskedValues  # (rows, NPORTS); masked where a row is not clean or has a diode on

    # One entry for each row of the file: the start of its integration.
    times: NDArray[np.datetime64]  # in UTC
    dmjd: Values
    seconds: Values  # since the start of the scan

    # One entry for each port. What is not known is NaN, feed 0 or polarization U.
    ports: NDArray[np.int64]
    feeds: NDArray[np.int64]
    polarizations: NDArray[np.str_]
    frequency_hz: Values
    tsys_k: Values
    counts_per_k: Values
    counts_per_k_error: Values
    left_out: Values  # the share of the rows that are not clean
    tcals: list[tuple[Tcal, ...]]

    header: dict[str, Any]
    if_file: Path | None
    cal_file: Path | None
    troubles: dict[str, Trouble]
    notes: list[str]


def calibrate(
    path: AnyPath,
    if_path: AnyPath | None = None,
    cal_path: AnyPath | None = None,
    *,
    ignore: Iterable[str] = (),
    cal_a: str | None = None,
    gain_from: AnyPath | None = None,
) -> CalibratedScan:
    """Read a CCB file, and convert each port's SIG − REF to kelvin.

    The scan's IF file and the receiver's cal file are looked for in the project folder, unless
    they are named. If no port can be calibrated, a FileError says what is lacking.

    The troubles in `ignore` mask nothing. `cal_a`, "XL" or "YR", is the diode that cal A really
    drove. `gain_from` names another scan, whose gains are used instead of this one's.
    """
    with open_scan(path, Overrides.of(if_path, cal_path, ignore, cal_a, gain_from)) as scan:
        require_calibration(scan)
        dmjd, kelvin = map(np.concatenate, zip(*kelvin_chunks(scan), strict=True))
        gains, paths = scan.calibration.gains, scan.paths
        return CalibratedScan(
            kelvin=masked_where_nan(kelvin),
            times=utc_times(dmjd),
            dmjd=dmjd,
            seconds=scan.reader.seconds(dmjd),
            ports=scan.reader.ports,
            feeds=np.array([path.feed if path else 0 for path in paths]),
            polarizations=np.array([path.polarization if path else "U" for path in paths]),
            frequency_hz=np.array([path.center_hz if path else math.nan for path in paths]),
            tsys_k=np.array(scan.tsys_k),
            counts_per_k=np.array([gain.counts_per_k for gain in gains]),
            counts_per_k_error=np.array([gain.error for gain in gains]),
            left_out=np.array(scan.not_clean),
            tcals=[gain.tcals for gain in gains],
            header=scan.reader.file.primary,
            if_file=scan.labels.if_path,
            cal_file=scan.calibration.cal_path,
            troubles=scan.troubles,
            notes=scan.notes,
        )


def require_calibration(scan: CcbScan) -> None:
    """Raise a FileError that says what is lacking, unless some port has SIG − REF in kelvin."""
    if not scan.reader.table.nrows:
        reasons = ["It has no rows."]
    elif len(scan.reader.phases) == 1:
        reasons = ["No phase switch was active, so it has one phase and no SIG − REF."]
    elif not any(_has_kelvin(scan, column) for column in range(len(scan.ports))):
        reasons = scan.notes
    else:
        return
    raise FileError(f"{scan.reader.file.path}: it cannot be calibrated. {' '.join(reasons)}")


def _has_kelvin(scan: CcbScan, column: int) -> bool:
    has_sky_rows = scan.clean_statistics.ports[column].has_sky_rows
    return has_sky_rows and not math.isnan(scan.calibration.counts_per_k[column])


def kelvin_chunks(scan: CcbScan) -> Iterator[tuple[Values, Values]]:
    """The DMJD and the (rows, NPORTS) kelvin of each chunk of rows. What is masked is NaN."""
    sums_per_k = scan.reader.setup.samples * np.array(scan.calibration.counts_per_k)
    for rows, clean in scan.chunks():
        kelvin = sig_minus_ref(rows.data.data.astype(np.float64), rows.phases) / sums_per_k
        diode_on = rows.cal_a | rows.cal_b
        yield rows.dmjd, np.where(clean & ~diode_on[:, None], kelvin, np.nan)


class Averages(NamedTuple):
    """A run of intervals of time. `sums` and `counts` are (intervals, NPORTS), of unmasked rows."""

    intervals: NDArray[np.int64]
    sums: Values
    counts: NDArray[np.int64]

    @property
    def means(self) -> Values:
        """NaN where a port has no value in an interval."""
        return np.where(self.counts, self.sums / self.counts.clip(1), np.nan)


def averaged_kelvin(scan: CcbScan, interval_of: Numbering) -> Iterator[Averages]:
    """`interval_of` is given the DMJD of each chunk in turn, and numbers each row's interval.

    An interval in which no port has a value is left out.
    """
    unfinished = None  # the latest interval, which the next chunk may continue
    for dmjd, kelvin in kelvin_chunks(scan):
        intervals, kept = interval_of(dmjd), ~np.isnan(kelvin).all(axis=1)
        if not kept.any():
            continue
        rows = Averages(
            intervals[kept],
            np.nan_to_num(kelvin[kept]),
            np.isfinite(kelvin[kept]).astype(np.int64),
        )
        if unfinished:
            rows = Averages._make(map(np.concatenate, zip(unfinished, rows, strict=True)))
        starts = np.append(0, np.flatnonzero(np.diff(rows.intervals)) + 1)
        sums, counts = np.add.reduceat(rows.sums, starts), np.add.reduceat(rows.counts, starts)
        merged = rows.intervals[starts], sums, counts
        unfinished = Averages._make(part[-1:] for part in merged)
        if len(starts) > 1:
            yield Averages._make(part[:-1] for part in merged)
    if unfinished:
        yield unfinished
