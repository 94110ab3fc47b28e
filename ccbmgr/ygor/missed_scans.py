"""Works out which scans the coordinator ran while we were not looking, from their numbers."""

from msgspec import Struct
from msgspec.structs import replace

from ccbmgr.ygor.scans import Scan

MAX_UNSEEN = 1000  # a longer jump in the numbers is someone setting them, and not a night's scans
PROJECTS_REMEMBERED = 100


class ScanTally(Struct):
    """How far the coordinator's scans are accounted for. The daemon saves this.

    A jump in the numbers means missed scans only if we looked away meanwhile. While we watch, it
    means that an observer has set the number. A project that we have never seen starts at 1.
    """

    # For each recent project, the number up to which every scan has a file or was reported
    numbers: dict[str, int] = {}
    last_start: float | None = None  # the start of the latest scan that is accounted for
    last_shown: Scan | None = None  # what the coordinator showed in the latest snapshot
    # If its values changed while we were out of contact, the reason for that break. It is kept
    # until we know whether the scan that they describe has run.
    looked_away: str = ""
    looked_at: float | None = None  # the time of the last snapshot before any such break

    def count(self, scan: Scan, ran: bool = True) -> None:
        """Account for all scans up to this one. If it never ran, its number may be used again."""
        self.last_start, self.looked_away = scan.start, ""
        if scan.number is not None:
            self._set_number(scan, scan.number if ran else scan.number - 1)

    def note_snapshot(self, shown: Scan, now: float) -> None:
        self.last_shown = shown
        if not self.looked_away:
            self.looked_at = now

    def unseen_scans(
        self, shown: Scan, idle: bool, break_in_contact: str, now: float
    ) -> list[Scan]:
        """The scans that have been and gone unseen, and that were not returned before."""
        before = self.last_shown
        if before is None:  # the first snapshot ever
            self.count(shown, ran=idle and (shown.start or 0) <= now)
            return []
        if break_in_contact and shown != before:
            self.looked_away = break_in_contact

        unseen = self._numbered_before(shown, before, now) if self.looked_away else []
        is_staged = shown.start is not None and (
            shown.start > now or shown.start == self.last_start
        )
        if not idle or is_staged:  # whether it runs is yet to be seen
            if shown.number is not None and shown.number != self._number_of(shown):
                self._set_number(shown, shown.number - 1)
            return unseen

        has_new_start = shown.start not in (None, before.start)
        has_new_number = (shown.number or 0) > self._number_of(shown)
        has_run = has_new_start or (has_new_number and bool(self.looked_away))
        self.count(shown, ran=has_run or not has_new_number)
        return [*unseen, shown] if has_run else unseen

    def _numbered_before(self, shown: Scan, before: Scan, now: float) -> list[Scan]:
        """Only their numbers are known. They were for us if a neighbour in their project was."""
        numbers = range(self._number_of(shown) + 1, shown.number or 0)
        if numbers.stop - numbers.start > self._room_for_scans(now):
            return []  # someone has set the number
        for_us = shown.for_us or (before.for_us and before.project == shown.project)
        unknown = replace(shown, start=None, for_us=for_us)
        return [
            replace(unknown, labels={"projectId": shown.project, "scanNumber": number})
            for number in numbers
        ]

    def _room_for_scans(self, now: float) -> float:
        """Scans start on whole seconds, so a break in contact has room for one in each second."""
        if self.looked_at is None or now <= self.looked_at:  # the clock may have been set back
            return MAX_UNSEEN
        return min(MAX_UNSEEN, now - self.looked_at + 1)

    def _number_of(self, scan: Scan) -> int:
        return self.numbers.get(str(scan.project), 0)

    def _set_number(self, scan: Scan, number: int) -> None:
        others = [item for item in self.numbers.items() if item[0] != str(scan.project)]
        self.numbers = dict([*others, (str(scan.project), max(0, number))][-PROJECTS_REMEMBERED:])
