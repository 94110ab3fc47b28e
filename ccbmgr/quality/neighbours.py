"""Finds ports whose level departs from that of the other ports of their receiver.

The atmosphere raises all ports together, and a source raises only the phases that face one feed.
So whatever the weather, every port should read about the same in its lower phases (the feed that
is off the source), and roughly the same in its higher ones.
"""

import numpy as np

from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Indices, Levels, Mask, Window

USUAL_SKY = 2250.0  # counts per sample, as reported for the Ka receiver
# A source may be this much brighter in one band than in a typical one. An unresolved planet
# differs by 1.9 from one end of the Ka band to the other.
SOURCE_SPREAD = 2.0


class Neighbours:
    def __init__(self, layout: RowLayout, ratio: float) -> None:
        self._ratio, self._switched = ratio, layout.switched
        # For each receiver, the groups of its ports that see the same sky. With phase switching
        # that is all of them. With one phase it is those of one feed, so the feed must be known.
        groups: dict[int, dict[str | None, list[int]]] = {}
        for column, feed in enumerate(layout.feeds):
            if layout.switched or feed.diode:
                key = None if layout.switched else feed.diode
                groups.setdefault(feed.receiver, {}).setdefault(key, []).append(column)
        self._receivers = [[np.array(g) for g in each.values()] for each in groups.values()]

    def departures(self, window: Window, voters: Mask, ignored: Mask) -> Mask:
        """Mark the ports whose level is far from the typical one, in each row.

        The typical level comes from the `voters` alone. The `ignored` ports are never marked.
        """
        departs = np.zeros(window.shape, bool)
        rows = self._uneven_rows(window, ignored)
        if not len(rows):
            return departs
        cold, hot, voters = window.cold[rows], window.hot[rows], voters[rows]
        for groups in self._receivers:
            typical = [_typical(cold[:, group], voters[:, group]) for group in groups]
            for group, typical_cold in zip(groups, typical, strict=True):
                # The sky is what the colder feed sees. A group with no voters is not judged.
                sky = np.minimum(np.fmin.reduce(typical), typical_cold)
                source = _typical(hot[:, group], voters[:, group]) - sky
                wrong = cold[:, group] < sky / self._ratio
                wrong |= hot[:, group] > (sky + SOURCE_SPREAD * source) * self._hot_ratio(group)
                if self._switched:
                    wrong |= cold[:, group] > sky * self._ratio
                departs[np.ix_(rows, group)] = wrong
        return departs & ~ignored

    def _hot_ratio(self, group: Indices) -> float:
        """The beam is wider in the lower bands, so they see a planet before the others do.

        We allow much more for that, unless it is the only test of a high level (as with one phase)
        and there are enough ports to include a middle band.
        """
        return self._ratio if len(group) > 2 and not self._switched else self._ratio**2

    def _uneven_rows(self, window: Window, ignored: Mask) -> Indices:
        """The rows that need a closer look, because their levels differ by more than the ratio."""
        # Transposed and copied, because numpy is slow to reduce along a short last axis.
        lowest = np.where(ignored, np.inf, window.cold).T.copy().min(axis=0)
        highest = np.where(ignored, 0, window.hot).T.copy().max(axis=0)
        return np.flatnonzero(highest > lowest * self._ratio)


def _typical(levels: Levels, voters: Mask) -> Levels:
    """The median of the voters in each row, as a column. It is NaN if there are none.

    Of the two middle values, we take the one nearer to the usual sky. So if half of the ports are
    faulty, or one of two, the blame falls on those with the stranger level.
    """
    in_order = np.sort(np.where(voters, levels, np.nan), axis=1)  # NaN sorts last
    count = np.count_nonzero(voters, axis=1, keepdims=True)
    lower, upper = (np.take_along_axis(in_order, at, 1) for at in ((count - 1) // 2, count // 2))
    return np.where(lower * upper >= USUAL_SKY**2, lower, upper)
