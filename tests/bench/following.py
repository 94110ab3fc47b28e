"""How soon a scan of the coordinator's is armed."""

import statistics
import tempfile
from pathlib import Path

from tests.support.followed import follow_scans, start_stand_in
from tests.support.site import Site

SCANS = 20


def measure_following():
    with tempfile.TemporaryDirectory(prefix="ccbmgr-bench-") as folder, Site(Path(folder)) as site:
        site.start(start_stand_in(site))
        delays = follow_scans(site, SCANS, lead_s=1)
    worst = max(delays)
    figure = f"{worst:.3f} s (median {statistics.median(delays):.3f})"
    return [(f"Committed to armed, worst of {SCANS}", figure, "0.1 s or less", worst <= 0.1)]
