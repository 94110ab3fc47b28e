"""`make bench`: the real daemon with every feature on, against a simulator in another process."""

import itertools
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil

from ccbmgr.base.times import from_iso
from ccbmgr.cli.show import table
from tests.bench import baselines
from tests.bench.cpu import measure_cpu
from tests.bench.following import measure_following
from tests.bench.sites import SCAN, full_site, scratch_site
from tests.support.tools import wait_until

MILLION = 10**6
REPEATS = 3
CCBMGR = Path(sys.executable).with_name("ccbmgr")


def peak_mb(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def whole(scan):
    assert (scan["end"], scan["rows"]) == ("complete", scan["expected"]), scan
    return scan


def flat_out(site, rows):
    """Rows a second from the start's second to Ready, and seconds from Stopping to Ready."""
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


def timed(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def against_bare_fitsio(site):
    """Rows a second of bare fitsio and of the daemon, and the longest close."""
    runs = []
    for _ in range(REPEATS):
        bare = baselines.bare_fitsio_rate(site.folder / "bare.fits", MILLION)
        runs.append((bare, *flat_out(site, MILLION)))
    bare, rate, _ = map(statistics.median, zip(*runs, strict=True))
    return bare, rate, max(run[2] for run in runs)


def measure_restless():
    with full_site(flat_out=True, restless=True) as site:
        bare, rate, _ = against_bare_fitsio(site)
        assert {"data.overflow", "data.slave"} <= site.client.get_scans()[-1]["troubles"].keys()
    print(f"With flags that change: daemon {rate:,.0f}; bare fitsio {bare:,.0f}")
    name = "Flat out with flags that change, over bare fitsio"
    return [(name, f"{rate / bare:.2f}", "1.2 or more", rate / bare >= 1.2)]


def measure_dead_time():
    with full_site() as site:
        starts = []
        for _ in range(10):
            site.client.start(None, {"scanLength": 2, **SCAN})
            starts.append(from_iso(whole(site.client.wait_for_scan())["start"]))
    lost_s = max(later - earlier - 2 for earlier, later in itertools.pairwise(starts))
    return [("Between ten 2 s scans by plain start()", f"{lost_s:g} s", "1 s", lost_s <= 1)]


def measure_flat_out():
    with scratch_site(flat_out=True) as plain:
        plain.start_sim("--speed", "max")
        source = baselines.source_rate(plain.server_ports, MILLION)
    with scratch_site(flat_out=True) as plain:
        plain.start_sim("--speed", "max")
        by_row = baselines.row_at_a_time_rate(plain.server_ports, plain.folder / "row.fits", 30_000)
    with full_site(flat_out=True) as site:
        bare, rate, closing = against_bare_fitsio(site)
        memory = peak_mb(site.daemon.pid)
        flat_out(site, 10 * MILLION)
        later = peak_mb(site.daemon.pid)
    print(f"Rows a second: daemon {rate:,.0f}; bare fitsio {bare:,.0f}; ", end="")
    print(f"a row at a time {by_row:,.0f}; the source alone {source:,.0f}\n")
    return [
        ("Flat out, over bare fitsio", f"{rate / bare:.2f}", "0.8 or more", rate / bare >= 0.8),
        (
            "Flat out, over a row at a time",
            f"{rate / by_row:.1f}",
            "10 or more",
            rate / by_row >= 10,
        ),
        (
            "The source alone, over the daemon",
            f"{source / rate:.1f}",
            "over 1.5",
            source / rate > 1.5,
        ),
        ("Peak memory, a million rows", f"{memory:.0f} MB", "120 MB or less", memory <= 120),
        ("Peak memory, ten million rows", f"{later:.0f} MB", "within 5%", later <= 1.05 * memory),
        ("Last integration to Ready", f"{closing:.3f} s", "0.3 s or less", closing <= 0.3),
    ]


def measure_real_time():
    with full_site() as site:
        site.client.set_param(**SCAN)
        site.client.prepare()
        command = [CCBMGR, "status", "--url", site.url]
        runs = [timed(lambda: subprocess.check_output(command)) for _ in range(11)]
        status = statistics.median(runs)

        site.start_scan(scanLength=60, **SCAN)
        site.wait_rows(1000)
        with baselines.bare_echo() as echo:
            began, stolen_s = time.monotonic(), psutil.cpu_times().steal
            calls = (site.client.get_status, echo)
            replies = [[time.sleep(0.0037) or timed(call) for call in calls] for _ in range(1500)]
            stolen_s = (psutil.cpu_times().steal - stolen_s) / (time.monotonic() - began)
        p99, floor = (1000 * statistics.quantiles(r, n=100)[-1] for r in zip(*replies, strict=True))
        assert site.client.get_status()["state"] == "Running"
        print(f"99th percentile of a bare ZeroMQ echo, in turn with get_status: {floor:.1f} ms")
        print(f"Meanwhile the hypervisor withheld {stolen_s / psutil.cpu_count():.0%} of the time")
        scan = wait_until(lambda: site.client.get_status()["last_scan"], timeout=60)
    kept = f"{scan['rows']:,} rows, {scan['missing']} missing"
    return [
        ("get_status at 1 kHz, 99th percentile", f"{p99:.1f} ms", "5 ms or less", p99 <= 5),
        ("ccbmgr status, whole process", f"{status:.2f} s", "0.3 s or less", status <= 0.3),
        ("60 s at 1 kHz in real time", kept, "60,000 rows", scan["rows"] == 60_000),
    ]


def measure_readers():
    results = []
    with full_site(flat_out=True) as site:
        path = whole(site.scan(scanLength=1000, **SCAN))["path"]
        for command in ("inspect", "verify", "plot", "plot --noise"):
            began = time.perf_counter()
            reader = site.spawn(*command.split(), path, stdout=subprocess.DEVNULL)
            _, exit_status, usage = os.wait4(reader.pid, 0)
            assert exit_status == 0
            used, took = usage.ru_maxrss * 1024 / 1e6, time.perf_counter() - began
            figure = f"{used:.0f} MB, {took:.1f} s"
            results.append(
                (f"ccbmgr {command}, a million rows", figure, "under 200 MB", used < 200)
            )
    return results


PARTS = {
    "cpu": measure_cpu,
    "flat-out": measure_flat_out,
    "restless": measure_restless,
    "real-time": measure_real_time,
    "dead-time": measure_dead_time,
    "following": measure_following,
    "readers": measure_readers,
}

if __name__ == "__main__":
    results = [row for name in sys.argv[1:] or PARTS for row in PARTS[name]()]
    rows = [(*row, "met" if met else "MISSED") for *row, met in results]
    print(table([("Measure", "Measured", "Target", ""), *rows]))
