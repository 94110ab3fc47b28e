"""The one message that names the coordinator's scans that we are not in, and why."""

import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

from ccbmgr.base.text import quoted
from ccbmgr.base.times import iso
from ccbmgr.catalogue import YGOR_MISSED
from ccbmgr.health.messages import Messages
from ccbmgr.history.matching import MatchedScan
from ccbmgr.history.outcome import JudgedScan

log = logging.getLogger(__name__)

SCANS_NAMED = 6  # `ccbmgr report` has them all


class MissedMessage:
    class _Missed(NamedTuple):
        cause: str
        just_found: bool  # it ran unseen, and no scan has been armed since we found that out

    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._over: dict[str, MissedMessage._Missed] = {}  # by the words that name the scans
        self._running: dict[str, str] = {}  # the cause, for the one that we are trying to join

    def cannot_join(self, name: str, cause: str) -> None:
        is_news = _without_figures(self._running.get(name, "")) != _without_figures(cause)
        self._running = {name: cause}
        self._post(log_again=is_news)

    def over(self, missed: Sequence[JudgedScan]) -> None:
        """The coordinator has finished with its scan, and these turn out to have no rows."""
        for each in missed:
            log.info("The coordinator's %s has no file: %s", _name([each.scan]), each.cause)
        was_announced, self._running = bool(self._running), {}
        unintended = [each for each in missed if not each.by_request]
        for cause, group in itertools.groupby(unintended, lambda each: each.cause):
            scans = [each.scan for each in group]
            ran_unseen = not (scans[0].telescope and scans[0].telescope.last_seen_running)
            self._over[_name(scans)] = self._Missed(cause, ran_unseen)
        self._over = dict(list(self._over.items())[-SCANS_NAMED:])
        self._post(log_again=bool(unintended) and not was_announced)

    def armed(self) -> None:
        """Scans that we learned of along with this one stay, or nobody would see them."""
        self._running = {}
        self._over = {
            name: missed._replace(just_found=False)
            for name, missed in self._over.items()
            if missed.just_found
        }
        self._post()

    def _post(self, log_again: bool = False) -> None:
        causes = {name: missed.cause for name, missed in self._over.items()} | self._running
        if not causes:
            self._messages.clear(YGOR_MISSED)
            return
        scans = "; nor in its ".join(f"{name}: {cause}" for name, cause in causes.items())
        text = f"The CCB is not in the coordinator's {scans}"
        self._messages.post(YGOR_MISSED, text, log_again=log_again)


def _name(scans: Sequence[MatchedScan]) -> str:
    """For example "scans 3, 4 of 'P'", or "scans 3 to 20 of 'P'"."""
    names = []
    for project, group in itertools.groupby(scans, lambda scan: scan.project):
        numbers = [str(scan.number) for scan in group]
        listed = f"{numbers[0]} to {numbers[-1]}" if numbers[SCANS_NAMED:] else ", ".join(numbers)
        names.append(f"{listed} of {quoted(project, 40)}")
    if len(scans) > 1:
        return f"scans {' and '.join(names)}"
    return f"scan {names[0]}" + (f" at {iso(scans[0].since_s)}" if scans[0].start_known else "")


def _without_figures(text: str) -> str:
    """A cause whose figures alone have changed, such as the free space, is not news."""
    return "".join(char for char in text if not char.isdigit())
