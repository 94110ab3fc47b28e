"""`make soak`: many scans, many kills, a long stall, and the campaigns of checks and nods.

It exits 1 if anything is wrong. The parts run at the same time. To run only some:

    python -m tests.bench.soak scans stall
"""

import collections
import itertools
import json
import os
import random
import re
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from ccbmgr.verify.checker import verify_file
from tests.bench import campaign, growth, nods
from tests.bench.parts import chosen_parts, run_together
from tests.bench.sites import full_site, scratch_site
from tests.support.killing import Round
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan
from tests.support.tools import REPO, fitsverify, wait_until

SCANS, STALL_S = 300, 30
KILLS, SITES, COSTED_KILLS = 1000, 5, 20  # the sites run side by side
# Over these scans, numpy's cache of small buffers is still filling, and Python's table of interned
# strings may double once. Together they add up to this much.
CACHES_MB = 3
ENDINGS = ["complete"] * 3 + ["stop", "abort", "called off", "gap", "reboot"]
SWITCHES = ["None", "A", "B", "Both"]


def mixed_scan(site, chance):
    ending = chance.choice(ENDINGS)
    if fault := {"gap": "cut=0.1@3", "reboot": "reboot=0.1@3"}.get(ending):
        site.tell_sim(fault)
    site.start_scan(
        projectId=f"SOAK{chance.randrange(5)}",
        swtype=chance.choice(["bsw", "bswCcbAonly", "bswCcbBonly", "none"]),
        closed_switches=chance.choice(SWITCHES),
        tint=chance.choice([0.001, 0.005, 0.02]),
        ports=chance.sample(range(1, 17), chance.randint(1, 16)),
        selftest=chance.random() < 0.3,
        XL_on_integs=chance.randrange(4),
        YR_on_integs=chance.randrange(4),
        scanLength=0.4 if ending in ("complete", "gap") else 60,
    )
    if ending in ("stop", "abort"):
        site.wait_rows(1)
    if ending in ("stop", "abort", "called off"):
        site.client.call("stop" if ending == "stop" else "abort")
    scan = site.client.wait_for_scan(60)
    site.wait_state("Ready")
    assert bool(scan["missing"]) <= (ending in ("gap", "reboot")), scan
    return scan


def missed_events(subscriber):
    """Whether there is a hole in what has been waiting for it."""
    numbers = (json.loads(subscriber.recv_multipart()[1])["seq"] for _ in range(6000))
    return any(later > earlier + 1 for earlier, later in itertools.pairwise(numbers))


def scans():
    chance, records, samples = random.Random(0), [], []
    # With a short lead, and the files checked afterwards, a scan can start on most seconds.
    with full_site(toml="server.start_lead = 0.1\n") as site:
        for _ in range(SCANS):
            records.append(mixed_scan(site, chance))
            process = site.process
            samples.append(
                (process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())
            )
        assert "Traceback" not in site.log.read_text()
        assert missed_events(site.stalled), "the subscriber's queue was never full"
        for scan in records:
            if scan["path"]:
                fitsverify(scan["path"])
                assert verify_file(Path(scan["path"])).ok, scan
    ends = collections.Counter(scan["end"] for scan in records)
    print(f"{SCANS} scans: {dict(ends)}")
    # The first third are the warm-up, in which the caches and the list of scans fill.
    warm, tenth = SCANS // 3, SCANS // 10
    # A leak raises the lowest reading. The others may include a file that is being saved.
    early, late = (
        [min(column) for column in zip(*part, strict=True)]
        for part in (samples[warm : warm + tenth], samples[-tenth:])
    )
    for name, before, after in zip(("MB", "threads", "open files"), early, late, strict=True):
        print(f"  {name}: {before:.4g} after {warm} scans, {after:.4g} at the end")
    return late[0] <= early[0] + CACHES_MB and late[1] <= early[1] and late[2] <= early[2]


def kill_in_one_site(first_seed):
    """Returns each scan's end, and the moment of each kill, and the files verified."""
    ends, moments, seed = [], [], first_seed
    # Forked, since a kill while Python is still importing could not touch a file anyway.
    with scratch_site(as_shipped=False) as site:
        site.start("fits.standalone = true", all_ports=True)
        while (left := KILLS // SITES - len(moments)) > 0:
            kills = min(left, random.Random(seed).choice([1, 2, 3, 3, 4]))
            try:
                done = Round(site, seed, kills, length_s=0.6 + 1.2 * (kills - 1) + seed % 2)
            except Exception:  # said at once, since the other sites run on for minutes
                print(
                    f"Seed {seed}: {traceback.format_exc()}{site.log.read_text()[-3000:]}",
                    flush=True,
                )
                raise
            resumed = "scan.resumed" in done.record.get("troubles", {})
            ends.append(done.record["end"] + " after resuming" * resumed)
            moments += done.moments
            seed += 1
        site.daemon.terminate()
        site.daemon.wait()
        assert "Traceback" not in site.log.read_text()
        files = list(site.folder.rglob("*.fits"))
        for path in files:
            fitsverify(path, warnings=int(path.name == "ScanLog.fits"))
            assert verify_file(path, in_project=True).ok, path
        assert not list(site.folder.glob("data/.ccbmgr/*/open/[0-9a-f]*"))
        assert len(list(site.folder.glob("data/JUNK/IF/*"))) == len(
            list(site.folder.glob("data/JUNK/CCB26_40/*"))
        )
    return ends, moments, files


def kills():
    with ProcessPoolExecutor(SITES) as pool:
        results = list(pool.map(kill_in_one_site, range(0, SITES * KILLS, KILLS)))
    ends, moments, files = (list(itertools.chain(*part)) for part in zip(*results, strict=True))
    print(f"{len(moments)} kills: {dict(collections.Counter(moments))}")
    print(f"  in {len(ends)} scans: {dict(collections.Counter(ends))}; {len(files)} files verified")
    return len(moments) == KILLS


def cost():
    """What a kill costs a scan, when the daemon comes back after the unit's own delay."""
    unit = (REPO / "systemd" / "ccbmgr@.service").read_text()
    delay_s, chance, costs = float(re.search(r"RestartSec=(.*)", unit)[1]), random.Random(0), []
    with scratch_site() as site:
        site.start("fits.standalone = true", all_ports=True)
        for _ in range(COSTED_KILLS):
            site.start_scan(tint=0.001, scanLength=600)
            site.wait_rows(chance.randrange(1, 600))
            time.sleep(chance.uniform(0, 0.2))
            site.kill_daemon()
            time.sleep(delay_s)
            site.start_daemon("Running")
            wait_until(lambda: site.client.get_status()["scan"]["missing"])
            scan = site.client.stop()["last_scan"]
            assert check_pattern_scan(scan)[-1] + 1 == scan["rows"] + scan["missing"]
            costs.append(scan["missing"] / 1000)
    print(f"{COSTED_KILLS} kills with a restart delay of {delay_s:g} s")
    print(f"  each cost from {min(costs):.2f} to {max(costs):.2f} s of its scan")
    return max(costs) <= 4


def stall():
    """In real time, with every sync of the daemon blocked."""
    with scratch_site() as site, Rig(site.folder) as rig, pytest.MonkeyPatch.context() as patch:
        rig.start(tint=0.001, scanLength=STALL_S + 3)
        rig.wait_rows(1)
        until, replies = time.monotonic() + STALL_S, []
        for name in ("fsync", "fdatasync"):
            real = getattr(os, name)
            patch.setattr(
                os,
                name,
                lambda fd, real=real: time.sleep(max(0, until - time.monotonic())) or real(fd),
            )
        while (began := time.monotonic()) < until:
            buffered = rig.status()["counters"]["buffered"]
            replies.append(time.monotonic() - began)
            time.sleep(0.01)
        wait_until(lambda: rig.status()["counters"]["buffered"] < 1000)
        caught_up_s = time.monotonic() - until
        scan = rig.finish()
        rows = len(check_pattern_scan(scan))
    print(f"A stall of {STALL_S} s at 1 kHz: {buffered} buffered, {scan['missing']} missing")
    print(f"  slowest reply {1000 * max(replies):.0f} ms; caught up in {caught_up_s:.2f} s")
    return rows == scan["expected"]


# Each returns whether all was well.
PARTS = {part.__name__: part for part in (scans, kills, cost, stall)}
PARTS |= {"memory": growth.memory_is_level, "campaign": campaign.run, "nods": nods.run}
# These keep the cores busy, and give way to the parts that measure a time.
NICENESS = {"kills": 19, "memory": 19, "campaign": 19, "nods": 19}

if __name__ == "__main__":
    chosen = {name: PARTS[name] for name in chosen_parts(__doc__, PARTS)}
    failed = [name for name, clean in run_together(chosen, NICENESS).items() if not clean]
    print(f"FAILED: {', '.join(failed)}" if failed else "The soak is clean.")
    sys.exit(bool(failed))
