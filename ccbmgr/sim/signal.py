"""A model of the receiver and the sky. Its numbers are plausible, not measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import DEFAULT_SLAVES, Port
from ccbmgr.instrument.integrations import OVERFLOW, Batch
from ccbmgr.instrument.setup import NPORTS_MAX, Diode, Phase, Setup
from ccbmgr.instrument.times import NS_PER_S, TICKS_PER_S

ADC_FULL_SCALE = 2**14 - 1
SKY_COUNTS = 2250.0
GAIN_SPREAD = 0.07
CAL_SIG_COUNTS, CAL_REF_COUNTS = 100.0, 30.0
SOURCE_COUNTS = 20.0
DEAD_COUNTS = 3.0
NOD_S = 5.0  # on each beam
DRIFT, DRIFT_PERIOD_S = 0.01, 47.0
BANDWIDTH_HZ = 3.5e9

_IS_SIG = np.array([Phase(a, b).is_sig for a in (0, 1) for b in (0, 1)])
_CAL_COUNTS = np.where(_IS_SIG, CAL_SIG_COUNTS, CAL_REF_COUNTS).astype(np.float32)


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
        self._gains = 1 + GAIN_SPREAD * self._random.uniform(-1, 1, NPORTS_MAX)
        self._drift_phases = self._random.uniform(0, 2 * np.pi, NPORTS_MAX).astype(np.float32)
        self._sees_cal_a = np.array(wiring.sees_cal_a)
        self._slaves = np.array(wiring.slaves)
        # A port looks through its own feed in SIG, and through the other in REF.
        self._on_feed_a = (self._sees_cal_a[:, None] == _IS_SIG).astype(np.float32)

    def words(self, batch: Batch, setup: Setup, faults: Mapping[str, Any]) -> NDArray[np.uint32]:
        """The (rows, 16, 4) words of a batch whose times and cal flags are set."""

        def ports(fault: str) -> list[int]:
            return [port - 1 for port in faults.get(fault, ())]

        seconds = batch["time_ns"] / NS_PER_S
        cal = np.where(self._sees_cal_a, batch["cal_a"][:, None], batch["cal_b"][:, None])
        cal[:, ports("no-cal")] = False
        # The source is in one beam and then the other. Each (rows, 16, 4) array is float32.
        in_a = (seconds // NOD_S % 2).astype(np.intp)
        sky = SKY_COUNTS + SOURCE_COUNTS * np.stack([1 - self._on_feed_a, self._on_feed_a])
        level = sky[in_a]
        level += cal[:, :, None] * _CAL_COUNTS

        turn = (seconds % DRIFT_PERIOD_S * 2 * np.pi / DRIFT_PERIOD_S).astype(np.float32)
        gains = self._gains * (1 + DRIFT * np.sin(turn[:, None] + self._drift_phases))
        level *= gains.astype(np.float32)[:, :, None]
        noise = self._random.standard_normal(level.shape, dtype=np.float32)
        level *= 1 + noise * np.float32((BANDWIDTH_HZ * setup.samples / TICKS_PER_S) ** -0.5)

        level[:, ports("inverted")] = ADC_FULL_SCALE - level[:, ports("inverted")]
        level[:, ports("dead")] = DEAD_COUNTS
        level[:, ports("saturated")] = ADC_FULL_SCALE
        for port in ports("saturated-ref"):
            level[:, port, ~_IS_SIG] = ADC_FULL_SCALE
        level[:, np.isin(self._slaves, faults.get("slave", ()))] = 0

        sums = level * np.float64(setup.samples)
        sums[(level >= ADC_FULL_SCALE) | (sums >= OVERFLOW)] = OVERFLOW
        return np.asarray(sums, dtype=np.uint32)

    def readings(self) -> dict[str, float]:
        wobble = self._random.normal(0, 0.05, 6).tolist()
        return {
            "temp_master": 38 + wobble[0],
            **{f"temp_slave{n}": 34 + n / 2 + wobble[1 + n] for n in range(4)},
            "supply_5v": 5.02 + wobble[5] / 10,
            "pps_ok": 1,
            "clock_ok": 1,
        }
