"""Taking part in the coordinator's scans: what the follower decides, the manager does."""

import asyncio
import dataclasses
import logging
from collections.abc import Collection, Mapping
from typing import Any

from ccbmgr.base.errors import CcbError, StateError
from ccbmgr.base.text import quoted
from ccbmgr.base.times import from_iso
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.observatory.safe_labels import safe_labels
from ccbmgr.daemon.planner import ScanRequest
from ccbmgr.health import catalogue
from ccbmgr.scan.states import State
from ccbmgr.ygor.follower import ArmScan, EndScan, Follower, Mislabelled, Missed, Ours
from ccbmgr.ygor.scans import COORDINATOR, LABELS, Scan, scan_of

log = logging.getLogger(__name__)

CALLER = "the scan coordinator"  # saved with each scan, so that a restart knows it
BUSY_RETRY_S = 0.05


class Following:
    """The observer of a `ccbmgr.ygor.coordinator.Coordinator`."""

    def __init__(self, manager: Manager, receivers: Collection[str]) -> None:
        self._manager, self._messages = manager, manager.messages
        self._follower = Follower(receivers)
        self._changed = asyncio.Event()
        self._problem = ""  # with the coordinator, while there is no contact
        self._acting = False
        self._first_sight = True
        self._meant: Scan | None = None  # what the latest mislabelled file should have had
        manager.listeners.append(self._on_event)
        manager.following = {"coordinator": COORDINATOR, "reachable": False, "state": None}

    def heard(self, state: str) -> None:
        self._follower.heard(state)

    def saw(self, state: str, values: Mapping[str, object]) -> None:
        now = self._manager.clock.now()
        self._follower.saw(state, scan := scan_of(values, now), now)
        if self._first_sight and state == "Committed":
            self._compare_resumed(scan)
        self._first_sight = False
        self._problem = ""
        self._changed.set()

    def lost(self, problem: str) -> None:
        self._follower.lost()
        self._problem = problem
        self._changed.set()

    async def run(self) -> None:
        """Each action is a task, so that a stalled disk cannot keep a missed scan quiet."""
        async with asyncio.TaskGroup() as group:
            while True:
                await self._changed.wait()
                self._changed.clear()
                ours = self._ours()
                action = self._follower.decide(ours, self._manager.clock.now())
                just_missed = self._report()
                self._show_contact(ours)
                if action and not self._acting:
                    self._acting = True
                    group.create_task(self._act(action, just_missed))

    def _compare_resumed(self, scan: Scan) -> None:
        """The coordinator may have changed a scan's values while the manager was down."""
        account = self._manager.machine.account
        if account and (account.plan.started_by, account.plan.start_s) == (CALLER, scan.second):
            plan = account.plan
            ours = dict(
                zip(LABELS, (plan.project, plan.source, plan.obsid, plan.number), strict=True)
            )
            changed = ours != safe_labels(scan.labels)[0]
            self._follower.armed(dataclasses.replace(scan, labels=ours) if changed else scan)

    def _on_event(self, topic: str, _: Mapping[str, Any]) -> None:
        if topic == "status":  # at each change of state, and each second
            self._changed.set()

    def _ours(self) -> Ours:
        machine = self._manager.machine
        account, taking = machine.account, None
        ended = {
            int(from_iso(record.start))
            for record in self._manager.lifecycle.ended
            if record.started_by == CALLER and not _withdrawn(record.rows, record.reason)
        }
        if account and account.plan.started_by == CALLER:
            if machine.state in (State.COMMITTED, State.RUNNING):
                taking = account.plan.start_s
            elif not _withdrawn(account.accepted, account.reason):
                ended.add(account.plan.start_s)
        if machine.state is State.OFF:
            obstacle = "there is no link to the CCB server"
        elif account:
            plan = account.plan
            obstacle = f"scan {plan.number}, started by {plan.started_by}, is {machine.state}"
        else:
            busy = self._acting or machine.state is not State.READY
            obstacle = "the manager is busy with the CCB server or the disk" if busy else ""
        temporary = machine.state is not State.OFF
        return Ours(machine.wanted is State.READY, obstacle, temporary, taking, ended)

    async def _act(self, action: ArmScan | EndScan, just_missed: bool) -> None:
        if isinstance(action, EndScan):
            await self._manager.end_scan(action.how, CALLER, f"{CALLER} {action.why}")
        elif await self._arm(action.scan) and not just_missed:
            self._messages.clear(catalogue.YGOR_MISSED)
        self._acting = False
        self._changed.set()

    async def _arm(self, scan: Scan) -> bool:
        labels, remarks = safe_labels(scan.labels)
        # For this scan alone, so that no later scan of ours lands in the observer's project.
        request = ScanRequest(
            CALLER, labels | {"scanLength": scan.length_s}, scan.second, scan.end, once=True
        )
        try:
            plan = (await self._manager.start(request)).plan
        except StateError:  # another caller came first, which the follower sees as an obstacle
            self._changed.set()
            await asyncio.sleep(BUSY_RETRY_S)
            return False
        except CcbError as error:
            self._follower.refused(scan, str(error), self._manager.clock.now())
            return False
        self._follower.armed(scan)
        late_s = plan.tick_s - plan.start_s
        mended = "; ".join([*remarks, *scan.mended])
        for kind, applies, text in (
            (catalogue.YGOR_LATE, late_s, f"was joined late, and lacks its first {late_s} s"),
            (catalogue.YGOR_VALUES, mended, f"is taken, but {mended}"),
            (
                catalogue.YGOR_PATTERN,
                plan.setup.selftest,
                "records the test pattern, and not the sky",
            ),
        ):
            self._messages.keep(kind, f"The coordinator's {scan} {text}" if applies else None)
        if scan != self._meant:
            self._messages.clear(catalogue.YGOR_MISLABELLED)
        return True

    def _report(self) -> bool:
        """Whether a scan was missed."""
        reports = self._follower.take_reports()
        for report in reports:
            if isinstance(report, Missed):
                kind = catalogue.YGOR_MISSED
                text = f"The CCB is not in the coordinator's {report.scan}: {report.cause}"
            else:
                kind, text = catalogue.YGOR_MISLABELLED, _describe(report)
                self._meant = report.meant
                account = self._manager.machine.account
                if account and not account.end and account.plan.start_s == report.taken.second:
                    account.note(kind.id, account.during(0, account.plan.expected))
            if kind in self._messages:  # new words alone would not reach the log
                log.error("[%s] %s", kind.id, text)
            self._messages.post(kind, text)
        return any(isinstance(report, Missed) for report in reports)

    def _show_contact(self, ours: Ours) -> None:
        manager, state = self._manager, self._follower.state
        text = self._problem and f"No contact with the scan coordinator: {self._problem}"
        if state and ours.taking is not None and self._follower.cut_off:
            text = "The scan coordinator is back, but no longer has our scan; it may have restarted"
        self._messages.keep(catalogue.YGOR_CONTACT, text)
        if manager.following and manager.following["state"] != state:
            manager.following = {**manager.following, "reachable": bool(state), "state": state}
            manager.publish_status()


def _withdrawn(rows: int, reason: str | None) -> bool:
    """Whether the coordinator took a scan back before it began, so that it may be armed again."""
    return not rows and (reason or "").startswith(CALLER)


def _describe(report: Mislabelled) -> str:
    taken, meant = ({**scan.labels, "scanLength": scan.length_s} for scan in report)
    changes = [f"{name} to {quoted(meant[name])}" for name in meant if meant[name] != taken[name]]
    changed = ", ".join(changes) or "its receiver or its times"
    return f"After its {report.taken} was armed, the coordinator changed {changed}"
