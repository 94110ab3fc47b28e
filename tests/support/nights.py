"""Seeded random nights on the real daemon. Its files and report are compared with what happened.

1. While the coordinator runs a scan for us, we are recording it or trying to.
2. For every scan that ran, the time that rows cover and the time lost add up to the time wanted.
3. Rows from more than 0.5 s after a scan's end are never clean.
4. The cause that is given for a loss is one that really held at the time.
5. The report lists no scan that did not run, and its counts agree with the counters and the files.
6. If a scan for which the CCB was selected is not being recorded, the status is not clear.

To run more nights than the tests do:  python -m tests.support.nights FIRST_SEED COUNT
"""

import contextlib
import dataclasses
import logging
import math
import random
import sys
import tempfile
import traceback
from pathlib import Path

from ccbmgr.base.errors import CcbError
from ccbmgr.base.times import from_iso
from ccbmgr.catalogue import short_name
from tests.support.virtual_site import CLEARED, SELECTED, T, VirtualSite, scan_values, start_time

STEP_S = 0.25
MISHAPS = ("silent", "down", "stall", "no link", "reboot", "disk full", "writes fail", "standby")
BLIND = ("silent", "down", "stall")  # in these, the daemon cannot see the coordinator
REJOIN_S = 8  # the longest back-off, and then the time to arm
OVERRUN_S = 10
# Each cause that the report can give, and the mishaps that can truly be behind it
CAUSES = {
    "there was no contact with the coordinator": ["silent"],
    "the manager was not running": ["down", "killed in a stall"],
    "the manager was stalled": ["stall"],
    "there was no link": ["no link", "reboot"],
    "MB free": ["disk full"],
    "cannot write": ["writes fail"],
    "put the manager in Standby": ["standby"],
    "it may have rebooted": ["reboot", "no link"],
    "the link to the CCB server was": ["no link", "reboot"],
    "link to the CCB server at": ["no link", "reboot"],
    "sent no integration of this scan": ["no link", "reboot"],
    "none of its integrations arrived": ["no link", "reboot"],
    "had not started the scan": ["no link", "reboot"],
    "cut short: the manager": ["down"],
    short_name("link"): ["no link", "reboot"],
    short_name("scan.gaps"): ["no link", "reboot"],
    short_name("scan.resumed"): ["down"],
    short_name("ygor.unconfirmed"): [*BLIND, "unpublished", "long row"],
    short_name("ygor.mislabelled"): BLIND,
    short_name("scan.number"): BLIND,
    short_name("server.clock"): ["clock step"],
    "its startTime is cleared": ["staged"],
    "it ran for longer than was announced": ["overrun"],
    "it ended in the middle of an integration": ["long row"],
    "it ended before any integration arrived": ["long row", *MISHAPS],
    "the CCB was busy with scan": [*MISHAPS, "long row"],  # the last scan's file was still open
    short_name("ygor.late"): [*MISHAPS, "long row"],
}


@dataclasses.dataclass
class TrueScan:
    number: int
    start: int
    announced_s: int
    end: float  # of its data; the coordinator may show Running for a few seconds more
    over: float = 0.0  # when it left Running
    staged_at: float = math.inf  # from then on, startTime did not show this scan's

    @property
    def overran(self):
        return self.end > self.start + self.announced_s

    def is_overdue(self, time):
        """Whether it is past its announced end, and too soon to tell that it overruns."""
        return 0 <= time - (self.start + self.announced_s) + 1 < OVERRUN_S + 5


class Night:
    """Three scans, and the mishaps that befall them."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.tint = chance.choice([0.25] * 7 + [1, 2.5, 10])
        self.events, self.scans, self.mishaps, self.false_starts = [], [], [], []
        self._in_standby = False
        self.unwarned = []  # when a scan was not being recorded, and the status was clear
        now = T
        for number in range(1, 4):
            now = self._add_scan(number, now)
        for _ in range(count := chance.choice([0, 1, 1, 2, 2, 4])):
            begins = self._moment(T - 1, now)
            length_s = chance.choice([0.75, 1.25, 2, 5, 9, 25])
            self.mishaps.append((chance.choice([*MISHAPS, "down"]), begins, begins + length_s))
        scan = chance.choice(self.scans)
        if count == 0 and self.tint < 1 and not scan.overran:  # a part is armed by the host's clock
            self.mishaps.append(("clock step", scan.start + 1, scan.over + 0.5))
        for kind, begins, ends in list(self.mishaps):
            if kind == "stall" and self.suffers(["down"], begins, ends):  # it leaves no record
                self.mishaps.append(("killed in a stall", begins, ends))
        self.step_s = chance.choice([-4, 3600])
        self.over = max(now + 15, *(ends + 15 for *_, ends in self.mishaps), 0)
        if self.tint > 0.5:
            self.mishaps.append(("long row", T - 10, self.over))

    def _moment(self, low, high):
        return self.chance.randrange(int(low / STEP_S), int(high / STEP_S)) * STEP_S

    def _add_scan(self, number, now):
        chance = self.chance

        def at(time, **values):
            published = chance.random() > 0.1
            self.events.append((time, {"published": published, **values}))
            self.mishaps += [] if published else [("unpublished", time, time)]

        start, length_s = math.ceil(now) + 4, chance.choice([3, 8, 16])
        if chance.random() < 0.2:  # an activation is called off, before or after its start
            self.false_starts.append(start)
            at(start - 3, state="Activating")
            at(start - 2.75, **scan_values(number, start, length_s, "called off"))
            at(start + chance.choice([-1, 0.5]), state="Ready", startTime=CLEARED)
            start += 5
        kind = chance.choice(["whole"] * 3 + ["lingers"] * 2 + ["early"] * 4 + ["overrun"])
        scan = TrueScan(number, start, length_s, start + length_s)
        if kind == "early":
            scan.end = self._moment(start + 2, scan.end)
        if kind == "overrun":
            self.mishaps.append(("overrun", scan.end, scan.end + OVERRUN_S + 12))
            scan.end += OVERRUN_S + 12
        scan.over = scan.end + (chance.choice([2, 6]) if kind == "lingers" else 0)
        self.scans.append(scan)

        at(start - 3, state="Activating")
        at(start - 2.75, **scan_values(number, start, length_s, "not yet"))
        at(start - chance.choice([2.75, 1.5]), source=f"source {number}")
        at(start - chance.choice([1, 0.25]), state="Committed")
        at(start, state="Running")
        if chance.random() < 0.3:
            scan.staged_at = self._moment(start + 1.25, scan.end)
            at(scan.staged_at, startTime=chance.choice([CLEARED, start_time(scan.over + 3600)]))
            self.mishaps.append(("staged", scan.staged_at, scan.over))
        ending = chance.choice(["Stopping", "Aborting"]) if kind == "early" else "Stopping"
        at(scan.over, state=ending)
        cleared = {"startTime": CLEARED} if chance.random() < 0.5 else {}
        at(scan.over + 0.25, state=chance.choice(["Ready"] * 4 + ["Standby"]), **cleared)
        return scan.over + 2

    def suffers(self, kinds, first, last):
        return any(k in kinds and a <= last and first <= b for k, a, b in self.mishaps)

    def _holds(self, kind, time):
        return any(k == kind and a <= time < b for k, a, b in self.mishaps)

    def play(self, site):
        events = sorted(self.events, key=lambda event: event[0])
        for step in range(round((self.over - (T - 3)) / STEP_S)):
            now = T - 3 + step * STEP_S
            self._apply_mishaps(site, now)
            while events and events[0][0] <= now:
                site.set(**events.pop(0)[1])
            self._look_at_status(site, now)
            site.run_to(now + STEP_S)

    def _apply_mishaps(self, site, now):
        site.silent, site.disk_full = self._holds("silent", now), self._holds("disk full", now)
        site.writes_fail = self._holds("writes fail", now)
        if self._in_standby:  # it lasts until the daemon is there to be told `on`, and that works
            self.mishaps.append(("standby", now - STEP_S, now))
        site.clock_error = self.step_s if self._holds("clock step", now) else 0
        for kind, begins, ends in self.mishaps:
            if begins == now and kind in ("no link", "reboot"):
                (site.server.cut if kind == "no link" else site.server.reboot)(ends - begins)
        if self._holds("down", now):
            site.kill()
            return
        if not site.manager:
            site.restart()
        site.stalled = self._holds("stall", now)
        in_standby, idle = site.manager.requests.kept_out, not site.manager.run
        if not site.stalled and idle and bool(in_standby) != self._holds("standby", now):
            with contextlib.suppress(CcbError):  # the operator tries again
                site.call("on" if in_standby else "standby")
        self._in_standby = bool(site.manager.requests.kept_out)

    def _look_at_status(self, site, now):
        scan = next((each for each in self.scans if each.start + 1.5 <= now < each.end - 1), None)
        # It takes a timeout to notice a silence, and a moment to wake from a stall or a kill.
        fell_silent = any(k == "silent" and now - 5 <= a <= now for k, a, _ in self.mishaps)
        waking_s = 5 if self.suffers(["silent"], now - 0.5, now) else 0.5
        unaware = fell_silent or self.suffers(["down", "stall"], now - waking_s, now)
        if scan and not unaware and not site.manager.run:
            last_row_would_not_fit = scan.is_overdue(now + self.tint)
            warned = [name for name in site.standing() if not name.startswith("setup.")]
            if not (warned or scan.is_overdue(now) or last_row_would_not_fit):
                self.unwarned.append(now - T)


def check_night(seed):
    night = Night(seed)
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        VirtualSite(Path(folder), T - 3, tint=night.tint) as site,
    ):
        site.set(**SELECTED)
        night.play(site)
        assert site.manager.run is None
        if any(kind == "writes fail" for kind, *_ in night.mishaps):
            site.restart()  # which seals the files that could not be sealed
            site.run(1)
        files, report = site.files, site.report()
        for scan in night.scans:
            own = [file for start, file in files.items() if scan.start <= start <= scan.over]
            entry = _entry_of(night, scan, report)
            _check_we_recorded(night, scan, own)
            _check_rows_after_the_end(scan, own)
            if entry:
                _check_the_sum(night, scan, own, entry)
                _check_causes(night, scan, entry)
        _check_the_list(night, files, report, site.counts())
        assert night.unwarned == [], "rule 6"


def _entry_of(night, scan, report):
    same = [entry for entry in report["scans"] if entry["number"] == scan.number]
    timed = [entry for entry in same if entry["start"] and from_iso(entry["start"]) == scan.start]
    # A scan that reuses the number of one that was called off unseen is taken for that one.
    if same:
        return (timed or same)[0]
    warned = any("may have been missed" in warning for warning in report["warnings"])
    assert warned, f"rule 2: scan {scan.number} is not listed"
    assert night.suffers(BLIND, scan.start, scan.start), f"rule 2: {scan.number} is not listed"
    return None


def _check_we_recorded(night, scan, files):
    """Once nothing has been wrong for a while, a scan that can be identified is being recorded."""
    if night.suffers(BLIND, scan.start - 4, scan.over) and scan.staged_at < scan.over:
        return
    for time in range(scan.start, math.floor(scan.end - night.tint)):
        settled = not night.suffers(MISHAPS, time - REJOIN_S, time + night.tint + 1)
        if settled and not (scan.is_overdue(time) or scan.is_overdue(time + night.tint)):
            covered = any(file.first_row <= time + 1e-3 < file.reached for file in files)
            assert covered, f"rule 1: scan {scan.number} at {time - scan.start} s"
    for file in files:
        if (file.record.number, file.record.source) != (scan.number, f"source {scan.number}"):
            assert {"ygor.mislabelled", "ygor.unconfirmed"} & set(file.troubles), "wrong labels"
    only_restarts = not night.suffers(set(MISHAPS) - {"down"}, scan.start - 14, scan.over)
    if only_restarts and not scan.overran and night.tint < 1:
        assert len(files) <= 1, "a restart must leave only a gap"


def _check_the_sum(night, scan, files, entry):
    if entry["wanted_s"] is None or from_iso(entry["start"]) != scan.start:
        assert night.suffers(BLIND, scan.start - 9, scan.start + 1), "rule 2"
        assert (files, entry["outcome"]) == ([], "missed") or entry["repeat"], "rule 2"
        return
    until = scan.start + entry["wanted_s"]
    covered_s = sum(max(0, min(file.reached, until) - file.first_row) for file in files)
    # Only the number of missing rows is known here, and they may lie after the time wanted.
    missing_s = sum(file.record.missing * night.tint for file in files)
    leeway_s = missing_s if any(file.reached > until + 1e-3 for file in files) else 0
    error_s = entry["wanted_s"] - (covered_s - missing_s) - entry["lost_s"]
    assert -0.01 <= error_s <= leeway_s + 0.01, f"rule 2: scan {scan.number}"
    # After a restart it takes a row, or the time that a scan waits for one, to see an overrun.
    unsure_s = 12 if scan.overran else 1.5
    if not night.suffers(BLIND, scan.end - unsure_s, scan.over + 1):
        unpublished = night.suffers(["unpublished"], scan.end, scan.over)
        assert abs(until - scan.end) <= (1.6 if unpublished else 0.7), f"rule 2: {scan.number}"
    elif not scan.overran:
        assert scan.end - 0.7 <= until <= scan.start + scan.announced_s + 0.5, "rule 2"
    if entry["lost_s"] > 0.02 * entry["wanted_s"]:
        assert entry["repeat"], "rule 2"


def _check_rows_after_the_end(scan, files):
    for file in files:
        assert min(file.reached, file.doubt_from) <= scan.end + 0.501, f"rule 3: {scan.number}"


def _check_causes(night, scan, entry):
    cause = entry["cause"].replace("; make room", "").replace("; it may", ", it may")
    for words in filter(None, cause.split("; ")):
        if words.startswith(("`ccbmgr recover", "the server never confirmed")):
            continue
        kinds = {kind for phrase, kinds in CAUSES.items() if phrase in words for kind in kinds}
        # A kill is dated by the heartbeat before it, and an unseen end is taken to be as announced.
        until = max(scan.over, scan.start + scan.announced_s) + 5
        if night.suffers(BLIND, scan.over, scan.over):
            until = night.over  # its file may stay open until the coordinator is seen again
        since = scan.start - (REJOIN_S if entry["start"] else 60)
        for kind, begins, ends in night.mishaps:  # a stall prolongs what was wrong during it
            since = min(since, begins) if kind == "stall" and ends >= since else since
        assert night.suffers(kinds, since, until), f"rule 4: scan {scan.number}: {words}"


def _check_the_list(night, files, report, counted):
    true_starts = [scan.start for scan in night.scans]
    for entry in report["scans"]:
        if entry["start"] and (start := from_iso(entry["start"])) not in true_starts:
            # If we could not see an activation being called off, its entry says so.
            assert start in night.false_starts, "rule 5"
            assert night.suffers(BLIND, start - 3, start + 2), "rule 5"
            taken_for_the_next = night.scans[entry["number"] - 1].staged_at < math.inf
            assert taken_for_the_next or "not seen running" in entry["marks"], "rule 5"
        assert entry["number"] in (1, 2, 3), "rule 5"
    for start, file in files.items():
        # One that has the sky of the next scan, which reused the number, was taken for that scan.
        next_start = night.scans[file.record.number - 1].start
        if start in night.false_starts and file.first_row < next_start:
            assert file.doubt_from <= file.first_row, "rule 3"
    entries = [*report["scans"], *report["called_off"]]
    listed = sorted(path for entry in entries for path in entry["parts"])
    with_rows = [file for file in files.values() if file.record.rows]
    assert listed == [str(file.path) for file in with_rows], "rule 5"
    for key in ("rows", "missing"):
        total = sum(entry[key] for entry in entries if entry["parts"])
        assert total == sum(getattr(file.record, key) for file in with_rows), f"rule 5: {key}"
    surplus = {outcome: count - report["summary"][outcome] for outcome, count in counted.items()}
    # A counter cannot go down when a scan that seemed missed turns out to be a later one.
    unseen_false_starts = sum(night.suffers(BLIND, at - 3, at + 2) for at in night.false_starts)
    # An activation that first shows the last scan's number with a staged start is such a one too.
    staged = [scan for scan in night.scans if scan.staged_at < math.inf]
    unseen_false_starts += sum(night.suffers(BLIND, s.over + 2, s.over + 9) for s in staged)
    # Nor does it have a scan that was over, with its file still open, when the daemon was killed.
    kills = [begins for kind, begins, _ in night.mishaps if kind == "down"]
    still_open = sum(0 <= at - scan.over <= 15 for at in kills for scan in night.scans)
    assert surplus["missed"] <= unseen_false_starts, "rule 5: counts"
    assert max(surplus["clean"], surplus["troubled"]) <= 0, "rule 5: counts"
    assert sum(min(0, count) for count in surplus.values()) >= -still_open, "rule 5: counts"


def main(first, count):
    logging.disable(logging.CRITICAL)
    failures = 0
    for seed in range(first, first + count):
        try:
            check_night(seed)
        except Exception as error:
            failures += 1
            line = traceback.extract_tb(error.__traceback__)[-1].lineno
            print(f"seed {seed}: line {line}: {error!r} {error.__cause__ or ''}", flush=True)
    print(f"{count - failures} of {count} nights kept every rule")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
