"""Starts recording the coordinator's scan, and keeps trying for as long as that is not possible.

Whatever is in the way is recorded as an outage, so that the report can give it as the cause.
"""

import math

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.errors import CcbError, DiskError, StateError
from ccbmgr.base.times import S_PER_DAY
from ccbmgr.daemon.advisory import Advisory
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.observatory.follow_messages import FollowMessages
from ccbmgr.daemon.observatory.safe_labels import safe_labels
from ccbmgr.daemon.planner import ScanRequest
from ccbmgr.history.entries import Obstacle
from ccbmgr.history.matching import MatchedScan
from ccbmgr.history.outcome import ARMING_S, UNKNOWN_CAUSE, loss_between
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.scan.states import State
from ccbmgr.ygor.follower import Follower
from ccbmgr.ygor.scans import Announcement
from ccbmgr.ygor.verdict import CurrentScan

PATIENCE_S = 1.0  # before the scan runs, an obstacle must last this long before anyone is told
LONGEST_RETRY_S = 5.0
_RECORDED_HERE = (Obstacle.OPERATOR, Obstacle.DISK, Obstacle.BUSY, Obstacle.REFUSED)


class Joiner:
    def __init__(self, manager: Manager, follower: Follower, messages: FollowMessages) -> None:
        self._manager, self._clock = manager, manager.clock
        self._follower, self._messages = follower, messages
        self._trying_for: CurrentScan | None = None
        self._blocked_since: float | None = None
        self._attempts = 0
        self._retry_at = -math.inf

    def kept_out(self, ours: CurrentScan | None) -> str:
        """How an operator keeps us out of the coordinator's scan, or ""."""
        return self._manager.requests.kept_out or (ours.kept_out if ours else "")

    async def join(self, ours: CurrentScan | None, now: float) -> bool:
        """Arm the scan if it is for us and has time left. Returns whether it was armed."""
        if ours is not self._trying_for:
            self._trying_for, self._attempts, self._retry_at = ours, 0, -math.inf
            self._unblock()
        if ours is None or not self._follower.knows_what_runs:
            return False
        start = ours.scan.start

        if not ours.scan.for_us:
            if ours.scan.wanted_anyway and ours.stage == "Running":
                self._tell(ours, ours.scan.why_not)
        elif self.kept_out(ours):
            self._record_only(Obstacle.OPERATOR, ours.kept_out)
        elif ours.stage == "Activating" and (start or 0) <= now:
            pass  # it is slow to commit, or these are still the last scan's values
        elif start is None:
            why = "its startTime is cleared, unreadable or already set for the next scan"
            self._blocked(ours, Obstacle.REFUSED, why)
        elif abs(start - now) > S_PER_DAY and not ours.armed:
            why = f"by this host's clock its startTime is {abs(start - now):.0f} s away"
            self._blocked(ours, Obstacle.REFUSED, why)
        elif not self._manager.planner.has_time_for(ours, now):
            if ours.stage == "Running" and not (ours.armed or self._blocked_since):
                self._tell(ours, "by this host's clock too little of it is left")
        elif self._manager.machine.state is State.OFF:
            self._blocked(ours, Obstacle.NO_LINK, "there is no link to the CCB server")
        elif self._manager.machine.state is not State.READY:
            if start - now < ARMING_S:  # until then, a file that is closing is in nobody's way
                self._blocked(ours, Obstacle.BUSY, self._busy_with())
        elif self._clock.monotonic() >= self._retry_at:
            return await self._arm(ours, now)
        return False

    async def _arm(self, ours: CurrentScan, now: float) -> bool:
        scan = ours.scan
        labels, corrections = safe_labels(scan.labels)
        request = ScanRequest(
            COORDINATOR_NAME,
            labels,
            start_s=scan.second,
            end_s=ours.planned_end(now),
            once=True,  # so that no later scan of our own lands in the observer's project
            provisional=ours.stage == "Activating",
        )
        began = self._clock.monotonic()
        try:
            plan = await self._manager.start(request)
        except StateError:  # another caller came first; the next change of state tries again
            return False
        except CcbError as error:
            if not self._manager.planner.has_time_for(ours, now + self._clock.monotonic() - began):
                return False  # the time ran out while we tried, which is no obstacle
            obstacle = Obstacle.DISK if isinstance(error, DiskError) else Obstacle.REFUSED
            self._blocked(ours, obstacle, str(error), patiently=False)
            self._back_off()
            return False
        if plan.tick_s > (scan.second or 0):  # in case this attempt fails at once too
            self._back_off()
        self._follower.note_armed()
        self._unblock()
        why_late = self._manager.guard.run(Advisory.HISTORY, self._why_late, scan, plan)
        self._messages.armed(scan, plan, corrections, why_late or UNKNOWN_CAUSE)
        self._manager.outcomes.missed.armed()
        return True

    def _back_off(self) -> None:
        wait_s = min(2.0 ** min(self._attempts, 10), LONGEST_RETRY_S)
        self._attempts, self._retry_at = self._attempts + 1, self._clock.monotonic() + wait_s

    def _blocked(
        self, ours: CurrentScan, obstacle: Obstacle, why: str, patiently: bool = True
    ) -> None:
        self._record_only(obstacle, why)
        now = self._clock.monotonic()
        self._blocked_since = self._blocked_since or now
        has_lasted = now - self._blocked_since >= PATIENCE_S
        # Before the scan runs, a file of ours that is in the way may yet close in time.
        is_early_news = not patiently or (has_lasted and obstacle is not Obstacle.BUSY)
        if ours.stage == "Running" or is_early_news:
            self._tell(ours, why)

    def _tell(self, ours: CurrentScan, why: str) -> None:
        self._manager.outcomes.missed.cannot_join(str(ours.scan), why)

    def _record_only(self, obstacle: Obstacle | None, why: str) -> None:
        """The manager itself records the other outages, whether or not there is a scan."""
        for each in _RECORDED_HERE:
            self._manager.history.keep_outage(each, why if each is obstacle else None)

    def _unblock(self) -> None:
        self._record_only(None, "")
        self._blocked_since = None

    def _busy_with(self) -> str:
        if run := self._manager.run:
            plan = run.account.plan
            return f"the CCB was busy with scan {plan.number}, started by {plan.started_by}"
        return "the manager was busy with the CCB server or the disk"

    def _why_late(self, scan: Announcement, plan: ScanPlan) -> str:
        """The cause that the report will give for the time before this recording."""
        latest = self._manager.outcomes.records[-1:]
        earlier = [each for each in latest if each.followed and each.start_s >= (scan.second or 0)]
        so_far = MatchedScan(plan.project, plan.number, scan.start or 0, recordings=earlier)
        since_s = max([so_far.since_s, *(each.reached_s for each in earlier)])
        outages = self._manager.history.recent_outages()
        return loss_between(so_far, since_s, plan.tick_s, outages).cause
