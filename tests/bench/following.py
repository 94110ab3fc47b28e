"""How soon a scan of the coordinator's is armed."""

import statistics

from tests.bench.sites import scratch_site
from tests.support.followed import follow_scans, start_stand_in

SCANS = 20


def measure_following():
    with scratch_site() as site:
        site.start(start_stand_in(site))
        delays = follow_scans(site, SCANS, lead_s=1)
    worst = max(delays)
    figure = f"{worst:.3f} s (median {statistics.median(delays):.3f})"
    return [(f"Committed to armed, worst of {SCANS}", figure, "0.1 s or less", worst <= 0.1)]
