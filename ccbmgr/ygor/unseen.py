"""Works out which scans the coordinator ran while we were not looking, from their numbers."""

from msgspec import Struct
from msgspec.structs import replace

from ccbmgr.ygor.scans import Scan

MAX_UNSEEN = 1000  # a longer jump in the numbers is someone setting them, and not a night's scans


class ScanTally(Struct):
    """How far the coordinator's scans are accounted for. The daemon saves this.

    A jump in the numbers means missed scans only if we looked away meanwhile. While we watch, it
    means that an observer has set the number.
    """

    accounted_for: Scan | None = None  # every scan up to this one has a file or was reported
    last_shown: Scan | None = None  # by the latest snapshot
    looked_away: str = ""  # why we did not see its values change, at some time since that scan

    def count(self, scan: Scan) -> None:
        """The coordinator has committed to this scan, and the follower will account for it."""
        self.accounted_for, self.looked_away = scan, ""

    def uncount(self, scan: Scan) -> None:
        """The scan was called off, so its number may be used again."""
        if scan.number is not None:
            self.count(replace(scan, labels=scan.labels | {"scanNumber": scan.number - 1}))

    def unseen_scans(
        self, shown: Scan, idle: bool, break_in_contact: str, now: float
    ) -> list[Scan]:
        """The scans that have been and gone unseen, and that were not returned before."""
        earlier, before = self.accounted_for, self.last_shown
        if earlier is None or before is None:  # the first snapshot ever
            self.count(shown)
            return []
        if break_in_contact and shown != before:
            self.looked_away = break_in_contact
        unseen = scans_between(earlier, shown) if self.looked_away else []

        has_later_number = bool(self.looked_away) and _has_later_number(shown, earlier)
        has_started = shown.start is not None and shown.start <= now
        # A start that we saw staged may have passed with no scan, so only a new one is evidence.
        has_new_start = has_started and shown.start not in (earlier.start, before.start)
        if idle and (has_later_number or has_new_start):
            unseen.append(shown if has_started else replace(shown, start=None))
        if unseen:
            self.accounted_for = unseen[-1]
        return unseen


def scans_between(earlier: Scan, later: Scan) -> list[Scan]:
    """The scans that are numbered between two of one project. Only their numbers are known."""
    if earlier.project != later.project or earlier.number is None or later.number is None:
        return []
    if later.number - earlier.number > MAX_UNSEEN:
        return []
    return [
        replace(later, start=None, labels={"projectId": later.project, "scanNumber": number})
        for number in range(earlier.number + 1, later.number)
    ]


def _has_later_number(shown: Scan, earlier: Scan) -> bool:
    """A new project's number may only have been set for its first scan, so it does not count."""
    if shown.project != earlier.project or shown.number is None or earlier.number is None:
        return False
    return shown.number > earlier.number
