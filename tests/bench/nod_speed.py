"""The time that `ccbmgr nod` takes for a project of 50 nods, each of 70 s at 5 ms."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.known_scans import real_nod, sky_scan
from tests.support.scans import START_S
from tests.support.site import CCBMGR

SCANS, TARGET_S = 50, 0.3


def measure_nods():
    with tempfile.TemporaryDirectory(prefix="ccbmgr-bench-") as folder:
        for number in range(1, SCANS + 1):
            plan = {"number": number, "start_s": START_S + 100 * number}
            sky_scan(Path(folder), source=real_nod(0.01), seed=number, plan=plan)
        began = time.perf_counter()
        printed = subprocess.check_output([*CCBMGR, "nod", "--json", Path(folder, "TEST")])
        each_s = (time.perf_counter() - began) / SCANS
    assert [len(nod["bands"]) for nod in json.loads(printed)] == [4] * SCANS
    name = f"ccbmgr nod, each of {SCANS} scans"
    return [(name, f"{each_s:.2f} s", f"under {TARGET_S} s", each_s < TARGET_S)]
