"""The daemon at the hardware's own pace: how soon it answers, and whether it keeps up."""

import itertools
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil

from ccbmgr.base.times import from_iso
from tests.bench import baselines
from tests.bench.sites import SCAN, full_site, whole

INSTALLED_COMMAND = Path(sys.executable).with_name("ccbmgr")
CALLS = 1500
PAUSE_S = 0.0037  # between calls; it divides none of the daemon's periods
LONG_SCAN_S = 60
SHORT_SCANS, SHORT_SCAN_S = 10, 2


def timed(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def slowest_percent_ms(*calls):
    """The 99th percentile of each call's time. They take turns, so they meet the same host."""
    times = [[] for _ in calls]
    for _ in range(CALLS):
        for call, own in zip(calls, times, strict=True):
            time.sleep(PAUSE_S)
            own.append(timed(call))
    return [1000 * statistics.quantiles(own, n=100)[-1] for own in times]


def measure_replies():
    with full_site() as site, baselines.bare_echo() as echo:
        site.start_scan(scanLength=600, **SCAN)
        site.wait_rows(1000)
        began, stolen_s = time.monotonic(), psutil.cpu_times().steal
        reply_ms, echo_ms = slowest_percent_ms(site.client.get_status, echo)
        stolen = (psutil.cpu_times().steal - stolen_s) / (time.monotonic() - began)
        command = [INSTALLED_COMMAND, "status", "--url", site.url]
        runs = [timed(lambda: subprocess.check_output(command)) for _ in range(11)]
        scan = site.client.stop()["last_scan"]
        assert (scan["end"], scan["missing"]) == ("stopped", 0), scan
    print(
        f"During the calls, the hypervisor withheld {stolen / psutil.cpu_count():.0%} of the time"
    )
    own_ms, command_s = reply_ms - echo_ms, statistics.median(runs)
    return [
        (
            "get_status at 1 kHz, 99th percentile, less a bare echo's",
            f"{own_ms:.1f} ms ({reply_ms:.1f} less {echo_ms:.1f})",
            "4 ms or less",
            own_ms <= 4,
        ),
        ("ccbmgr status, whole process", f"{command_s:.2f} s", "0.3 s or less", command_s <= 0.3),
    ]


def measure_long_scan():
    with full_site() as site:
        scan = site.scan(scanLength=LONG_SCAN_S, **SCAN)
    kept, rows = f"{scan['rows']:,} rows, {scan['missing']} missing", 1000 * LONG_SCAN_S
    return [
        (f"{LONG_SCAN_S} s at 1 kHz in real time", kept, f"{rows:,} rows", scan["rows"] == rows)
    ]


def measure_dead_time():
    with full_site() as site:
        scans = [whole(site.scan(scanLength=SHORT_SCAN_S, **SCAN)) for _ in range(SHORT_SCANS)]
    starts = [from_iso(scan["start"]) for scan in scans]
    lost_s = max(later - earlier - SHORT_SCAN_S for earlier, later in itertools.pairwise(starts))
    name = f"Between {SHORT_SCANS} scans of {SHORT_SCAN_S} s by plain start()"
    return [(name, f"{lost_s:g} s", "1 s", lost_s <= 1)]
