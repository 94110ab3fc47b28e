"""Measures the data checks' false alarms and misses, on thousands of random scans.

Run it with `python -m tests.bench.campaign [SEED [SCANS]]`. Each scan is checked twice: as it is,
and with one fault planted at a random place and size. The checks were tuned on TUNING_SEED, and
the manual reports REPORTING_SEED.
"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.troubles import merged
from ccbmgr.quality.checks import DataChecker
from ccbmgr.quality.row_layout import RowLayout
from tests.bench.campaign_sky import ADC_TOP, FEED, log_uniform, pick, random_scan

TUNING_SEED, REPORTING_SEED = 1, 80_417
SCANS = 2000
LEAST_FOUND = 0.99
BY_HAND_S = 1.0  # a cable that is pulled out, or put back inverted, stays so for at least this long


class Planted(NamedTuple):
    batch: np.ndarray
    id: str
    columns: list  # of the ports that must be named


def troubles_in(scan, batch, random):
    checker = DataChecker(RowLayout.of(scan.setup, scan.ports, "XL"), QualityLimits())
    # As in the daemon, the scan's start comes from its first stamp, jitter and all.
    start_ns = int(batch["time_ns"][0]) - int(batch["number"][0]) * scan.setup.duration_ns
    size = int(random.integers(200, 1500))
    parts = (batch[at : at + size] for at in range(0, len(batch), size))
    findings = [found for part in parts for found in checker.see(part, start_ns)]
    return merged({}, ((found.kind.id, found.trouble) for found in findings))


def some_rows(scan, random, fewest=1):
    """From `fewest` rows up to the whole scan. Half of all faults last to its end."""
    total = len(scan.batch)
    first = int(random.integers(0, total - fewest))
    count = total if random.random() < 0.5 else round(log_uniform(random, fewest, total))
    return slice(first, first + count)


def some_ports(scan, random):
    count = 2 if len(scan.columns) == 8 and random.random() < 0.25 else 1
    return sorted(random.choice(scan.columns, count, replace=False).tolist())


def spoil_levels(name, spoil, fewest=1, shortest_s=0):
    """A fault that replaces the levels of some rows of some ports with `spoil` of them."""

    def plant(scan, random):
        levels, columns = scan.levels(), some_ports(scan, random)
        rows = some_rows(scan, random, max(fewest, round(shortest_s / scan.setup.duration_s)))
        for column in columns:
            levels[rows, :, column] = spoil(levels[rows, :, column], scan, random, column)
        if levels.max() >= ADC_TOP and name != "data.overflow":
            return None  # this would be another fault
        return Planted(scan.digitized(levels), name, columns)

    return plant


def dead(levels, scan, random, _):
    return random.uniform(0, 60) + random.normal(0, 0.05, levels.shape)


def open_input(levels, scan, random, _):
    noise = log_uniform(random, 0.3, 30) / scan.setup.samples**0.5
    return random.normal(8206, 15) + random.normal(0, noise, levels.shape)


def inverted(levels, *_):
    return ADC_TOP - levels


def wrong_gain(levels, scan, random, _):
    factor = log_uniform(random, 2, 6)
    return levels * pick(random, [factor, 1 / factor])


def frozen(levels, scan, random, _):
    phases = pick(random, [slice(None), slice(None), random.integers(levels.shape[1])])
    buffers = pick(random, [1, 1, 2])
    levels[:, phases] = levels[np.arange(len(levels)) % buffers][:, phases]
    return levels


def saturated(levels, scan, random, _):
    levels[:, random.integers(levels.shape[1]) :] = ADC_TOP
    return levels


def all_unplugged(scan, random):
    levels, rows = scan.levels(), some_rows(scan, random, fewest=30)
    levels[rows] = open_input(levels[rows], scan, random, None)
    return Planted(scan.digitized(levels), "data.no_signal", scan.columns)


def cal_rows(scan, random):
    """A diode's fault shows only as it switches, so it lasts for ten cal cycles, or half a scan."""
    return some_rows(scan, random, min(10 * scan.setup.cal_cycle_integs, len(scan.batch) // 2))


def no_cal(scan, random):
    lost = pick(random, [[0], [1], [0, 1]])
    columns = pick(random, [some_ports(scan, random), scan.columns])
    rows = cal_rows(scan, random)
    shown = [column for column in columns if scan.cal[lost][..., column].any()]
    for diode in lost:
        scan.cal[diode][rows, :, columns] *= random.uniform(0, 0.01)
    return Planted(scan.digitized(scan.levels()), "data.no_cal", shown) if shown else None


def swapped(scan, random):
    setup = scan.setup
    if len(setup.phases) == 1 or not (setup.XL_on_integs or setup.YR_on_integs):
        return None  # such data do not show which diode is which
    columns = pick(random, [some_ports(scan, random), scan.columns])
    rows = cal_rows(scan, random)
    scan.cal[0][rows, :, columns], scan.cal[1][rows, :, columns] = scan.swapped[rows, :, columns], 0
    return Planted(scan.digitized(scan.levels()), "data.swapped", columns)


def stopped_switch(scan, random):
    """One active switch stays open, so the phases with it closed look through the other feed."""
    setup, phases = scan.setup, np.array(scan.setup.phases)
    lone_diodes = bool(setup.XL_on_integs) + bool(setup.YR_on_integs)
    if len(phases) == 1 or lone_diodes < (1 if len(phases) == 4 else 2):
        return None  # only a lone diode in a feed that the port still sees can show it
    switch = pick(random, np.flatnonzero(phases.any(axis=0)))
    real = phases * (np.arange(2) != switch)
    seen = [setup.phases.index(tuple(state)) for state in real]
    levels, rows = scan.levels(), cal_rows(scan, random)
    levels[rows] = ((scan.sky + scan.cal.sum(axis=0))[:, seen] * (1 + scan.noise))[rows]
    return Planted(scan.digitized(levels), "data.no_switching", scan.columns)


def failed_slave(scan, random):
    batch, feed = scan.digitized(scan.levels()), FEED[pick(random, scan.columns)]
    batch["slave_ok"][some_rows(scan, random), 2 + feed] = False
    return Planted(batch, "data.slave", [c for c in scan.columns if FEED[c] == feed])


def clock_step(scan, random):
    batch, rows = scan.digitized(scan.levels()), some_rows(scan, random)
    step_ns = round(log_uniform(random, 2e4, 5e8)) * pick(random, [1, -1])
    batch["time_ns"][rows.start + 1 : rows.stop + 1] += step_ns
    return Planted(batch, "data.time", [])


def wrong_flag(scan, random):
    batch = scan.digitized(scan.levels())
    batch[pick(random, ["cal_a", "cal_b"])][random.integers(len(batch))] ^= True
    return Planted(batch, "data.cal_flags", [])


FAULTS = {
    "dead": spoil_levels("data.no_signal", dead),
    "unplugged": spoil_levels("data.no_signal", open_input, shortest_s=BY_HAND_S),
    "all unplugged": all_unplugged,
    "inverted": spoil_levels("data.level", inverted, shortest_s=BY_HAND_S),
    "wrong gain": spoil_levels("data.level", wrong_gain),
    "stuck": spoil_levels("data.stuck", frozen, fewest=6),
    "overflow": spoil_levels("data.overflow", saturated),
    "no cal": no_cal,
    "swapped": swapped,
    "stopped switch": stopped_switch,
    "slave": failed_slave,
    "clock step": clock_step,
    "wrong flag": wrong_flag,
}


def plant_a_fault(scan, random):
    """Draws again if the fault is one that this scan's set-up cannot show."""
    while True:
        name = pick(random, list(FAULTS))
        if planted := FAULTS[name](scan, random):
            return name, planted


def is_found(planted, troubles):
    """With the right id on exactly the right ports, and with no other port blamed for anything."""
    ports = {9 + column for column in planted.columns}
    blamed = {port for trouble in troubles.values() for port in trouble.ports}
    return planted.id in troubles and set(troubles[planted.id].ports) == blamed == ports


def run(seed=REPORTING_SEED, scans=SCANS):
    """Prints both rates, and returns whether they meet their targets."""
    false_alarms, planted_count, found_count = 0, Counter(), Counter()
    for number in range(scans):
        random = np.random.default_rng([seed, number])
        scan = random_scan(random)
        if troubles := troubles_in(scan, scan.digitized(scan.levels()), random):
            false_alarms += 1
            print(f"Good scan {number} was blamed: {scan.about}: {troubles}")
        name, planted = plant_a_fault(scan, random)
        planted_count[name] += 1
        if is_found(planted, troubles := troubles_in(scan, planted.batch, random)):
            found_count[name] += 1
        else:
            said = {message_id: trouble.ports for message_id, trouble in troubles.items()}
            print(f"Scan {number} had '{name}', and got {said or 'nothing'}: {scan.about}")
    print("; ".join(f"{name} {found_count[name]}/{planted_count[name]}" for name in FAULTS))
    found = found_count.total()
    print(f"Seed {seed}: {false_alarms} of {scans} good scans were blamed.")
    print(f"Seed {seed}: {found} of {scans} planted faults were found ({found / scans:.2%}).")
    return not false_alarms and found >= LEAST_FOUND * scans


if __name__ == "__main__":
    sys.exit(not run(*map(int, sys.argv[1:])))
