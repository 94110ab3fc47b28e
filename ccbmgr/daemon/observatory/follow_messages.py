"""What the operator is told about following the scan coordinator."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from ccbmgr import catalogue
from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.text import quoted
from ccbmgr.health.messages import Messages
from ccbmgr.scan.account import Account
from ccbmgr.ygor.follower import Mislabelled, Missed
from ccbmgr.ygor.scans import Scan

log = logging.getLogger(__name__)

SCANS_NAMED = 6  # in the one message about missed scans; `ccbmgr report` has them all


class FollowMessages:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._missed: dict[str, str] = {}  # the cause, by the words that name the scans
        self._just_missed: tuple[Scan, list[str]] | None = None  # and the scan then shown
        self._meant: Scan | None = None  # what the latest mislabelled file should have had

    def contact(self, problem: str, forgot_our_scan: bool) -> None:
        text = problem and f"There is no contact with the scan coordinator: {problem}"
        if forgot_our_scan:
            text = "The scan coordinator answers, but does not show our scan; it may have restarted"
        self._messages.keep(catalogue.YGOR_CONTACT, text)

    def selection(self, device: str, unreadable: bool) -> None:
        text = f"The coordinator's subsystemSelect does not say whether {device} is selected"
        self._messages.keep(catalogue.YGOR_SELECTION, text if unreadable else None)

    def cannot_join(self, scan: Scan, cause: str) -> None:
        """The scan is not over, and we are still trying."""
        self._add_missed(str(scan), cause)

    def missed(self, scans: Sequence[Missed], shown: Scan) -> None:
        """These scans are over. `shown` is the one that the coordinator shows now."""
        news = []
        for cause, group in itertools.groupby(scans, lambda missed: missed.cause):
            name = _name_scans([missed.scan for missed in group])
            if name not in self._missed:
                news.append(name)
            self._add_missed(name, cause)
        if news:
            self._just_missed = shown, news

    def mislabelled(self, report: Mislabelled) -> None:
        self._meant = report.meant
        taken, meant = ({**scan.labels, "scanLength": scan.length_s} for scan in report)
        changes = [
            f"{key} to {quoted(meant[key])}" for key in meant if meant[key] != taken.get(key)
        ]
        changed = ", ".join(changes) or "its receiver, its selection or its times"
        text = f"After its {report.taken} had begun, the coordinator changed {changed}"
        self._messages.renew(catalogue.YGOR_MISLABELLED, text)

    def armed(
        self, scan: Scan, account: Account, corrections: Sequence[str], late_because: str
    ) -> None:
        """Replace the messages about earlier scans with those about this one."""
        subject = f"The coordinator's {scan}"

        cause = late_because or "the coordinator announced it too late to be armed in time"
        late = f"{subject} lacks its first {account.late_join_s} s, because {cause}"
        self._messages.renew(catalogue.YGOR_LATE, late if account.late_join_s else None)

        corrections = [*corrections, *scan.corrections]
        if early_s := (scan.start or 0) % 1:
            corrections.append(
                f"startTime is not a whole second, so the file begins {early_s:.3f} s early"
            )
        corrected = f"{subject} is taken, but {'; '.join(corrections)}"
        self._messages.renew(catalogue.YGOR_VALUES, corrected if corrections else None)

        pattern = f"{subject} records the test pattern, and not the sky"
        self._messages.renew(
            catalogue.YGOR_PATTERN, pattern if account.plan.setup.selftest else None
        )

        if scan != self._meant:
            self._messages.clear(catalogue.YGOR_MISLABELLED)

        # Scans that we learned of along with this one stay, or nobody would see them.
        shown, news = self._just_missed or (scan, [])
        staying = news if shown.second == scan.second else []
        self._missed = {name: cause for name, cause in self._missed.items() if name in staying}
        self._post_missed()

    def ended(self, record: Mapping[str, Any]) -> None:
        """Take the record of any scan that has ended."""
        if record.get("started_by") != COORDINATOR_NAME or not record["path"]:
            return
        span = record.get("trouble_times", {}).get(catalogue.YGOR_UNCONFIRMED.id)
        text = span and (
            f"The end of the coordinator's scan {record['number']} was not seen, so the rows from "
            f"{span[0]:g} to {span[1]:g} s of its file may be from after that end"
        )
        self._messages.renew(catalogue.YGOR_UNCONFIRMED, text)

    def _add_missed(self, name: str, cause: str) -> None:
        is_news = _without_figures(self._missed.get(name, "")) != _without_figures(cause)
        self._missed[name] = cause
        self._missed = dict(list(self._missed.items())[-SCANS_NAMED:])
        self._post_missed(log_again=is_news)

    def _post_missed(self, log_again: bool = False) -> None:
        if not self._missed:
            self._messages.clear(catalogue.YGOR_MISSED)
            return
        scans = "; nor in its ".join(f"{name}: {cause}" for name, cause in self._missed.items())
        text = f"The CCB is not in the coordinator's {scans}"
        self._messages.post(catalogue.YGOR_MISSED, text, log_again=log_again)


def _name_scans(scans: Sequence[Scan]) -> str:
    """For example "scans 3, 4 of 'P'", or "scans 3 to 20 of 'P'"."""
    if len(scans) == 1:
        return str(scans[0])
    names = []
    for project, group in itertools.groupby(scans, lambda scan: scan.project):
        numbers = [str(scan.number) for scan in group]
        listed = f"{numbers[0]} to {numbers[-1]}" if numbers[SCANS_NAMED:] else ", ".join(numbers)
        names.append(f"{listed} of {quoted(project, 40)}")
    return f"scans {' and '.join(names)}"


def _without_figures(text: str) -> str:
    """A cause whose figures alone have changed, such as the free space, is not news."""
    return "".join(char for char in text if not char.isdigit())
