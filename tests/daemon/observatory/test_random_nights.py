"""Random nights, in which the files and messages are compared with what the coordinator did.

1. A restart of the daemon changes nothing but the gap in the rows.
2. A file is clean only if it covers its scan from the start, has its labels, and holds nothing from
   after its end. Any doubt is a trouble that covers the rows concerned.
3. Every scan has a file, or is reported as missed.
4. While a running scan has no file, we keep trying to join it.
5. A step of the host's clock changes no decision about a scan that is under way.
"""

import dataclasses
import math
import random

import pytest

from ccbmgr.daemon.observatory.following import LONGEST_RETRY_S, Following
from ccbmgr.scan.account import Account
from ccbmgr.ygor import follower
from tests.support import telescope as model
from tests.support.telescope import CLEARED, STEP_S, T, Telescope, scan_values, start_time

SEEDS = range(120)
SLACK_S = follower.END_MARGIN_S + STEP_S  # the clocks of two hosts, and the integration under way
MISHAPS = ("silent", "down", "no link", "disk full")


@dataclasses.dataclass
class TrueScan:
    number: int
    start: int
    length_s: int
    end: float
    source: str
    was_called_off_first: bool
    knowable: bool = True  # what it showed while running was always enough to identify it


class Night:
    """Four scans, and the mishaps that befall them."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.events, self.scans, self.mishaps, self.steps = [], [], [], []
        now = T
        for number in range(1, 5):
            now = self._add_scan(number, now)
        self.over = now + 30  # by then, any start that was staged has come and gone
        for _ in range(chance.choice([1, 2, 4])):
            begins = self._moment(T - 1, now)
            length_s = chance.choice([0.5, 2, 5, 9, 25])
            self.mishaps.append((chance.choice([*MISHAPS, "down"]), begins, begins + length_s))
        self.over = max(self.over, *(ends + 15 for *_, ends in self.mishaps))

    def _moment(self, low, high):
        return self.chance.randrange(int(low / STEP_S), int(high / STEP_S)) * STEP_S

    def _add_scan(self, number, now):
        chance = self.chance

        def at(time, **values):
            self.events.append((time, {"published": chance.random() > 0.1, **values}))

        start, length_s = math.ceil(now) + 4, chance.choice([3, 8, 16])
        if called_off := chance.random() < 0.2:  # an activation, before or after its start
            at(start - 3, state="Activating")
            at(start - 2.75, **scan_values(number, start, length_s, "called off"))
            at(start + chance.choice([-1, 0.5]), state="Ready", startTime=CLEARED)
            start += 5
        early = chance.random() < 0.4
        end = self._moment(start + 2, start + length_s) if early else start + length_s
        scan = TrueScan(number, start, length_s, end, f"source {number}", called_off)
        self.scans.append(scan)

        at(start - 3, state="Activating")
        at(start - 2.75, **scan_values(number, start, length_s, "not yet"))
        at(start - chance.choice([2.75, 1.5, 0.5]), source=scan.source)
        at(start - chance.choice([1, 0.25]), state="Committed")
        at(start, state="Running")
        if chance.random() < 0.4:
            upcoming = start_time(start + length_s + 10)
            staged = chance.choice([CLEARED, upcoming])
            at(self._moment(start + 0.25, end), startTime=staged)
            scan.knowable = False
        if chance.random() < 0.4:
            self.steps.append((scan, self._moment(start + 0.5, end), chance.choice([-4, 3600])))
        at(end, state=chance.choice(["Stopping", "Aborting"]) if early else "Stopping")
        at(end + 0.25, state="Ready", **({"startTime": CLEARED} if chance.random() < 0.5 else {}))
        return end + 2

    def suffers(self, kinds, first, last):
        return any(k in kinds and a <= last and first < b for k, a, b in self.mishaps)

    def run(self, with_steps):
        telescope = Telescope(T - 3)
        events = sorted(self.events, key=lambda event: event[0])
        while (now := telescope.time) < self.over:
            wrong = {kind: self.suffers([kind], now, now) for kind in MISHAPS}
            telescope.silent, telescope.disk_full = wrong["silent"], wrong["disk full"]
            telescope.linked = not wrong["no link"]
            if wrong["down"]:
                telescope.kill()
            elif not telescope.daemon:
                telescope.restart()
            if with_steps:
                self._step_clock(telescope)
            while events and events[0][0] <= now:
                telescope.set(**events.pop(0)[1])
            telescope.run(STEP_S)
        return telescope

    def _step_clock(self, telescope):
        """The clock is wrong from a moment in a scan whose file has begun, until that scan ends."""
        telescope.clock_error = 0
        for scan, moment, step_s in self.steps:
            if moment <= telescope.time <= scan.end + 1 and ("P", scan.start) in telescope.files:
                telescope.clock_error = step_s


def check_night(seed):
    night = Night(seed)
    telescope = night.run(with_steps=False)
    assert telescope.daemon.machine.account is None
    for scan in night.scans:
        file = telescope.files.get(("P", scan.start))
        if file:
            check_file_is_honest(scan, file)
            check_restart_cost_only_a_gap(night, scan, file)
        else:
            check_is_reported(telescope, scan)
        check_we_joined(night, scan, file)
    check_files_of_no_scan(night, telescope)
    for scan in night.scans:
        if ("P", scan.start) in telescope.files and scan.knowable and not scan.was_called_off_first:
            assert scan.number not in telescope.missed, "a false alarm"
    if night.steps:
        assert decisions(night.run(with_steps=True)) == decisions(telescope), "rule 5"


def check_restart_cost_only_a_gap(night, scan, file):
    ran_to_its_end = scan.end == scan.start + scan.length_s
    back_in_time = not night.suffers(["down"], scan.end - 2, scan.end + 1)
    other_mishaps = night.suffers(["silent", "no link"], scan.start - 4, scan.end + 1)
    if ran_to_its_end and back_in_time and not other_mishaps:
        assert file.account.end == "complete", "rule 1"
        assert file.row_starts[-1] == scan.end - STEP_S, "rule 1"
        assert set(file.troubles) <= {"scan.resumed", "ygor.late", "ygor.mislabelled"}, "rule 1"


def check_file_is_honest(scan, file):
    plan = file.account.plan
    if file.row_starts[0] > scan.start:
        assert {"ygor.late", "scan.resumed", "scan.gaps"} & set(file.troubles), "rule 2"
    if (plan.number, plan.source) != (scan.number, scan.source):
        assert {"ygor.mislabelled", "ygor.unconfirmed"} & set(file.troubles), "rule 2"
    foreign = [start for start in file.row_starts if start >= scan.end + SLACK_S]
    assert not foreign or file.doubt_from() <= scan.end + SLACK_S, "rule 2"


def check_files_of_no_scan(night, telescope):
    """Only if we could not see an activation being called off, and then they are all in doubt."""
    for (_, second), file in telescope.files.items():
        if second not in [scan.start for scan in night.scans]:
            assert night.suffers(["silent", "down"], second - 3, second + 2), "rule 2"
            assert file.doubt_from() <= file.row_starts[0], "rule 2"


def check_is_reported(telescope, scan):
    numbers_in_doubt = [f.account.plan.number for f in telescope.files.values() if f.troubles]
    if scan.number in numbers_in_doubt:  # an activation under its number was called off unseen
        return
    assert telescope.missed.get(scan.number), "rule 3"
    assert telescope.texts("ygor.missed"), "rule 3"


def check_we_joined(night, scan, file):
    """Once nothing has been wrong for a while, a scan that can be identified has a file."""
    quiet_s = LONGEST_RETRY_S + 3
    quiet_from = range(scan.start - 4, math.floor(scan.end - quiet_s))
    if scan.knowable and any(not night.suffers(MISHAPS, at, at + quiet_s) for at in quiet_from):
        assert file, "rule 4"
    if scan.end > scan.start + 2 and not night.suffers(MISHAPS, scan.start - 16, scan.end + 1):
        assert file, "rule 4"
        assert file.row_starts[0] <= scan.start + 1, "rule 4"


def decisions(telescope):
    return {
        key: (file.account.end, file.row_starts, file.doubt_from())
        for key, file in telescope.files.items()
    }


@pytest.mark.parametrize("first", SEEDS[::30])
def test_the_five_rules_hold(first):
    for seed in range(first, first + 30):
        print("seed", seed)
        check_night(seed)


def forget_scan_in_hand(monkeypatch):
    monkeypatch.setattr(Following, "_adopt_resumed_scan", lambda _: None)
    monkeypatch.setattr(Following, "_save_memory", lambda _: None)
    resume = model.Daemon._resume

    def resume_with_no_memory(daemon, account):
        daemon.state_file.state.following.in_hand = None
        resume(daemon, account)

    monkeypatch.setattr(model.Daemon, "_resume", resume_with_no_memory)


def never_doubt(monkeypatch):
    monkeypatch.setattr(Account, "note_unconfirmed_rows", lambda _: None)


def overlook_unseen_scans(monkeypatch):
    monkeypatch.setattr("ccbmgr.ygor.missed_scans.ScanTally._numbered_before", lambda *_: [])


def never_join_late(monkeypatch):
    to_arm = follower.Follower.scan_to_arm

    def unless_running(self):
        return None if self.state == "Running" else to_arm(self)

    monkeypatch.setattr(follower.Follower, "scan_to_arm", unless_running)


def go_by_the_time_of_day(monkeypatch):
    def recording(following, account):
        return follower.Recording(following._clock.now() - account.plan.start_s)

    monkeypatch.setattr(Following, "_recording", recording)


BREAKS = (
    forget_scan_in_hand,
    never_doubt,
    overlook_unseen_scans,
    never_join_late,
    go_by_the_time_of_day,
)


@pytest.mark.parametrize(("rule", "break_it"), list(enumerate(BREAKS, 1)))
def test_breaking_a_rule_is_noticed(monkeypatch, rule, break_it):
    break_it(monkeypatch)
    for seed in SEEDS:
        try:
            check_night(seed)
        except AssertionError as failure:
            if f"rule {rule}" in str(failure):
                return
    pytest.fail(f"no night shows that rule {rule} is broken")
