"""Healthy Ka-band data, made from the receiver's description and not by the simulator."""

import numpy as np
from astropy.io import fits

from tests.support.other_devices import cal_table
from tests.support.scans import make_batch

FEED_DIODE = {1: "YR", 2: "XL"}


def diodes(setup, numbers):
    """Whether XL is on, and whether YR is."""
    place = numbers % setup.cal_cycle_integs - setup.cal_off_integs
    xl_end = setup.XL_on_integs + setup.both_on_integs
    return {"XL": (place >= 0) & (place < xl_end), "YR": place >= setup.XL_on_integs}


def sky_batch(plan, numbers, seed=0, level=2300.0, step=380.0, feeds=None, gain=1.0):
    """`feeds` gives what else each of the two feeds sees in each row, in counts per sample."""
    setup, numbers, random = plan.setup, np.asarray(numbers), np.random.default_rng(seed)
    batch = make_batch(numbers[:1], setup.duration_ns).repeat(len(numbers))
    batch["number"], batch["words"] = numbers, 0
    batch["time_ns"] = plan.start_s * 10**9 + numbers * setup.duration_ns
    on, before = diodes(setup, numbers), diodes(setup, numbers - 1)
    batch["cal_a"], batch["cal_b"] = on["XL"], on["YR"]
    batch["usable"] = (on["XL"] == before["XL"]) & (on["YR"] == before["YR"])
    noise = (3.5e9 * setup.samples * 1e-7) ** -0.5
    for port in plan.ports:
        for a, b in setup.phases:
            feed = port.signal.feed if a == b else 3 - port.signal.feed
            counts = level + step * on[FEED_DIODE[feed]] + (feeds[feed] if feeds else 0)
            counts = counts * gain * (1 + noise * random.standard_normal(len(numbers), "f4"))
            batch["words"][:, 4 * (port.number - 1) + 2 * a + b] = counts * setup.samples
    return batch


def gaussian(seconds, centre_s, width_s, height):
    return height * np.exp(-4 * np.log(2) * ((seconds - centre_s) / width_s) ** 2)


def wandering(random, seconds, knots_every_s):
    """Smooth noise of unit size on one time scale."""
    knots = np.arange(0, 3601 + knots_every_s, knots_every_s)
    return np.interp(seconds, knots, random.uniform(-1, 1, len(knots)))


def rough_hour(seconds, seed):
    """What each feed sees, and the gain, with nods, passing sources, 1/f noise and bad weather."""
    random = np.random.default_rng(seed)
    weather = 500 + 300 * wandering(random, seconds, 200)
    for scale_s, counts in ((20, 120), (3, 50), (0.4, 20)):
        weather += counts * wandering(random, seconds, scale_s)
    feeds = {}
    nodding = seconds // 140 % 2 == 0
    for feed in (1, 2):
        # One crossing in each 7 s, of any width.
        slot = (seconds // 7).astype(int)
        centre_s = 7 * slot + random.uniform(2, 5, 600)[slot]
        source = gaussian(seconds, centre_s, random.uniform(0.1, 2, 600)[slot], 1500)
        nod = 1100 * (seconds // 10 % 2 == feed - 1)
        flicker = sum(3 * wandering(random, seconds, 0.05 * 4**octave) for octave in range(5))
        feeds[feed] = weather + np.where(nodding, nod, source) + flicker
    return feeds, 1 + 0.03 * wandering(random, seconds, 60)


def simulator_s_cal():
    """A cal file that is flat over each band, at the Ka diodes' published temperatures."""
    edges = np.repeat([26, 29.5, 33, 36.5, 40], 2)[1:-1] + [0, -1e-4] * 4
    kelvin = {(1, "R"): (8.76, 13.49, 11.05, 10.61), (2, "L"): (8.31, 13.85, 12.29, 11.52)}
    tables = [cal_table(*feed, "2010-12-01", edges, np.repeat(k, 2)) for feed, k in kelvin.items()]
    return fits.HDUList([fits.PrimaryHDU(), *tables])
