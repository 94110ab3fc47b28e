"""Costs that must not grow: with the size of a project, or with the scans that came before."""

import contextlib
import ctypes
import gc
import stat
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from astropy.io import fits

from ccbmgr.archive import gbt, scan_log
from ccbmgr.base.times import iso
from ccbmgr.fits.header import Card
from ccbmgr.fits.table import Table
from tests.bench.cpu import cpu_seconds
from tests.bench.real_time import SHORT_SCAN_S
from tests.bench.sites import SCAN, scratch_site, whole
from tests.support.followed import FollowingRig
from tests.support.rig import Rig
from tests.support.scans import START_S
from tests.support.site import CCBMGR

PROJECT, FILES = "LARGE", 10_000
WARM_UP_SCANS, MEASURED_SCANS = 2, 7
MANY_SCANS, SETTLED_AFTER, READINGS, LEVEL_MB = 2000, 1000, 10, 0.5
EARLIER_SCANS, STATE_WINDOW_S = 20, 20


def fill_project(folder):
    """FILES earlier scans, each with only the header that the daemon reads, and their ScanLog."""
    (folder / "CCB26_40").mkdir(parents=True)
    rows = []
    for number in range(1, FILES + 1):
        start_s = START_S + 10 * number
        name = gbt.file_name(start_s)
        primary = gbt.primary_hdu("CCB", "1.2", True, [Card("SCAN", number)])
        (folder / "CCB26_40" / name).write_bytes(primary)
        entries = (f"./{PROJECT}/CCB26_40/{name}", f"./{PROJECT}/IF/{name}")
        entries += (scan_log.STARTING, scan_log.FINISHED)
        rows += [(iso(start_s), number, entry) for entry in entries]
    names = [column.name for column in scan_log.COLUMNS]
    values = dict(zip(names, zip(*rows, strict=True), strict=True))
    table = Table("ScanLog", scan_log.COLUMNS).whole(len(rows), values)
    primary = gbt.primary_hdu("ScanLog", "2.1", True, [gbt.project_card(PROJECT)])
    (folder / gbt.SCAN_LOG_NAME).write_bytes(primary + table)


def cost_of_short_scans(site):
    """The daemon's milliseconds of CPU from one scan's end to the next, and then its megabytes."""
    process, costs_ms = psutil.Process(site.daemon.pid), []
    site.client.set_param(projectId=PROJECT, scanNumber=FILES + 1, scanLength=SHORT_SCAN_S, **SCAN)
    with site.client.subscribe("status") as events:  # polling would add to the cost
        events.receive()
        for number in range(FILES + 1, FILES + 1 + WARM_UP_SCANS + MEASURED_SCANS):
            before_s = cpu_seconds(process)
            site.client.start()
            while (scan := events.receive(30).data["last_scan"] or {}).get("number") != number:
                pass
            assert "scan.number" not in whole(scan).get("troubles", {})
            costs_ms.append(1000 * (cpu_seconds(process) - before_s))
    memory_mb = process.memory_info().rss / 1e6

    # The daemon must really have looked at the earlier files.
    is_large = len(list(site.folder.glob("data/*/CCB26_40/*"))) > FILES
    repeat = site.scan(scanNumber=FILES // 2, selftest=False)
    assert ("scan.number" in repeat.get("troubles", {})) == is_large, repeat
    return statistics.median(costs_ms[WARM_UP_SCANS:]), memory_mb


def large_over_new(standalone, program=CCBMGR):
    """Two daemons take the same scans at the same time, and one has FILES earlier ones."""
    with contextlib.ExitStack() as stack:
        sites = large, _ = [stack.enter_context(scratch_site()) for _ in range(2)]
        fill_project(large.folder / "data" / PROJECT)
        toml = f"fits.standalone = {str(standalone).lower()}\n"
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda site: site.start(toml, all_ports=True, program=program), sites))
            (large_ms, large_mb), (new_ms, new_mb) = pool.map(cost_of_short_scans, sites)
        logged = fits.getheader(large.folder / "data" / PROJECT / gbt.SCAN_LOG_NAME, 1)["NAXIS2"]
        assert (logged > 4 * FILES) == standalone
    ratio, more_mb = large_ms / new_ms, large_mb - new_mb
    where = f"among {FILES:,} files{', standalone' * standalone}"
    return [
        (
            f"CPU for a short scan {where}, over a new project's",
            f"{ratio:.2f} ({large_ms:.0f} ms over {new_ms:.0f})",
            "1.2 or less",
            ratio <= 1.2,
        ),
        (f"Memory added {where}", f"{more_mb:.1f} MB", "2 MB or less", more_mb <= 2),
    ]


def measure_large_project():
    return large_over_new(standalone=False) + large_over_new(standalone=True)


def versions_in(folder):
    """What tells each write of a file in `folder` from the others, ending with the file's size."""
    found = set()
    for path in folder.glob("[!.]*"):  # not the drafts, which are counted under their final names
        with contextlib.suppress(FileNotFoundError):
            if stat.S_ISREG((now := path.stat()).st_mode):
                found.add((path.name, now.st_mtime_ns, now.st_size))
    return found


def measure_state_file():
    """Any file beside `state.json` is counted with it, so moving the bytes there gains nothing."""
    with scratch_site() as site, FollowingRig(site.folder).running() as rig:
        for _ in range(EARLIER_SCANS):  # the state lists them
            whole(rig.scan(selftest=False, scanLength=0.01))
        rig.client.set_param(**SCAN)
        rig.begin("scanLength=600")
        rig.wait_rows(2000)
        folder = site.folder / "data" / ".ccbmgr" / "CCB26_40"
        before, seen, began = versions_in(folder), set(), time.monotonic()
        assert "state.json" in {name for name, *_ in before}
        while time.monotonic() - began < STATE_WINDOW_S:
            seen |= versions_in(folder)
            time.sleep(0.01)
        assert rig.status()["state"] == "Running"
    rate = sum(size for *_, size in seen - before) / STATE_WINDOW_S / 1000
    name = "Written to state.json in a followed scan"
    return [(name, f"{rate:.1f} kB/s", "under 10 kB/s", rate < 10)]


class MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = tuple((name, ctypes.c_size_t) for name in NAMES.split())


def memory_in_use():
    """How many small objects Python holds, and the megabytes that come from malloc.

    The resident size will not do. It can fall by megabytes as free pages are given back, which
    hides a leak of a kilobyte for each scan.
    """
    gc.collect()
    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = MallocInfo
    info = mallinfo2()
    return sys.getallocatedblocks(), (info.uordblks + info.hblkhd) / 1e6


def memory_is_level():
    """The daemon, the simulator and the client share this process, so that the clock can skip."""

    def lowest_after(scans):
        """A leak raises the lowest reading. The others may include a file that is being saved."""
        readings = []
        for left in reversed(range(scans)):
            whole(rig.scan(selftest=False, scanLength=0.01))
            if left < READINGS:
                readings.append(memory_in_use())
        return map(min, zip(*readings, strict=True))

    with scratch_site() as site, Rig(site.folder, "fits.standalone = true") as rig:
        early_objects, early_mb = lowest_after(SETTLED_AFTER)
        late_objects, late_mb = lowest_after(MANY_SCANS - SETTLED_AFTER)
    objects_per_scan = (late_objects - early_objects) / (MANY_SCANS - SETTLED_AFTER)
    print(f"{MANY_SCANS} scans of one project. After the first {SETTLED_AFTER}:")
    print(
        f"  {objects_per_scan:+.2f} objects for each scan, and {late_mb - early_mb:+.2f} MB in all"
    )
    return objects_per_scan < 1 and late_mb <= early_mb + LEVEL_MB
