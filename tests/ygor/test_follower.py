import collections
import math
import random

import pytest

from ccbmgr.base.times import from_iso, iso
from ccbmgr.ygor.follower import ArmScan, EndScan, Follower, Mislabelled, Missed, Ours
from ccbmgr.ygor.scans import Scan, scan_of, start_of

T = 1_767_582_000
FREE, TAKING = Ours(), Ours(obstacle="busy", taking=T)
NO_LINK = Ours(obstacle="no link")


def scan(start=T, number=5, length_s=30, source="A", receiver="Rcvr26_40"):
    labels = {"projectId": "P", "scanNumber": number, "source": source}
    return Scan(start, length_s, receiver, labels)


def armed_follower():
    follower = Follower()
    follower.saw("Committed", scan(), T - 1)
    assert follower.decide(FREE, T - 1) == ArmScan(scan())
    follower.armed(scan())
    return follower


def step(follower, state, at, ours=TAKING, shown=None):
    follower.saw(state, shown or scan(), T + at)
    return follower.decide(ours, T + at)


@pytest.mark.parametrize(
    ("start_time", "now", "start"),
    [
        ({"seconds": 11107.0, "MJD": 61045}, "2001-01-01", "2026-01-05T03:05:07"),
        ({"seconds": 0.0, "MJD": 61046}, "2026-01-05T23:59:59", "2026-01-06T00:00:00"),
        ({"seconds": 0.0}, "2026-01-05T23:59:59", "2026-01-06T00:00:00"),
        ({"seconds": 0.0}, "2026-01-06T00:00:05", "2026-01-06T00:00:00"),
        ({"seconds": 1.0, "MJD": 0}, "2026-01-05T23:59:59", "2026-01-06T00:00:01"),
        ({"seconds": 86399.0}, "2026-01-06T00:00:05", "2026-01-05T23:59:59"),
        ({"seconds": 11106.99999999, "mjd": 61045}, "2026-01-05", "2026-01-05T03:05:07"),
        ({"seconds": 11107.25}, "2026-01-05T03:00:00", "2026-01-05T03:05:07.250"),
    ],
)
def test_the_date_is_the_mjd_or_else_the_nearest(start_time, now, start):
    assert start_of(start_time, from_iso(now)) == from_iso(start)


@pytest.mark.parametrize(
    "start_time", [None, "soon", {"s": -1.0}, {"s": math.nan}, {"s": 1.0, "MJD": 2**60}]
)
def test_a_start_that_is_no_time_is_reported(start_time):
    follower, shown = Follower(), scan_of({"startTime": start_time, "scanNumber": 5}, T)
    assert [step(follower, "Committed", at, FREE, shown) for at in (0, 1)] == [None, None]
    assert "startTime" in follower.take_reports()[0].cause


@pytest.mark.parametrize(("given", "length_s"), [(0.0, 3600), (math.nan, 3600), (1e9, 86_400)])
def test_an_impossible_length_is_mended(given, length_s):
    mended = scan_of({"scanLength": {"seconds": given}}, T)
    assert mended.length_s == length_s
    assert "scanLength" in mended.mended[0]


@pytest.mark.parametrize(
    ("state", "at", "how"),
    [
        ("Running", 10, None),
        ("Stopping", -0.5, "stop"),
        ("Stopping", 10, "stop"),
        ("Ready", 10, "stop"),
        ("Stopping", 29.7, None),
        ("Stopping", 30.2, None),
        ("Aborting", 10, "abort"),
        ("Aborting", 29.7, "abort"),
        ("Aborting", 30.2, None),
        ("Off", 10, None),
    ],
)
def test_how_a_scan_ends(state, at, how):
    end = step(armed_follower(), state, at)
    assert (end and end.how) == how


def test_an_abort_that_no_snapshot_shows_is_still_an_abort():
    follower = armed_follower()
    follower.heard("Aborting")
    assert step(follower, "Running", 5) is None
    assert step(follower, "Ready", 5.1).how == "abort"


def test_an_abort_does_not_carry_over_to_the_next_scan():
    follower, second = armed_follower(), scan(T + 10, 6)
    assert step(follower, "Aborting", 5).how == "abort"
    assert step(follower, "Committed", 9, FREE, second) == ArmScan(second)
    follower.armed(second)
    assert step(follower, "Ready", 15, Ours(taking=T + 10), second).how == "stop"


def test_after_lost_contact_only_the_scans_own_end_or_another_scan_ends_it():
    follower = armed_follower()
    follower.lost()
    assert follower.decide(TAKING, T + 5) is None
    assert step(follower, "Ready", 6, shown=scan(None, 0)) is None
    assert follower.cut_off
    assert step(follower, "Committed", 7, shown=scan(T + 8, 1)).how == "stop"

    follower = armed_follower()
    follower.lost()
    assert step(follower, "Running", 6) is None
    assert step(follower, "Ready", 7).how == "stop"


@pytest.mark.parametrize("later", [scan(T - 10_800), scan(T + 60, 6, source="B"), scan(source="B")])
def test_values_that_change_in_a_running_scan_are_not_about_it(later):
    follower = armed_follower()
    assert step(follower, "Running", 1) is None
    assert step(follower, "Running", 5, shown=later) is None
    assert follower.take_reports() == []


@pytest.mark.parametrize("number", [5, 6])
def test_the_next_start_is_no_new_scan_as_it_draws_near(number):
    follower, later = armed_follower(), scan(T + 31, number)
    assert step(follower, "Running", 1) is None
    assert [step(follower, "Running", at, shown=later) for at in (28, 29.2, 29.9)] == [None] * 3
    assert follower.take_reports() == []


def test_a_start_that_is_rewritten_in_a_running_scan_gets_no_second_file():
    follower = armed_follower()
    assert step(follower, "Running", 0.1) is None
    assert step(follower, "Running", 1.1, shown=scan(T + 1)) is None
    follower.lost()  # now it may have restarted, and be running another scan 5
    assert step(follower, "Running", 20, shown=scan(T + 19)).how == "stop"


def test_a_running_scan_is_joined_once_its_start_makes_sense():
    follower = Follower()
    assert step(follower, "Running", 1, FREE, scan(None)) is None
    assert step(follower, "Running", 2, FREE) == ArmScan(scan())


def test_a_start_that_falls_back_to_0_is_not_a_scan_that_began_at_midnight():
    follower, long = Follower(), scan(length_s=20_000)
    step(follower, "Committed", -1, FREE, long)
    follower.armed(long)
    assert step(follower, "Running", 1, shown=scan(T - 10_800, length_s=20_000)) is None
    assert follower.take_reports() == []


def test_a_scan_whose_start_fell_back_to_0_is_known_again_after_lost_contact():
    follower, fallen = armed_follower(), scan(T - 10_800)
    follower.lost()
    assert step(follower, "Running", 6, shown=fallen) is None
    assert not follower.cut_off
    assert step(follower, "Ready", 7, shown=fallen).how == "stop"


@pytest.mark.parametrize("at", [-0.5, 0.5])
def test_a_start_that_is_put_off_is_reported_if_our_file_has_begun(at):
    follower, meant = armed_follower(), scan(T + 10)
    assert step(follower, "Committed", at, shown=meant).how == "stop"
    assert follower.take_reports() == [Mislabelled(scan(), meant)] * (at > 0)
    assert follower.decide(Ours(ended=[T] * (at > 0)), T + 1) == ArmScan(meant)


def test_a_scan_that_we_ended_is_left_alone_though_the_manager_forgets_it():
    follower = armed_follower()
    assert step(follower, "Running", 1, Ours(ended=[T])) is None
    assert step(follower, "Running", 2, FREE) is None


@pytest.mark.parametrize("value", [[], ["A", "B"], {"name": "A"}, math.nan])
def test_a_label_that_is_no_single_value_is_unreadable(value):
    assert scan_of({"source": value}, T).labels["source"] is None


def test_a_value_that_comes_after_the_commit_has_the_scan_armed_again():
    follower, meant = armed_follower(), scan(source="B")
    assert step(follower, "Committed", -0.9, shown=meant).how == "abort"
    assert follower.decide(FREE, T - 0.8) == ArmScan(meant)


def test_a_value_that_comes_too_late_is_reported_once():
    follower, meant = armed_follower(), scan(source="B")
    assert [step(follower, "Committed", at, shown=meant) for at in (-0.05, 0)] == [None, None]
    assert follower.take_reports() == [Mislabelled(scan(), meant)]


def test_a_commit_that_shows_the_last_start_at_first_raises_no_alarm():
    follower = Follower()
    assert step(follower, "Committed", -1, FREE, scan(T - 100)) is None
    assert step(follower, "Committed", -0.9, FREE) == ArmScan(scan())
    assert follower.take_reports() == []


def test_a_scan_that_runs_long_before_its_start_is_given_up_aloud():
    follower = armed_follower()
    assert step(follower, "Running", -5000).how == "abort"
    for at in (-4999, -4998, -4997):
        assert step(follower, "Running", at, FREE) is None
    assert [r.cause for r in follower.take_reports()] == [
        "by this host's clock its startTime is 4998 s away"
    ]


def test_an_obstacle_is_reported_once_it_lasts_and_the_scan_is_joined_when_it_goes():
    follower = Follower()
    step(follower, "Committed", -9, NO_LINK)
    assert follower.take_reports() == []
    for at in (-8, -7):
        step(follower, "Committed", at, NO_LINK)
    assert follower.take_reports() == [Missed("scan 5 of 'P' at 2026-01-05T03:00:00", "no link")]
    assert step(follower, "Running", 3, FREE) == ArmScan(scan())


def test_a_closing_file_is_no_news_until_the_start_has_passed():
    follower, closing = Follower(), Ours(obstacle="closing", temporary=True)
    for at in (-9, -0.1):
        step(follower, "Committed", at, closing)
    assert follower.take_reports() == []
    step(follower, "Running", 0.1, closing)
    assert [report.cause for report in follower.take_reports()] == ["closing"]


def test_a_refused_start_is_reported_once_and_tried_less_often():
    follower, tries = Follower(), []
    for at in range(30):
        if step(follower, "Running", at, FREE):
            tries.append(at)
            follower.refused(scan(), f"{at} MB are free", T + at)
    assert tries == [0, 1, 2, 4, 8, 13, 18, 23, 28]
    assert [report.cause for report in follower.take_reports()] == ["0 MB are free"]


@pytest.mark.parametrize(
    ("ours", "receiver"),
    [(Ours(False, "off"), "Rcvr26_40"), (FREE, "Rcvr1_2"), (Ours(ended=[T]), "Rcvr26_40")],
)
def test_what_is_not_for_us_is_sat_out_quietly(ours, receiver):
    follower = Follower(["rcvr26_40"])
    for state, at in (("Committed", -1), ("Running", 5), ("Running", 29), ("Ready", 31)):
        assert step(follower, state, at, ours, scan(receiver=receiver)) is None
    assert follower.take_reports() == []


def test_a_scan_that_was_sat_out_is_not_missed_later_though_the_coordinator_is_gone():
    follower, standby = Follower(), Ours(willing=False)
    step(follower, "Running", 5, standby)
    follower.lost()
    for ours, at in ((standby, 31), (FREE, 100), (FREE, 102)):
        assert follower.decide(ours, T + at) is None
    assert follower.take_reports() == []


def test_a_scan_with_no_receiver_is_taken():
    assert step(Follower(["Rcvr26_40"]), "Committed", -1, FREE, scan(receiver=""))


def test_a_new_scan_with_the_start_of_the_last_is_reported():
    follower, ended = armed_follower(), Ours(ended=[T])
    step(follower, "Ready", 2, ended)
    for at in (3, 4):
        assert step(follower, "Committed", at, ended, scan(number=6)) is None
    assert "earlier scan" in follower.take_reports()[0].cause


@pytest.mark.parametrize(("state", "how"), [("Running", None), ("Ready", "stop")])
def test_a_scan_that_we_resumed_is_adopted(state, how):
    follower = Follower()
    end = step(follower, state, 5)
    assert (end and end.how) == how
    assert step(follower, "Aborting", 6).how == "abort"


def test_scans_that_went_by_unseen_are_reported():
    follower = Follower()
    step(follower, "Ready", -100, FREE, scan(T - 200, 2))
    step(follower, "Ready", 40, FREE)
    assert [report.scan for report in follower.take_reports()] == ["scans 3 to 5"]


@pytest.mark.parametrize("number", [5, None])
def test_an_unseen_scan_is_reported_though_its_number_is_not_new(number):
    follower = Follower()
    for at, start in ((-100, T - 200), (40, T), (50, T)):
        step(follower, "Ready", at, FREE, scan(start, number))
    assert [report.scan for report in follower.take_reports()] == [str(scan(T, number))]


def test_a_scan_that_is_aborted_while_it_is_activated_was_not_missed():
    follower = Follower()
    step(follower, "Ready", -3, FREE, scan(T - 200, 4))
    for state, at in (("Activating", -2), ("Activating", -1), ("Activating", 1), ("Ready", 1.5)):
        step(follower, state, at, FREE)
    assert follower.take_reports() == []


class Manager:
    """Does what a follower says, and notes the files and the reports that come of it."""

    def __init__(self):
        self.follower, self.scan, self.obstacle, self.refusing = Follower(), None, "", False
        self.files, self.said, self.ended, self.armed_at = [], [], set(), 0

    def end(self, now, locally=False):
        if self.scan and (now > self.scan.second or locally):
            self.ended.add(self.scan.second)
            self.files.append(self.scan)
        self.scan = None

    def act(self, now):
        if self.scan and now >= self.scan.end:
            self.end(now)
        while action := self.follower.decide(self.ours(), now):
            if isinstance(action, EndScan):
                assert self.scan
                self.end(now)
            elif self.refusing:
                self.follower.refused(action.scan, "disk full", now)
            else:
                assert not self.scan
                self.scan = action.scan
                self.follower.armed(action.scan)
        self.said += self.follower.take_reports()

    def ours(self):
        taking = self.scan and self.scan.second
        return Ours(True, "busy" if self.scan else self.obstacle, bool(taking), taking, self.ended)


MISHAPS = ["unseen", "lost", "no link", "disk full", "local stop", "Aborting", "Committed"]


def test_in_any_order_of_publications_a_scan_gets_one_true_file_or_a_report():
    for seed in range(1000):
        check_a_session(seed)


def check_a_session(seed):
    """A coordinator sets a scan's values and commits in any order, while anything else happens."""
    chance, manager, scans, shown_whole = random.Random(seed), Manager(), [], []
    odds = chance.choice([0.05, 0.3, 0.7])
    shown = {"state": "Ready", "start": T - 500, "number": 0, "source": "0"}

    def moment(now, seen=False, **changes):
        shown.update(changes)
        mishaps = {mishap for mishap in MISHAPS if not seen and chance.random() < odds}
        for state in sorted(
            mishaps & {"Aborting", "Committed"}
        ):  # as from a queue that has backed up
            manager.follower.heard(state)
        if "local stop" in mishaps and manager.scan and now > manager.scan.second:
            manager.end(now, locally=True)
        manager.obstacle = "no link" if "no link" in mishaps else ""
        manager.refusing = "disk full" in mishaps
        if "lost" in mishaps:
            manager.follower.lost()
        elif "unseen" not in mishaps:
            shown_scan = scan(shown["start"], shown["number"], 4, shown["source"])
            manager.follower.saw(shown["state"], shown_scan, now)
            if shown["state"] in ("Committed", "Running") and shown_scan in scans[-1:]:
                shown_whole.append(shown_scan.second)
        manager.act(now)

    moment(T - 9, seen=True)
    for number in range(1, 4):
        start = T + 10 * number
        scans.append(scan(start, number, 4, str(number)))
        changes = {"state": "Committed", "start": start, "number": number, "source": str(number)}
        moment(start - 2, state="Activating")
        for at, name in enumerate(chance.sample(list(changes), 4)):
            moment(start - 1 + at / 100, **{name: changes[name]})
        moment(start - 0.5)
        ends_at = chance.randint(1, 4)
        for at in range(ends_at):
            moment(start + at + 0.01, state="Running")
        moment(start + ends_at, state=chance.choice(["Stopping", "Aborting"]))
        moment(start + ends_at + 0.1, state="Ready")
        moment(start + 6, seen=True)

    assert manager.scan is None, seed
    counts = collections.Counter(file.second for file in manager.files)
    assert set(counts.values()) <= {1}, seed
    missed = " ".join(f"{report.scan} " for report in manager.said if isinstance(report, Missed))
    mislabelled = [report.taken for report in manager.said if isinstance(report, Mislabelled)]
    for file in manager.files:
        assert file in scans or file in mislabelled or file.second not in shown_whole, seed
    for each in scans:
        named = iso(each.start) in missed or f"scan {each.number} " in missed
        assert each.second in counts or named, seed
