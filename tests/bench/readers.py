"""The memory and time that the file commands need for a scan of a million rows."""

import statistics
import subprocess
import sys

from tests.bench.cpu import release_1_2
from tests.bench.sites import SCAN, full_site, whole
from tests.support.site import CCBMGR

ROWS = 10**6
TARGET_MB, TARGET_SHARE = 200, 0.5
TURNS = 3
# Linux starts a child's peak memory at its parent's, so the command needs a small parent.
PRINT_USAGE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss * 1024 / 1e6, used.ru_utime + used.ru_stime)
"""


def megabytes_and_cpu_s(command, folder):
    measured = [sys.executable, "-c", PRINT_USAGE, *command]
    printed = subprocess.run(measured, cwd=folder, check=True, capture_output=True).stdout
    return tuple(map(float, printed.split()))


def measure_command(name, arguments, folder, old_program=None):
    """A row for its memory and, given release 1.2's program, one for its time beside that."""
    used_mb, used_s = megabytes_and_cpu_s([*CCBMGR, *arguments], folder)
    figure = f"{used_mb:.0f} MB, {used_s:.1f} s of CPU"
    rows = [(name, figure, f"under {TARGET_MB} MB", used_mb < TARGET_MB)]
    if old_program:
        turns = [
            [megabytes_and_cpu_s([*each, *arguments], folder)[1] for each in (old_program, CCBMGR)]
            for _ in range(TURNS)
        ]
        old_s, new_s = map(statistics.median, zip(*turns, strict=True))
        figure = f"{new_s / old_s:.2f} ({new_s:.1f} s against {old_s:.1f} s)"
        met = new_s <= TARGET_SHARE * old_s
        rows.append((f"{name}, CPU over 1.2's", figure, f"{TARGET_SHARE} or less", met))
    return rows


def measure_readers():
    results = []
    with full_site(flat_out=True) as site, release_1_2() as old:
        path = whole(site.scan(scanLength=ROWS / 1000, **SCAN))["path"]
        commands = {"inspect": old, "verify": None, "plot": None, "plot --noise": old}
        for command, compared_with in commands.items():
            name, arguments = f"ccbmgr {command}, a million rows", [*command.split(), path]
            results += measure_command(name, arguments, site.folder, compared_with)
        export = ["export", path, "--cal-file", "cal.fits", "--overwrite", "-o", "out.csv"]
        name = "ccbmgr export, a million rows with no trouble, CSV"
        results += measure_command(name, export, site.folder, old)
    return results
