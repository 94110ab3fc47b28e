"""A CCB file reduced to a fixed number of time bins, for drawing. Spikes survive as extremes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_statistics import CAL_STATES, cal_state, power_and_signal
from ccbmgr.archive.ccb_reader import CcbReader

BINS = 1500


@dataclass(frozen=True, eq=False)
class TimeBins:
    """`low`, `mean` and `high` are (cal state, bin, port), and NaN where no good row fell."""

    seconds: NDArray[np.float64]
    length_s: float
    low: NDArray[np.float64]
    mean: NDArray[np.float64]
    high: NDArray[np.float64]
    marks: dict[str, NDArray[np.bool_]]  # each (bin, port)
    gaps: list[tuple[float, float]]  # start and length, in seconds, of the bins that lack a row


def reduce_scan(reader: CcbReader) -> TimeBins:
    setup, table = reader.setup, reader.table
    last = int(reader.numbers(reader.read(table.nrows - 1).dmjd)[0])
    spanned = max(last + 1, table.nrows + int(table.header.get("NMISSING", 0)))
    per_bin = -(-spanned // BINS)
    nbins = -(-spanned // per_bin)
    shape = (len(CAL_STATES) * nbins, len(reader.ports))
    low, high = np.full(shape, np.nan), np.full(shape, np.nan)
    total, count = np.zeros(shape), np.zeros(shape)
    overflowed, slave_failed = np.zeros((2, nbins, len(reader.ports)), dtype=bool)
    present = np.zeros(nbins, dtype=np.int64)

    for rows in reader.chunks():
        bins = (reader.numbers(rows.dmjd) // per_bin).clip(0, nbins - 1)
        present += np.bincount(bins, minlength=nbins)
        for marks, bad in (
            (overflowed, rows.overflow.any(axis=1)),
            (slave_failed, rows.slave_failed),
        ):
            hit_rows, hit_ports = np.nonzero(bad)
            marks[bins[hit_rows], hit_ports] = True

        places = cal_state(rows) * nbins + bins
        order = np.argsort(places, kind="stable")
        places, firsts = np.unique(places[order], return_index=True)
        good = rows.good[order]
        signal = np.where(good, power_and_signal(rows, setup.samples)[1][order], np.nan)
        low[places] = np.fmin(low[places], np.fmin.reduceat(signal, firsts))
        high[places] = np.fmax(high[places], np.fmax.reduceat(signal, firsts))
        total[places] += np.add.reduceat(np.nan_to_num(signal), firsts)
        count[places] += np.add.reduceat(good.astype(np.int64), firsts)

    starts = np.arange(nbins) * per_bin
    short = present < np.minimum(per_bin, spanned - starts)
    edges = np.flatnonzero(np.diff(short, prepend=False, append=False)).reshape(-1, 2)
    bin_s = per_bin * setup.duration_s
    with np.errstate(invalid="ignore"):
        mean = total / count
    by_state = (len(CAL_STATES), nbins, -1)
    return TimeBins(
        seconds=(np.arange(nbins) + 0.5) * bin_s,
        length_s=spanned * setup.duration_s,
        low=low.reshape(by_state),
        mean=mean.reshape(by_state),
        high=high.reshape(by_state),
        marks={"overflow": overflowed, "slave not OK": slave_failed},
        gaps=[(first * bin_s, (end - first) * bin_s) for first, end in edges.tolist()],
    )
