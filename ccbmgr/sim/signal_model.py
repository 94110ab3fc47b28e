"""A model of the Ka receiver and the sky.

Levels, offsets, diode temperatures and the nod's timing are those reported for the real receiver.
The gain's drift, the beams, the mains and the 1/f noise are only plausible.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import NS_PER_S, TICKS_PER_S
from ccbmgr.instrument.cabling import DEFAULT_SLAVES, Port
from ccbmgr.instrument.integrations import NWORDS, OVERFLOW, WORDS_PER_PORT, Batch
from ccbmgr.instrument.nod_timing import OBSERVATORY_TIMING
from ccbmgr.instrument.setup import NPORTS_MAX, Diode, Phase, Setup

ADC_FULL_SCALE = 2**14 - 1
SKY_COUNTS, HOT_LOAD_COUNTS, DEAD_COUNTS = 2250.0, 12_000.0, 3.0
# An unplugged input is at zero volts, the middle of the ADC's range. We assume that it has only
# the ADC's own noise, of a few counts in each sample.
UNPLUGGED_COUNTS, ADC_NOISE_COUNTS = 8206.0, 3.0
COUNTS_PER_K = 34.4  # from a cold load at 4,500 counts and a hot one at 12,000
GAIN_SPREAD = 0.07
# In the order of each feed's ports, from the highest band to the lowest.
TCAL_K = {"YR": (10.61, 11.05, 13.49, 8.76), "XL": (11.52, 12.29, 13.85, 8.31)}
OFFSET_COUNTS = {"YR": (17.0, 28.0, 38.0, 49.0), "XL": (-16.0, -28.0, -40.0, -52.0)}
GAIN_DRIFT, GAIN_DRIFT_PERIOD_S = 0.01, 47.0
OFFSET_DRIFT_COUNTS, OFFSET_DRIFT_PERIOD_S = 0.3, 1200.0  # up to 0.1 count a minute
# Places on the sky along the line through both feeds, in widths of a beam at half power.
FEED_PLACES, PLACE_BEFORE_NOD = {1: 0.0, 2: 3.0}, -4.0
BANDWIDTH_HZ = 3.5e9
MAINS = {60: 1.0, 120: 0.4, 180: 0.2}  # each line in Hz, and its share of the amplitude
OCTAVES = 16  # of 1/f noise, down from the rate of the integrations
DROPOUT_S, DROPOUT_EVERY_S = 0.3, 0.5

# For each of the 64 words: its port's index, its band, and whether its phase is SIG.
_PORT_OF = np.arange(NWORDS) // WORDS_PER_PORT
_BAND_OF = _PORT_OF % 4
_IS_SIG = np.tile([Phase(a, b).is_sig for a in (0, 1) for b in (0, 1)], NPORTS_MAX)
_SHARE_OF_DIFFERENCE = np.where(_IS_SIG, 0.5, -0.5).astype(np.float32)


@dataclass(frozen=True)
class Wiring:
    """What the model needs to know of each of the sixteen ports."""

    slaves: Sequence[int]
    diodes: Sequence[Diode]  # of each port's own feed
    cal_a: Diode

    @classmethod
    def of(
        cls,
        cabled: Sequence[Port] = (),
        cal_a: Diode = "XL",
        slaves: Sequence[int] = DEFAULT_SLAVES,
    ) -> "Wiring":
        """Ports with no description alternate by fours between the feeds, as the Ka ports do."""
        diodes: list[Diode] = ["XL" if index // 4 % 2 else "YR" for index in range(NPORTS_MAX)]
        for port in cabled:
            if port.signal:
                diodes[port.number - 1] = port.signal.diode
        return cls(slaves, diodes, cal_a)


@dataclass(frozen=True)
class Scene:
    """What SIG − REF shows, apart from white noise."""

    source_counts: float = 20.0
    mains_counts: float = 0.0  # the amplitude at 60 Hz
    knee_hz: float = 0.0  # where the 1/f noise equals the white


class Signal:
    """Makes the words of each integration. `seed` fixes the gains and the noise."""

    def __init__(self, seed: int, wiring: Wiring, scene: Scene | None = None) -> None:
        self._random = np.random.default_rng(seed)
        self._wiring, self._scene = wiring, scene or Scene()
        self.gains = 1 + GAIN_SPREAD * self._random.uniform(-1, 1, NPORTS_MAX)
        shifts = self._random.uniform(0, 2 * np.pi, NPORTS_MAX)[_PORT_OF]
        self._drift_phases = np.array([np.cos(shifts), np.sin(shifts)], dtype=np.float32)
        self._latest: NDArray[np.uint32] | None = None

    def words(self, batch: Batch, setup: Setup, faults: Mapping[str, Any]) -> NDArray[np.uint32]:
        """All 64 words of each integration, for a batch whose times and cal flags are set."""
        seconds = batch["time_ns"] / NS_PER_S
        cal_a, cal_b = batch["cal_a"].astype(np.intp), batch["cal_b"].astype(np.intp)
        cabled_to_xl = (np.array(self._wiring.diodes) == "XL")[_PORT_OF]
        own_is_xl = cabled_to_xl ^ _words_with(faults, "swapped-cable")
        # A port looks through its own feed in SIG, and through the other in REF.
        faces_xl = own_is_xl == (_IS_SIG | ("no-switching" in faults))
        level = self._blank_sky(faces_xl, faults)[cal_a, cal_b]
        # The YR diode shines into feed 1, and XL into feed 2.
        source = self._scene.source_counts * self.gains[_PORT_OF] * np.array([~faces_xl, faces_xl])
        level += _beams((batch["number"] + 0.5) * setup.duration_s) @ source.astype(np.float32)

        noise_share = (BANDWIDTH_HZ * setup.samples / TICKS_PER_S) ** -0.5  # radiometer equation
        noise = self._random.standard_normal(level.shape, dtype=np.float32) * noise_share
        # The gain is the same in all phases, so SIG − REF cancels its drift.
        level *= 1 + (noise + GAIN_DRIFT * self._drift(seconds, GAIN_DRIFT_PERIOD_S))
        offset = OFFSET_DRIFT_COUNTS * self._drift(seconds, OFFSET_DRIFT_PERIOD_S)
        offset += _by_feed(OFFSET_COUNTS, own_is_xl).astype(np.float32)
        level += offset * _SHARE_OF_DIFFERENCE
        if self._scene.mains_counts:
            level += self._mains(batch, setup)[:, None] * _SHARE_OF_DIFFERENCE
        if self._scene.knee_hz:
            white = SKY_COUNTS * noise_share * (4 / len(setup.phases)) ** 0.5  # in SIG − REF
            level += white * self._flicker(batch, setup)[:, _PORT_OF] * _SHARE_OF_DIFFERENCE
        if faults:
            self._apply_faults(level, seconds, setup, faults)

        words = _digitize(level, setup.samples)
        if "stuck" in faults:
            stuck = _words_with(faults, "stuck")
            words[:, stuck] = (words[0] if self._latest is None else self._latest)[stuck]
        self._latest = words[-1].copy()
        return words

    def jitter_ns(self, most_s: float, count: int) -> NDArray[np.int64]:
        """Random errors for `count` time stamps, spread evenly within ±`most_s`."""
        most_ns = round(most_s * NS_PER_S)
        return self._random.integers(-most_ns, most_ns, count, endpoint=True)

    def readings(self) -> dict[str, float]:
        """The monitor points of a healthy CCB."""
        error = self._random.normal(0, 0.05, 6).tolist()
        return {
            "temp_master": 38 + error[0],
            **{f"temp_slave{n}": 34 + n / 2 + error[1 + n] for n in range(4)},
            "supply_5v": 5.02 + error[5] / 10,
            "pps_ok": 1,
            "clock_ok": 1,
        }

    def _blank_sky(
        self, faces_xl: NDArray[np.bool_], faults: Mapping[str, Any]
    ) -> NDArray[np.float32]:
        """Counts per sample, indexed by (cal A, cal B, word)."""
        cal_a, cal_b = np.indices((2, 2, 1))[:2]
        a_is_xl = (self._wiring.cal_a == "XL") != ("swapped-diodes" in faults)
        lit = np.where(faces_xl == a_is_xl, cal_a, cal_b) * ~_words_with(faults, "no-cal")
        cal = lit * COUNTS_PER_K * _by_feed(TCAL_K, faces_xl)
        sky = np.where(_words_with(faults, "hot-load"), HOT_LOAD_COUNTS, SKY_COUNTS)
        return np.asarray((sky + cal) * self.gains[_PORT_OF], dtype=np.float32)

    def _drift(self, seconds: NDArray[np.float64], period_s: float) -> NDArray[np.float32]:
        """(rows, words): a sine wave of amplitude 1, with a different phase for each port."""
        angle = 2 * np.pi * (seconds / period_s % 1)
        waves = np.column_stack([np.sin(angle), np.cos(angle)]).astype(np.float32)
        return waves @ self._drift_phases

    def _mains(self, batch: Batch, setup: Setup) -> NDArray[np.float64]:
        """The pick-up from the mains, averaged over each integration."""
        middle_s = batch["time_ns"] % NS_PER_S / NS_PER_S + setup.duration_s / 2
        lines = (
            share * np.sinc(hz * setup.duration_s) * np.sin(2 * np.pi * hz * middle_s)
            for hz, share in MAINS.items()
        )
        return np.asarray(self._scene.mains_counts * sum(lines))

    def _flicker(self, batch: Batch, setup: Setup) -> NDArray[np.float64]:
        """1/f noise of shape (rows, 16), in units of the white noise.

        For each octave we draw straight lines between random values, and then add the octaves.
        """
        total = np.zeros((len(batch), NPORTS_MAX))
        for octave in range(OCTAVES):
            knot, part = np.divmod(batch["number"].astype(np.int64) + 7919 * octave, 2**octave)
            here, there = (
                self._knots.take(knot + 4001 * octave + step, axis=0, mode="wrap")
                for step in (0, 1)
            )
            total += here + (there - here) * (part / 2**octave)[:, None]
        # An octave holds 2 ln 2 × tint × knee of the white variance, and such a line has 2/3 of
        # the variance of the values (knots) that it joins.
        return np.asarray(total * np.sqrt(3 * np.log(2) * setup.duration_s * self._scene.knee_hz))

    @cached_property
    def _knots(self) -> NDArray[np.float32]:
        return self._random.standard_normal((65_521, NPORTS_MAX), dtype=np.float32)

    def _apply_faults(
        self,
        level: NDArray[np.float32],
        seconds: NDArray[np.float64],
        setup: Setup,
        faults: Mapping[str, Any],
    ) -> None:
        level[:, _words_with(faults, "weak")] /= 2
        unplugged = _words_with(faults, "unplugged")
        level[:, unplugged] = self._random.normal(
            UNPLUGGED_COUNTS, ADC_NOISE_COUNTS / setup.samples**0.5, level[:, unplugged].shape
        )
        inverted = _words_with(faults, "inverted")
        level[:, inverted] = ADC_FULL_SCALE - level[:, inverted]
        level[:, _words_with(faults, "dead")] = DEAD_COUNTS
        level[np.ix_(seconds % DROPOUT_EVERY_S < DROPOUT_S, _words_with(faults, "dropouts"))] = 0
        saturated = (
            _words_with(faults, "saturated") | _words_with(faults, "saturated-ref") & ~_IS_SIG
        )
        level[:, saturated] = ADC_FULL_SCALE
        slaves = np.array(faults.get("slave-map", self._wiring.slaves))[_PORT_OF]
        level[:, np.isin(slaves, faults.get("slave", ()))] = 0


def _beams(scan_s: NDArray[np.float64]) -> NDArray[np.float32]:
    """(rows, feeds): the share of the source that each feed sees. A long scan repeats the nod."""
    first_s, last_s = OBSERVATORY_TIMING[0].start_s, OBSERVATORY_TIMING[-1].end_s
    nod_s = np.where(scan_s < last_s, scan_s, first_s + (scan_s - first_s) % last_s)
    times_s, places = [0.0], [PLACE_BEFORE_NOD]
    for feed, start_s, end_s in OBSERVATORY_TIMING:
        times_s += [start_s, end_s]
        places += [FEED_PLACES[feed]] * 2
    off_axis = np.interp(nod_s, times_s, places)[:, None] - list(FEED_PLACES.values())
    return np.asarray(0.5 ** (4 * off_axis**2), dtype=np.float32)


def _digitize(level: NDArray[np.float32], samples: int) -> NDArray[np.uint32]:
    """Sum the samples. A word overflows if the ADC saturates, or the sum does not fit 32 bits."""
    overflow = level >= min(ADC_FULL_SCALE, OVERFLOW / samples)
    level[overflow] = 0
    words = np.asarray(level.clip(0) * np.float64(samples), dtype=np.uint32)
    words[overflow] = OVERFLOW
    return words


def _words_with(faults: Mapping[str, Any], fault: str) -> NDArray[np.bool_]:
    """The words of the ports that have this fault."""
    if fault not in faults:
        return np.zeros(NWORDS, dtype=bool)
    return np.isin(_PORT_OF + 1, faults[fault])


def _by_feed(
    values: Mapping[str, Sequence[float]], is_xl: NDArray[np.bool_]
) -> NDArray[np.float64]:
    return np.where(is_xl, np.take(values["XL"], _BAND_OF), np.take(values["YR"], _BAND_OF))
