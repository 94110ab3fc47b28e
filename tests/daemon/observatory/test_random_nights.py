"""The six rules in `tests/support/nights.py` hold, and the nights notice if one is broken."""

import math

import pytest

from ccbmgr.daemon.observatory.joiner import Joiner
from ccbmgr.daemon.recording.missed_message import MissedMessage
from ccbmgr.daemon.recording.outcomes import Outcomes
from ccbmgr.history import outcome
from ccbmgr.scan.account import Account
from ccbmgr.ygor.follower import Follower
from tests.support.nights import Night, check_night
from tests.support.virtual_site import T, VirtualSite

SEEDS = range(60)


@pytest.mark.parametrize("first", SEEDS[::10])
def test_the_six_rules_hold(first):
    for seed in range(first, first + 10):
        print("seed", seed)
        check_night(seed)


@pytest.mark.parametrize("seed", [826, 904, 2323, 5243, 6256, 6760, 7724, 11067, 11695, 11948])
def test_the_rules_hold_in_nights_with_rare_corners(seed):
    check_night(seed)


def test_a_step_of_the_host_s_clock_changes_no_decision(tmp_path_factory):
    def decisions(seed, with_step):
        night = Night(seed)
        night.step_s *= with_step
        with VirtualSite(tmp_path_factory.mktemp("night"), T - 3) as site:
            night.play(site)
            return {at: (f.end, f.reached, f.doubt_from) for at, f in site.files.items()}

    seeds = [seed for seed in range(100) if Night(seed).suffers(["clock step"], 0, math.inf)]
    assert len(seeds) >= 5
    for seed in seeds[:5]:
        assert decisions(seed, True) == decisions(seed, False), seed


def arm_each_scan_only_once(monkeypatch):
    join = Joiner.join

    async def unless_armed(joiner, ours, now):
        return not (ours and ours.armed and ours.stage == "Running") and await join(
            joiner, ours, now
        )

    monkeypatch.setattr(Joiner, "join", unless_armed)


def overlook_gaps(monkeypatch):
    monkeypatch.setattr(outcome, "_gaps_in", lambda *_: [])


def never_doubt(monkeypatch):
    monkeypatch.setattr(Account, "note_unconfirmed_rows", lambda _: None)


def blame_the_first_outage(monkeypatch):
    monkeypatch.setattr(outcome, "_outage_behind", lambda _a, _b, outages, **_: outages[0])


def list_scans_that_were_called_off(monkeypatch):
    monkeypatch.setattr(Follower, "_has_run", lambda *_, **__: True)


def never_count(monkeypatch):
    monkeypatch.setattr(Outcomes, "_count", lambda *_: None)


def keep_quiet(monkeypatch):
    monkeypatch.setattr(MissedMessage, "cannot_join", lambda *_: None)


@pytest.mark.parametrize(
    ("rule", "break_it"),
    [
        (1, arm_each_scan_only_once),
        (2, overlook_gaps),
        (3, never_doubt),
        (4, blame_the_first_outage),
        (5, list_scans_that_were_called_off),
        (5, never_count),
        (6, keep_quiet),
    ],
)
def test_breaking_a_rule_is_noticed(monkeypatch, rule, break_it):
    break_it(monkeypatch)
    for seed in range(200):
        try:
            check_night(seed)
        except AssertionError as failure:
            if f"rule {rule}" in str(failure):
                return
    pytest.fail(f"no night shows that rule {rule} is broken")
