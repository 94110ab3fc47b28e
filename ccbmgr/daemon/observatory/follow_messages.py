"""What the operator is told about following the scan coordinator."""

from collections.abc import Sequence

from ccbmgr import catalogue
from ccbmgr.base.text import quoted
from ccbmgr.base.times import iso
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.ygor.scans import Announcement


class FollowMessages:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._meant: Announcement | None = None  # what the latest mislabelled file should have had

    def contact(self, problem: str, forgot_our_scan: bool) -> None:
        text = problem and f"There is no contact with the scan coordinator: {problem}"
        if forgot_our_scan:
            text = "The scan coordinator answers, but does not show our scan; it may have restarted"
        self._messages.keep(catalogue.YGOR_CONTACT, text)

    def selection(self, device: str, unreadable: bool) -> None:
        text = f"The coordinator's subsystemSelect does not say whether {device} is selected"
        self._messages.keep(catalogue.YGOR_SELECTION, text if unreadable else None)

    def kept_out(self, how: str) -> None:
        text = how and f"The coordinator has the CCB selected, but it is not recording: {how}"
        self._messages.keep(catalogue.YGOR_KEPT_OUT, text)

    def unseen(self, since_s: float, until_s: float) -> None:
        between = f"between {iso(since_s)} and {iso(until_s)}"
        text = f"Scans may have been missed {between}, when the manager could not see them"
        self._messages.renew(catalogue.YGOR_UNSEEN, text)

    def scan_over(self) -> None:
        self._messages.clear(catalogue.YGOR_UNSEEN)

    def mislabelled(self, taken: Announcement, meant: Announcement) -> None:
        self._meant = meant
        old, new = ({**scan.labels, "scanLength": scan.length_s} for scan in (taken, meant))
        changes = [f"{key} to {quoted(new[key])}" for key in new if new[key] != old.get(key)]
        changed = ", ".join(changes) or "its receiver, its selection or its times"
        text = f"After its {taken} had begun, the coordinator changed {changed}"
        self._messages.renew(catalogue.YGOR_MISLABELLED, text)

    def armed(
        self, scan: Announcement, plan: ScanPlan, corrections: Sequence[str], late_because: str
    ) -> None:
        """Replace the messages about earlier scans with those about this one."""
        subject = f"The coordinator's {scan}"

        late_s = plan.tick_s - (scan.second or 0)
        late = f"{subject} lacks its first {late_s} s ({late_because})"
        if plan.part > 1:
            late = f"{subject} goes on in part {plan.part} from {late_s} s ({late_because})"
        self._messages.renew(catalogue.YGOR_LATE, late if late_s else None)

        corrections = [*corrections, *scan.corrections]
        if early_s := (scan.start or 0) % 1:
            corrections.append(
                f"startTime is not a whole second, so the file begins {early_s:.3f} s early"
            )
        corrected = f"{subject} is taken, but {'; '.join(corrections)}"
        self._messages.renew(catalogue.YGOR_VALUES, corrected if corrections else None)

        pattern = f"{subject} records the test pattern, and not the sky"
        self._messages.renew(catalogue.YGOR_PATTERN, pattern if plan.setup.selftest else None)

        if scan != self._meant:
            self._messages.clear(catalogue.YGOR_MISLABELLED)
