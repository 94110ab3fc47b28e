"""What a report costs the real daemon, with 100,000 entries in its history."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ccbmgr import Client
from ccbmgr.base.times import S_PER_DAY
from ccbmgr.history.store import Store, history_folder
from tests.bench.sites import scratch_site
from tests.support.history import armed, message, missed

ENTRIES, DAYS = 100_000, 89
REPEATS = 20


def made_up_entries(now):
    """Half are scans and half are messages, spread evenly over the days."""
    step_s = 2 * DAYS * S_PER_DAY / ENTRIES
    for number in range(ENTRIES // 2):
        start_s = int(now - DAYS * S_PER_DAY + number * step_s)
        yield armed(number, start_s) if number % 10 else missed(number, start_s)
        yield message("data.level", start_s, start_s + 9, "The level is out of range. " * 6)


def memory_mb(site, field):
    status = Path(f"/proc/{site.daemon.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def timed(call, *arguments):
    began = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - began, result


def longest_wait_during_a_whole_report(site):
    """The report's seconds, and those of the slowest `get_status` meanwhile."""
    with ThreadPoolExecutor() as pool, Client(site.url) as other:
        whole = pool.submit(timed, other.get_report, f"{DAYS + 1}d")
        waits = [0.0]
        while not whole.done():
            waits.append(timed(site.client.get_status)[0])
            time.sleep(0.01)
        return whole.result()[0], max(waits)


def measure_history():
    with scratch_site() as site:
        store = Store(history_folder(site.folder / "data", "CCB26_40"))
        assert store.append(made_up_entries(time.time())) == ([], "")
        client = site.start()
        before_mb = memory_mb(site, "VmRSS")
        nights = [timed(client.get_report) for _ in range(REPEATS)]
        assert len(nights[0][1]["scans"]) > ENTRIES / 2 / (DAYS + 1)
        night_s = max(seconds for seconds, _ in nights)
        settled_mb = memory_mb(site, "VmRSS")
        for _ in range(REPEATS):
            client.get_report()
        grown_mb = memory_mb(site, "VmRSS") - settled_mb
        oldest_s, _ = timed(client.get_report, f"{DAYS}d", f"{DAYS - 1}d")
        whole_s, wait_s = longest_wait_during_a_whole_report(site)
        peak_mb = memory_mb(site, "VmHWM") - before_mb
    print(
        f"The first {REPEATS} reports of a night take {settled_mb - before_mb:.1f} MB. "
        f"A report of all {DAYS} days takes {whole_s:.2f} s and {peak_mb:.0f} MB more memory, "
        f"and delays another call by {wait_s:.3f} s at most"
    )
    return [
        (f"Last night's report, {ENTRIES:,} entries", f"{night_s:.3f} s", "under 1 s", night_s < 1),
        ("The oldest night's report", f"{oldest_s:.3f} s", "under 1 s", oldest_s < 1),
        (f"Memory grown by {REPEATS} more", f"{grown_mb:.1f} MB", "under 2 MB", grown_mb < 2),
    ]


if __name__ == "__main__":
    for row in measure_history():
        print(*row, sep=" | ")
