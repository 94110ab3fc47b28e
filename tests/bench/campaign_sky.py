"""Random but realistic Ka-band scans, for the campaign.

This works forwards from kelvin: a receiver, an atmosphere, and a beam that moves over sources. It
uses neither the simulator nor any constant of the checks. The ranges are those reported for the
receiver, widened; the weather and the pick-up are only plausible.
"""

from dataclasses import dataclass

import numpy as np

from ccbmgr.instrument.integrations import INTEGRATION, OVERFLOW
from ccbmgr.scan.parameters import Parameters, updated
from tests.support.scans import KA_PORTS, START_S

GHZ = np.array([38.25, 34.75, 31.25, 27.75] * 2)  # of ports 9 to 16
FEED = np.array([0] * 4 + [1] * 4)  # 0 has the YR diode, and 1 the XL
TCAL_K = np.array([[10.61, 11.05, 13.49, 8.76] * 2, [11.52, 12.29, 13.85, 8.31] * 2])
OPACITY = np.array([1.3, 1.0, 0.85, 0.95] * 2)  # of each band, relative to the typical one
ADC_TOP = 2**14 - 1
MOST_ROWS = 2500

NOD = {"cal_off_integs": 20, "XL_on_integs": 2, "both_on_integs": 2, "YR_on_integs": 2}
CAL_CYCLES = [
    {},
    NOD,
    NOD,
    NOD,
    {"cal_off_integs": 30, "both_on_integs": 10},
    {"cal_off_integs": 10, "XL_on_integs": 10},
    {"cal_off_integs": 40, "YR_on_integs": 4},
    {"cal_off_integs": 12, "XL_on_integs": 4, "YR_on_integs": 4},
    {"cal_off_integs": 3, "XL_on_integs": 2, "YR_on_integs": 2},
]
TINTS = [0.001, 0.005, 0.005, 0.005, 0.01, 0.025, 0.025, 0.025, 0.1]
SWITCHING = ["bsw"] * 5 + ["bswCcbAonly", "bswCcbBonly", "none", "none"]
PORT_CHOICES = [range(8)] * 7 + [(0, 1, 4, 5), (0, 1, 2, 3), (0, 3, 4, 7)]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


@dataclass
class Scan:
    """Levels are in counts per sample, of shape (rows, phases, 8 ports), before any noise."""

    about: str
    setup: object
    columns: list  # of the ports in use
    sky: np.ndarray
    cal: np.ndarray  # (2 diodes, ...): what each adds
    swapped: np.ndarray  # what both would add if each lit the other feed
    counts_per_k: np.ndarray
    noise: np.ndarray  # as a share of the level
    batch: np.ndarray  # complete but for its words

    @property
    def ports(self):
        return tuple(KA_PORTS[column] for column in self.columns)

    def levels(self):
        return (self.sky + self.cal.sum(axis=0)) * (1 + self.noise)

    def digitized(self, levels):
        sums = np.where(levels < ADC_TOP, np.rint(levels.clip(0) * self.setup.samples), OVERFLOW)
        for at, (a, b) in enumerate(self.setup.phases):
            self.batch["words"][:, 32 + 2 * a + b :: 4] = sums[:, at]
        return self.batch


def random_scan(random):
    choices = {"tint": pick(random, TINTS), "swtype": pick(random, SWITCHING)}
    choices |= pick(random, CAL_CYCLES)
    if choices["tint"] > 0.025:  # any longer on one phase, and a planet would overflow 32 bits
        choices["swtype"] = "bsw"
    setup = updated(Parameters(), choices).setup
    numbers = np.arange(min(MOST_ROWS, round(random.uniform(30, 70) / setup.duration_s)))
    if random.random() < 0.1:
        numbers = np.delete(numbers, random.integers(0, len(numbers), 5))
    seconds = numbers * setup.duration_s
    batch, lit = _flags_and_times(random, setup, numbers)

    weather, tsys_k, transmission = _atmosphere(random, seconds)
    pattern, source_k = pick(random, [_blank, _nod, _nod, _raster, _raster, _daisy])(
        random, seconds
    )
    gain = random.uniform(30, 50) * random.uniform(0.9, 1.1, 8)
    gain = gain * (1 + random.uniform(0, 0.04) * _wander(random, seconds, 20, 8))
    # An observer keeps the signal within the range of the ADC.
    gain *= min(1, 12_000 / (tsys_k * gain).max(), 15_500 / ((tsys_k + source_k) * gain).max())

    is_sig = np.array([a == b for a, b in setup.phases])[:, None]
    feed_seen = np.where(is_sig, FEED, 1 - FEED)  # (phases, ports)
    seen_k = tsys_k + source_k * transmission
    sky = np.where(feed_seen, seen_k[1][:, None], seen_k[0][:, None]) * gain[:, None]
    offset = random.uniform(16, 52, 8) * (1 - 2 * FEED)
    sky += (offset + _mains(random, seconds, setup.duration_s))[:, None] * (is_sig - 0.5)

    def diode(feed, on):
        return on[:, None, None] * ((feed_seen == feed) * TCAL_K[feed]) * gain[:, None]

    bandwidth_hz = random.uniform(2.5e9, 4.5e9, 8)
    noise = random.standard_normal(sky.shape) / np.sqrt(bandwidth_hz * setup.samples * 1e-7)
    return Scan(
        about=f"{pattern} in {weather}, {choices}",
        setup=setup,
        columns=list(pick(random, PORT_CHOICES)),
        sky=sky,
        cal=np.array([diode(0, lit[0]), diode(1, lit[1])]),
        swapped=diode(0, lit[1]) + diode(1, lit[0]),
        counts_per_k=gain.mean(axis=0),
        noise=noise,
        batch=batch,
    )


def _flags_and_times(random, setup, numbers):
    def lit_at(numbers):
        place = numbers % setup.cal_cycle_integs - setup.cal_off_integs
        xl = (place >= 0) & (place < setup.XL_on_integs + setup.both_on_integs)
        return np.array([place >= setup.XL_on_integs, xl])

    lit, batch = lit_at(numbers), np.zeros(len(numbers), INTEGRATION)
    batch["number"], batch["slave_ok"] = numbers, True
    batch["cal_b"], batch["cal_a"] = lit
    batch["usable"] = (lit == lit_at(numbers - 1)).all(axis=0)
    jitter_ns = pick(random, [0, 1000, 4000]) * random.uniform(-1, 1, len(numbers))
    batch["time_ns"] = START_S * 10**9 + numbers * setup.duration_ns + jitter_ns.astype(int)
    return batch, lit


def _wander(random, seconds, slowest_s, count=1):
    """(rows, count) of smooth noise, of about unit size, with more power at longer periods."""
    total = 0
    for octave in range(5):
        period_s = slowest_s / 3**octave * random.uniform(0.7, 1.4)
        turn, shift = 2 * np.pi * seconds[:, None] / period_s, random.uniform(0, 2 * np.pi, count)
        total += (np.sin(turn) * np.cos(shift) + np.cos(turn) * np.sin(shift)) / 2.5**octave
    return total / 1.5


def _atmosphere(random, seconds):
    """Its name, each port's Tsys, and the share of a source's signal that gets through."""
    name, zenith, unrest = pick(
        random,
        [("clear", 0.04, 0.03)] * 4 + [("cloud", 0.12, 0.2)] * 3 + [("rain", 0.35, 0.3)] * 2,
    )
    airmass = np.full(len(seconds), random.uniform(1, 2))
    if random.random() < 0.2:
        name += " with a dip"
        elevation = np.linspace(*random.permutation([80, random.uniform(8, 25)]), len(seconds))
        airmass = 1 / np.sin(np.radians(elevation))
    depth = zenith * random.uniform(0.6, 1.4) * (1 + unrest * _wander(random, seconds, 60))
    transmission = np.exp(-depth * airmass[:, None] * OPACITY)
    receiver_k = random.uniform(40, 50) * random.uniform(0.9, 1.1, 8)
    return name, receiver_k + 275 * (1 - transmission), transmission


def _through_beams(random, offsets):
    """What a source adds in kelvin, (2 feeds, rows, ports), given its offsets in beam widths."""
    source_k = pick(random, [log_uniform(random, 0.1, 35), 32])
    planet_k = pick(random, [random.uniform(100, 250), 250])
    peak_k = planet_k if random.random() < 0.25 else source_k
    spectrum = (GHZ / 33) ** pick(random, [-0.7, 0, 2])
    beam = np.exp(-4 * np.log(2) * np.minimum(np.array(offsets)[..., None] * GHZ / 33, 5) ** 2)
    return f"{peak_k:.3g} K", peak_k * spectrum / spectrum.max() * beam


BEAM_THROW = 3.4  # between the two feeds, in beam widths


def _fastest(seconds):
    """In beam widths per second. An observer takes at least four integrations across the beam."""
    return min(10, 1 / (4 * np.median(np.diff(seconds))))


def _blank(random, seconds):
    return "blank sky", np.zeros((2, len(seconds), 8))


def _nod(random, seconds):
    half_period_s = log_uniform(random, 1.5, 20)  # nodding the subreflector is the quickest way
    slew_s = log_uniform(random, 0.02, min(3, half_period_s / 2))
    swing = np.sin(np.pi * seconds / half_period_s + random.uniform(0, 7))
    place = BEAM_THROW * (0.5 + 0.5 * np.clip(swing * half_period_s / slew_s, -1, 1))
    size, source_k = _through_beams(random, [place, BEAM_THROW - place])
    return f"a nod on {size}", source_k


def _raster(random, seconds):
    beams_per_s, length = log_uniform(random, 0.3, _fastest(seconds)), random.uniform(6, 15)
    along = np.abs((seconds * beams_per_s + random.uniform(0, 30)) % (2 * length) - length)
    along, across = along - length / 2, random.uniform(0, 0.5)
    offsets = [np.hypot(along - side * BEAM_THROW / 2, across) for side in (1, -1)]
    size, source_k = _through_beams(random, offsets)
    return f"a raster over {size}", source_k


def _daisy(random, seconds):
    beams_per_s, radius = log_uniform(random, 0.3, _fastest(seconds)), random.uniform(2, 6)
    turn = seconds * beams_per_s / radius + random.uniform(0, 7)
    place = radius * np.sin(turn) * np.exp(1j * turn / np.pi)
    size, source_k = _through_beams(random, [np.abs(place), np.abs(place - BEAM_THROW)])
    return f"a daisy on {size}", source_k


def _mains(random, seconds, tint):
    counts = pick(random, [0, 0, log_uniform(random, 0.5, 20)]) * random.uniform(0.5, 1, 8)
    lines = (
        np.sinc(hz * tint) * np.sin(2 * np.pi * (hz + random.normal(0, 0.02)) * seconds) * 60 / hz
        for hz in (60, 120, 180)
    )
    return sum(lines)[:, None] * counts
