"""Matches our recordings with the telescope's scans, so that each scan is judged once."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ccbmgr.catalogue import YGOR_MISLABELLED
from ccbmgr.history.entries import TelescopeScan
from ccbmgr.history.record import ScanRecord

# A scan whose start is unknown is the same as another with its project and number, if the two are
# this close. Further apart, the number may have been used again.
SAME_SCAN_WITHIN_S = 3600.0


@dataclass
class MatchedScan:
    """All that is known of one scan. One that was started by hand has no `telescope`."""

    project: str
    number: int
    since_s: float  # its start, or if that is not known, the earliest that it can have begun
    telescope: TelescopeScan | None = None
    recordings: list[ScanRecord] = field(default_factory=list)  # in order

    @property
    def start_known(self) -> bool:
        return self.telescope is None or self.telescope.start_known

    @property
    def wanted_from_s(self) -> float:
        began = self.telescope.not_before if self.telescope else None
        return began.timestamp() if began else self.since_s

    @property
    def followed(self) -> bool:
        return self.telescope is not None or self.recordings[0].followed

    @property
    def called_off(self) -> bool:
        """Whether whoever started it withdrew it before it ran."""
        if self.telescope:
            return not self.telescope.ran
        return not any(each.rows or each.missing or each.cut_short for each in self.recordings)

    @property
    def files(self) -> list[ScanRecord]:
        return [record for record in self.recordings if record.rows]


def match_scans(scans: Iterable[TelescopeScan], records: Iterable[ScanRecord]) -> list[MatchedScan]:
    """The scans in order of time. Either kind of record may be repeated, or may be absent."""
    by_second: dict[int, list[MatchedScan]] = defaultdict(list)
    by_number: dict[tuple[str, int], list[MatchedScan]] = defaultdict(list)

    def scan_at(project: str, number: int, since_s: float) -> MatchedScan:
        same_second = by_second[math.floor(since_s)]
        for scan in same_second:
            if (scan.project, scan.number) == (project, number):
                return scan
        same_second.append(new := MatchedScan(project, number, since_s))
        by_number[project, number].append(new)
        return new

    unseen = []
    for entry in scans:
        if not entry.start_known:
            unseen.append(entry)
            continue
        scan = scan_at(entry.project, entry.number, entry.since.timestamp())
        if entry.ran or scan.telescope is None:  # the next activation shows the last scan's values
            scan.telescope = entry

    for record in _without_repeats(records):
        start_s = record.start_s
        candidates = []
        if record.part > 1:
            same_number = by_number[record.project, record.number]
            candidates = [scan for scan in same_number if scan.since_s <= start_s]
        elif YGOR_MISLABELLED.id in record.troubles:
            candidates = by_second[int(start_s)]
        latest = max(candidates, key=lambda scan: scan.since_s, default=None)
        (latest or scan_at(record.project, record.number, start_s)).recordings.append(record)

    ordered = [scan for second in sorted(by_second) for scan in by_second[second]]
    for scan in ordered:
        if scan.files and scan.telescope and scan.telescope.why_not and scan.telescope.for_us:
            scan.telescope = None  # release 1.2 could call a scan missed, and then record it
    for entry in unseen:
        same_number = by_number[entry.project, entry.number]
        if not any(_accounts_for(other, entry) for other in same_number):
            scan = MatchedScan(entry.project, entry.number, entry.since.timestamp(), entry)
            same_number.append(scan)
            ordered.insert(_place_without_start(entry, ordered), scan)
    return ordered


def _without_repeats(records: Iterable[ScanRecord]) -> list[ScanRecord]:
    """Of two records of one file, the later holds: the file may have been sealed in between."""
    latest = {(each.began_s, each.project, each.number, each.rows > 0): each for each in records}
    return [latest[key] for key in sorted(latest)]


def _accounts_for(other: MatchedScan, unseen: TelescopeScan) -> bool:
    earliest_s = unseen.since.timestamp() - SAME_SCAN_WITHIN_S
    latest_s = unseen.until.timestamp() + SAME_SCAN_WITHIN_S
    return earliest_s <= other.since_s <= latest_s and not other.called_off


def _place_without_start(unseen: TelescopeScan, ordered: list[MatchedScan]) -> int:
    """Such a scan is noticed once a later one has begun, so it goes before that one."""
    place = len(ordered)
    while place:
        before = ordered[place - 1]
        has_later_number = before.project == unseen.project and before.number > unseen.number
        began_meanwhile = before.since_s >= unseen.since.timestamp() - SAME_SCAN_WITHIN_S
        began_afterwards = before.since_s > unseen.until.timestamp()
        if not (began_afterwards or (has_later_number and began_meanwhile)):
            break
        place -= 1
    return place
