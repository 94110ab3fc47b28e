"""A model of the receiver and the sky. Its numbers are plausible, not measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import NS_PER_S, TICKS_PER_S
from ccbmgr.instrument.cabling import DEFAULT_SLAVES, Port
from ccbmgr.instrument.integrations import NWORDS, OVERFLOW, WORDS_PER_PORT, Batch
from ccbmgr.instrument.setup import NPORTS_MAX, Diode, Phase, Setup

ADC_FULL_SCALE = 2**14 - 1
SKY_COUNTS = 2250.0
GAIN_SPREAD = 0.07
CAL_SIG_COUNTS, CAL_REF_COUNTS = 100.0, 30.0
SOURCE_COUNTS = 20.0
DEAD_COUNTS = 3.0
NOD_S = 5.0  # on each beam
DRIFT, DRIFT_PERIOD_S = 0.01, 47.0
BANDWIDTH_HZ = 3.5e9

# For each of the 64 words: its port's index, and whether its phase is SIG.
_PORT_OF = np.arange(NWORDS) // WORDS_PER_PORT
_IS_SIG = np.tile([Phase(a, b).is_sig for a in (0, 1) for b in (0, 1)], NPORTS_MAX)


@dataclass(frozen=True)
class Wiring:
    """What the model needs to know of each of the sixteen ports."""

    slaves: Sequence[int]
    sees_cal_a: Sequence[bool]

    @classmethod
    def of(
        cls,
        cabled: Sequence[Port] = (),
        cal_a: Diode = "XL",
        slaves: Sequence[int] = DEFAULT_SLAVES,
    ) -> "Wiring":
        """Ports with no description alternate by fours between the feeds, as the Ka ports do."""
        diodes = ["XL" if index // 4 % 2 else "YR" for index in range(NPORTS_MAX)]
        for port in cabled:
            if port.signal:
                diodes[port.number - 1] = port.signal.diode
        return cls(slaves, [diode == cal_a for diode in diodes])


class Signal:
    def __init__(self, seed: int, wiring: Wiring) -> None:
        self._random = np.random.default_rng(seed)
        self._gains = 1 + GAIN_SPREAD * self._random.uniform(-1, 1, NPORTS_MAX)[_PORT_OF]
        turns = self._random.uniform(0, 2 * np.pi, NPORTS_MAX)[_PORT_OF]
        self._drifts = DRIFT * np.array([np.cos(turns), np.sin(turns)], dtype=np.float32)
        self._sees_cal_a = np.array(wiring.sees_cal_a)[_PORT_OF]
        self._slaves = np.array(wiring.slaves)[_PORT_OF]

    def words(self, batch: Batch, setup: Setup, faults: Mapping[str, Any]) -> NDArray[np.uint32]:
        """All 64 words, for a batch whose times and cal flags are set."""

        def hit(fault: str) -> NDArray[np.bool_]:
            return np.isin(_PORT_OF + 1, faults.get(fault, ()))

        seconds = batch["time_ns"] / NS_PER_S
        beam = (seconds // NOD_S % 2).astype(np.intp)
        level = self._steady_levels(hit("no-cal"))[beam, batch["cal_a"] + 0, batch["cal_b"] + 0]

        turn = 2 * np.pi * (seconds / DRIFT_PERIOD_S % 1)
        wobble = self._random.standard_normal(level.shape, dtype=np.float32)
        wobble *= (BANDWIDTH_HZ * setup.samples / TICKS_PER_S) ** -0.5
        wobble += np.column_stack([np.sin(turn), np.cos(turn)]).astype(np.float32) @ self._drifts
        level *= 1 + wobble

        if faults:
            level[:, hit("inverted")] = ADC_FULL_SCALE - level[:, hit("inverted")]
            level[:, hit("dead")] = DEAD_COUNTS
            level[:, hit("saturated") | hit("saturated-ref") & ~_IS_SIG] = ADC_FULL_SCALE
            level[:, np.isin(self._slaves, faults.get("slave", ()))] = 0
        overflow = level >= min(ADC_FULL_SCALE, OVERFLOW / setup.samples)
        level[overflow] = 0
        words = np.asarray(level * np.float64(setup.samples), dtype=np.uint32)
        words[overflow] = OVERFLOW
        return words

    def _steady_levels(self, no_cal: NDArray[np.bool_]) -> NDArray[np.float32]:
        """Counts a sample, by (beam that holds the source, cal A, cal B, word)."""
        beam, cal_a, cal_b = np.indices((2, 2, 2, 1))[:3]
        # A port looks through its own feed in SIG, and through the other in REF.
        source = SOURCE_COUNTS * ((self._sees_cal_a == _IS_SIG) == beam)
        lit = np.where(self._sees_cal_a, cal_a, cal_b) * ~no_cal
        cal = lit * np.where(_IS_SIG, CAL_SIG_COUNTS, CAL_REF_COUNTS)
        return np.asarray((SKY_COUNTS + source + cal) * self._gains, dtype=np.float32)

    def readings(self) -> dict[str, float]:
        wobble = self._random.normal(0, 0.05, 6).tolist()
        return {
            "temp_master": 38 + wobble[0],
            **{f"temp_slave{n}": 34 + n / 2 + wobble[1 + n] for n in range(4)},
            "supply_5v": 5.02 + wobble[5] / 10,
            "pps_ok": 1,
            "clock_ok": 1,
        }
