"""How soon the daemon arms a scan of the coordinator's."""

import statistics
import time

from ccbmgr.base.times import from_iso, iso
from tests.bench.sites import scratch_site
from tests.support.followed import follow_scans, start_stand_in, tell_stand_in
from tests.support.site import next_second

SCANS = 20
BETWEEN_SCANS_S = 1  # several scans a second would measure the daemon's limit on floods


def next_status(events, state):
    while (status := events.receive(30).data)["state"] != state:
        pass
    return status


def delays_without_notice(site):
    """Seconds from Committed to armed, when the coordinator spends no time in Activating."""
    delays = []
    with site.client.subscribe("status") as events:
        events.receive(30)
        for turn in range(SCANS):
            time.sleep(BETWEEN_SCANS_S)
            tell_stand_in(site, f"scan lead=600 start={iso(next_second(60 + turn))}")
            committed_at = site.first_line(site.stand_in).split()[0]
            delays.append(
                from_iso(next_status(events, "Committed")["time"]) - from_iso(committed_at)
            )
            tell_stand_in(site, "abort")
            next_status(events, "Ready")
    return delays


def worst_delay(name, delays):
    worst = max(delays)
    figure = f"{worst:.3f} s (median {statistics.median(delays):.3f})"
    return name, figure, "0.1 s or less", worst <= 0.1


def measure_following():
    with scratch_site() as site:
        site.start(start_stand_in(site))
        # These are negative when the daemon arms while the coordinator is still Activating.
        usual = follow_scans(site, SCANS, lead_s=1)
        sudden = delays_without_notice(site)
    return [
        worst_delay(f"Committed to armed, worst of {SCANS}", usual),
        worst_delay("The same, with no time in Activating", sudden),
    ]
