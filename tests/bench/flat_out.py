"""How fast the daemon can write when the server sends without pause, and the memory it needs."""

import os
import statistics
from pathlib import Path

from ccbmgr.base.times import from_iso
from tests.bench import baselines
from tests.bench.sites import SCAN, full_site, scratch_site, whole

MILLION = 10**6
ROWS_ONE_AT_A_TIME = 30_000
RUNS = 5


def peak_mb(site):
    status = Path(f"/proc/{site.daemon.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def flat_out(site, rows):
    """Rows per second from the start's second to Ready, and seconds from Stopping to Ready."""
    with site.client.subscribe("status") as events:
        events.receive()
        start_s = from_iso(site.start_scan(scanLength=rows / 1000, **SCAN)["start"])
        entered = {}
        while "Stopping" not in entered or "Ready" not in entered:
            status = events.receive().data
            if status["state"] != "Ready" or "Stopping" in entered:
                entered.setdefault(status["state"], from_iso(status["time"]))
    os.unlink(whole(status["last_scan"])["path"])
    return rows / (entered["Ready"] - start_s), entered["Ready"] - entered["Stopping"]


def simple_programs():
    """Rows per second from the simulator alone, and for a program that writes a row at a time."""
    with scratch_site(flat_out=True) as site:
        site.start_sim("--speed", "max")
        source = baselines.source_rate(site.server_ports, MILLION)
    with scratch_site(flat_out=True) as site:
        site.start_sim("--speed", "max")
        path = site.folder / "row.fits"
        return source, baselines.row_at_a_time_rate(site.server_ports, path, ROWS_ONE_AT_A_TIME)


def over_bare_fitsio(name, rates, bare_rates):
    """Each run is compared with the bare run next to it, because a host's speed drifts."""
    ratios = [rate / bare for rate, bare in zip(rates, bare_rates, strict=True)]
    median = statistics.median(ratios)
    figure = f"{median:.2f} ({min(ratios):.2f} to {max(ratios):.2f} in {len(ratios)} runs)"
    return name, figure, "1.2 or more", median >= 1.2


def measure_flat_out():
    source, by_row = simple_programs()
    with full_site(flat_out=True) as steady, full_site(flat_out=True, restless=True) as restless:
        steady_runs, bare_rates, restless_runs = [], [], []
        for _ in range(RUNS):
            steady_runs.append(flat_out(steady, MILLION))
            bare_rates.append(baselines.bare_fitsio_rate(steady.folder / "bare.fits", MILLION))
            restless_runs.append(flat_out(restless, MILLION))
        troubles = restless.client.get_scans()[-1]["troubles"]
        assert {"data.overflow", "data.slave"} <= troubles.keys(), "the flags did not change"
        memory = peak_mb(steady)
        flat_out(steady, 10 * MILLION)
        later = peak_mb(steady)

    rates, closing_times = zip(*steady_runs, strict=True)
    restless_rates = [rate for rate, _ in restless_runs]
    rate, closing_s = statistics.median(rates), max(closing_times)
    print(
        f"Rows per second: daemon {rate:,.0f}; "
        f"with flags that change {statistics.median(restless_rates):,.0f}; "
        f"bare fitsio {statistics.median(bare_rates):,.0f}; "
        f"a row at a time {by_row:,.0f}; the source alone {source:,.0f}"
    )
    over_by_row, headroom = rate / by_row, source / rate
    return [
        over_bare_fitsio("Flat out, over bare fitsio", rates, bare_rates),
        over_bare_fitsio("The same, with flags that change", restless_rates, bare_rates),
        ("Flat out, over a row at a time", f"{over_by_row:.1f}", "10 or more", over_by_row >= 10),
        ("The source alone, over the daemon", f"{headroom:.1f}", "over 1.5", headroom > 1.5),
        ("Peak memory, a million rows", f"{memory:.0f} MB", "120 MB or less", memory <= 120),
        ("Peak memory, ten million rows", f"{later:.0f} MB", "within 5%", later <= 1.05 * memory),
        ("Last integration to Ready", f"{closing_s:.3f} s", "0.3 s or less", closing_s <= 0.3),
    ]
