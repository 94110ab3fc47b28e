"""Works out which scans the coordinator ran during a break in contact, from their numbers."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ccbmgr.ygor.scans import Announcement

MAX_UNSEEN = 1000  # a longer jump in the numbers is someone setting them, and not a night's scans
PROJECTS_REMEMBERED = 100
SHORTEST_SCAN_S = 2.0  # with its activation; a shorter break can hide no scan


class Unseen(NamedTuple):
    """The scans that ran during a break in contact."""

    scans: Sequence[Announcement] = ()
    maybe_more: bool = False  # the numbers do not tell, as when the project has changed
    since: float | None = None  # when the break began


class ScanTally(Struct):
    """How far the coordinator's scans are accounted for. The daemon saves this.

    A jump in the numbers means missed scans only if we looked away meanwhile, and only in a project
    whose last number we know. Otherwise an observer may simply have set the number.
    """

    numbers: dict[str, int] = {}  # for each recent project, the last number that is accounted for
    last_start: float | None = None  # the start of the latest scan that is accounted for
    last_shown: Announcement | None = None  # what the coordinator showed in the latest snapshot
    # Not empty if its values changed during a break, until we know whether the scan that they
    # describe has run. It is text so that release 1.2 can still read the saved state.
    looked_away: str = ""
    looked_at: float | None = None  # the time of the last snapshot before any such break

    def count(self, scan: Announcement, ran: bool = True) -> None:
        """Account for all scans up to this one. If it never ran, its number may be used again."""
        self.last_start, self.looked_away = scan.start, ""
        if scan.number is not None:
            self._set_number(scan, scan.number if ran else scan.number - 1)

    def note_snapshot(self, shown: Announcement, now: float) -> None:
        self.last_shown = shown
        if not self.looked_away:
            self.looked_at = now

    def unseen_scans(self, shown: Announcement, idle: bool, watched: bool, now: float) -> Unseen:
        """The scans that have been and gone unseen, and that were not returned before."""
        before = self.last_shown
        if before is None:  # the first snapshot ever
            self.count(shown, ran=idle and (shown.start or 0) <= now)
            return Unseen()
        changed_unseen = not watched and shown != before
        if changed_unseen:
            self.looked_away = "there was a break in contact"
        scans = self._numbered_before(shown, before, now) if self.looked_away else []
        last_number = self.numbers.get(str(shown.project))
        has_new_number = last_number is not None and (shown.number or 0) > last_number
        is_staged = shown.start is not None and (
            shown.start > now or shown.start == self.last_start
        )
        # A new number beside a start that is not yet due may be the next scan's, or the last one's.
        cannot_tell = shown.project != before.project or (idle and is_staged and has_new_number)
        had_room = changed_unseen and self._length_of_break(now) > SHORTEST_SCAN_S
        maybe_more = cannot_tell and had_room and (shown.for_us or before.for_us)

        if not idle or is_staged:  # whether it runs is yet to be seen
            if shown.number is not None and shown.number != last_number:
                self._set_number(shown, shown.number - 1)
            self.looked_away = "" if idle else self.looked_away
        else:
            has_new_start = shown.start not in (None, before.start)
            has_run = bool(self.looked_away) and (has_new_start or has_new_number)
            scans += [shown] if has_run else []
            self.count(shown, ran=has_run or shown.number == last_number)
        return Unseen(scans, maybe_more, self.looked_at)

    def _numbered_before(
        self, shown: Announcement, before: Announcement, now: float
    ) -> list[Announcement]:
        """Only their numbers are known. They were for us if a neighbour in their project was."""
        last_number = self.numbers.get(str(shown.project))
        if last_number is None or shown.number is None:
            return []
        # Scans start on whole seconds, so a break has room for one in each second.
        if shown.number - last_number - 1 > min(MAX_UNSEEN, self._length_of_break(now) + 1):
            return []  # someone has set the number
        neighbour = before if before.for_us and before.project == shown.project else shown
        return [
            replace(neighbour, start=None, labels={"projectId": shown.project, "scanNumber": n})
            for n in range(last_number + 1, shown.number)
        ]

    def _length_of_break(self, now: float) -> float:
        clock_was_set_back = self.looked_at is None or now < self.looked_at
        return MAX_UNSEEN if clock_was_set_back else now - (self.looked_at or 0)

    def _set_number(self, scan: Announcement, number: int) -> None:
        others = [item for item in self.numbers.items() if item[0] != str(scan.project)]
        self.numbers = dict([*others, (str(scan.project), max(0, number))][-PROJECTS_REMEMBERED:])
