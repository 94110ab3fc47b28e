"""The daemon's CPU at 1 kHz, side by side with release 1.2.

A host's speed drifts from minute to minute. So both daemons run at the same time, each with a
simulator of its own, and are measured over the same seconds.
"""

import contextlib
import ctypes
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from tests.bench.sites import SCAN, full_site
from tests.support.site import CCBMGR
from tests.support.tools import REPO

RELEASE_1_2 = "5fb7c65"
SETTLE_S = 2  # for the first cal cycles and the first commits, which are not the steady cost
WINDOW_S = 5
READY_WINDOWS, SCAN_WINDOWS = 3, 4


@contextlib.contextmanager
def release_1_2():
    """The command that runs release 1.2, exported from this repository's history."""
    with tempfile.TemporaryDirectory(prefix="ccbmgr-1.2-") as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE_1_2], cwd=REPO)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        program = ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "ccbmgr"]
        shipped = subprocess.check_output([*program, "shipped"], text=True)
        assert shipped.startswith(folder), f"the export was not imported, but {shipped}"
        yield program


def cpu_seconds(process):
    """The CPU time of all threads and children, in nanosecond steps. /proc counts only in 10 ms."""
    total_s = 0.0
    for each in (process, *process.children(recursive=True)):
        clock = ctypes.c_int()
        assert ctypes.CDLL(None).clock_getcpuclockid(each.pid, ctypes.byref(clock)) == 0
        total_s += time.clock_gettime(clock.value)
    return total_s


def percent_of_a_core(sites, windows):
    """For each site, its daemon's CPU in each of several windows of time."""
    time.sleep(SETTLE_S)
    figures = [[] for _ in sites]
    for _ in range(windows):
        began, before = time.monotonic(), [cpu_seconds(site.process) for site in sites]
        time.sleep(WINDOW_S)
        for site, used_s, own in zip(sites, before, figures, strict=True):
            own.append(100 * (cpu_seconds(site.process) - used_s) / (time.monotonic() - began))
    return figures


def measure_cpu():
    with release_1_2() as old, contextlib.ExitStack() as stack:
        with ThreadPoolExecutor() as pool:
            starting = (full_site(program=program) for program in (CCBMGR, old))
            sites = list(pool.map(stack.enter_context, starting))
        for site in sites:
            site.client.set_param(**SCAN)
            site.client.prepare()
        ready, old_ready = map(statistics.mean, percent_of_a_core(sites, READY_WINDOWS))

        for site in sites:
            site.client.start(None, {"scanLength": 600})
        for site in sites:
            site.wait_rows(1)
        windows, old_windows = percent_of_a_core(sites, SCAN_WINDOWS)
        for site in sites:
            scan = site.client.stop()["last_scan"]
            assert (scan["end"], scan["missing"]) == ("stopped", 0), scan

    scanning, old_scanning = statistics.mean(windows), statistics.mean(old_windows)
    ratio = scanning / old_scanning
    ratios = [new / old for new, old in zip(windows, old_windows, strict=True)]
    return [
        (
            "CPU at 1 kHz",
            f"{scanning:.2f}% (1.2: {old_scanning:.2f}%)",
            "5% or less",
            scanning <= 5,
        ),
        (
            "CPU at 1 kHz, over release 1.2's",
            f"{ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
            "1.15 or less",
            ratio <= 1.15,
        ),
        ("CPU in Ready", f"{ready:.2f}% (1.2: {old_ready:.2f}%)", "1.5% or less", ready <= 1.5),
    ]
