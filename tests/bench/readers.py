"""The memory and time that the file commands need for a scan of a million rows."""

import sys
import time

from tests.bench.sites import SCAN, full_site, whole
from tests.support.site import CCBMGR

ROWS = 10**6
# Linux starts a child's peak memory at its parent's, so the command needs a small parent.
PRINT_PEAK_KIB = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure_readers():
    results, measured = [], [sys.executable, "-c", PRINT_PEAK_KIB, *CCBMGR]
    with full_site(flat_out=True) as site:
        path = whole(site.scan(scanLength=ROWS / 1000, **SCAN))["path"]
        for command in ("inspect", "verify", "plot", "plot --noise"):
            began = time.perf_counter()
            peak_kib = int(site.first_line(site.spawn(*command.split(), path, program=measured)))
            used_mb, took_s = peak_kib * 1024 / 1e6, time.perf_counter() - began
            name, figure = f"ccbmgr {command}, a million rows", f"{used_mb:.0f} MB, {took_s:.1f} s"
            results.append((name, figure, "under 200 MB", used_mb < 200))
    return results
