"""The simulated CCB itself: its set-up, its scans and its integrations. It has no socket."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.base.times import NS_PER_DAY, NS_PER_S
from ccbmgr.instrument.integrations import (
    INTEGRATION,
    INTRA_SCAN,
    WORDS_PER_PORT,
    Batch,
    diodes_on,
    pattern_words,
)
from ccbmgr.instrument.setup import CAL_STEP_NAMES, SWITCH_SETS, A, B, CalStep, Setup
from ccbmgr.link import codec
from ccbmgr.sim.faults import KINDS
from ccbmgr.sim.replay import Replay
from ccbmgr.sim.signal_model import Signal


@dataclass(frozen=True)
class Loaded:
    """The set-up that the manager has sent. The cal cycle is in `steps`, not in `setup`."""

    setup: Setup = Setup()  # noqa: RUF009 - it is immutable
    steps: tuple[CalStep, ...] = Setup().cal_steps("XL")


@dataclass
class Run:
    """A scan, or the intra-scan that the server runs between scans."""

    tag: int
    start_ns: int
    loaded: Loaded
    stamp_offset_ns: int = 0
    next_number: int = 0


class Backend:
    """Times are Unix nanoseconds by the server's own clock. `faults` holds those now in force."""

    def __init__(
        self, signal: Signal, faults: Mapping[str, Any], now_ns: int, replay: Replay | None = None
    ) -> None:
        self._signal, self._faults, self._replay = signal, faults, replay
        self._loaded = Loaded()
        self._armed: Run | None = None
        self.standby = False
        self.run = Run(INTRA_SCAN, now_ns, self._loaded)

    @property
    def scanning(self) -> bool:
        return self.run.tag != INTRA_SCAN

    def obey(self, command: codec.Command, now_ns: int) -> None:
        """Carry out a command, or raise ParameterError."""
        match command:
            case codec.SetPhaseSwitch(active, closed, samp_per_state):
                if max(active, closed) > A | B:
                    raise ParameterError("there are only switches A and B")
                self._load(
                    active_switches=SWITCH_SETS[active],
                    closed_switches=SWITCH_SETS[closed],
                    samp_per_state=samp_per_state,
                )
            case codec.SetCalDiode(steps):
                if not steps or not all(s.integrations and s.diodes <= A | B for s in steps):
                    raise ParameterError("a cal cycle needs steps, none empty, of diodes A and B")
                self._loaded = replace(self._loaded, steps=steps)
            case codec.SetTiming():
                self._load(**asdict(command))
            case codec.SetSampleType(pattern):
                self._load(selftest=_flag(pattern))
            case codec.StartScan(tag, start_s):
                self._arm(tag, start_s * NS_PER_S, now_ns)
            case codec.StopScan():
                self._begin_intra_scan(now_ns)
            case codec.SetStandby(standby):
                was, self.standby = self.standby, _flag(standby)
                if was != self.standby:
                    self._begin_intra_scan(now_ns)

    def due(self, now_ns: int) -> int:
        """How many integrations have ended and are still to be taken."""
        if self._armed and now_ns >= self._armed.start_ns:
            if unsent := self._due_in_run(self._armed.start_ns):
                return unsent
            self.run, self._armed = self._armed, None
        if self.scanning and self._replay and self.run.next_number >= self._replay.length:
            self._begin_intra_scan(max(now_ns, self.run.start_ns + 1))
        return self._due_in_run(now_ns)

    def take(self, count: int) -> Batch:
        """The next `count` integrations. A recording with gaps may give fewer."""
        run = self.run
        first, run.next_number = run.next_number, run.next_number + count
        replay = self._replay if self.scanning else None
        if replay:
            batch = replay.integrations(first, count)
        else:
            batch = np.zeros(count, INTEGRATION)
            batch["number"] = np.arange(first, first + count)
        numbers = batch["number"].astype(np.int64)
        batch["tag"] = run.tag
        batch["time_ns"] = run.start_ns + numbers * run.loaded.setup.duration_ns
        if count and not replay:
            self._fill(batch, numbers)
        batch["time_ns"] += run.stamp_offset_ns
        if "byte-order" in self._faults:
            batch["words"] = batch["words"].byteswap()
        if "stamp-end" in self._faults:
            batch["time_ns"] += run.loaded.setup.duration_ns
        if jitter_s := self._faults.get("jitter"):
            batch["time_ns"] += self._signal.jitter_ns(jitter_s, len(batch))
        return batch

    def _fill(self, batch: Batch, numbers: NDArray[np.int64]) -> None:
        setup, steps = self.run.loaded.setup, self.run.loaded.steps
        diodes = diodes_on(steps, numbers)
        batch["cal_a"], batch["cal_b"] = diodes & A, diodes & B
        batch["usable"] = _settled(setup, steps, numbers)
        batch["slave_ok"] = True
        batch["slave_ok"][:, self._faults.get("slave", [])] = False
        if setup.selftest:
            batch["words"] = pattern_words(numbers)
        else:
            batch["words"] = self._signal.words(batch, setup, self._faults)
        for name, value in self._faults.items():
            if spoil := KINDS[name].spoil:
                spoil(batch, setup, value)
        for word in set(range(WORDS_PER_PORT)) - {phase.word for phase in setup.phases}:
            batch["words"][:, word::WORDS_PER_PORT] = 0

    def _due_in_run(self, now_ns: int) -> int:
        ended = (now_ns - self.run.start_ns) // self.run.loaded.setup.duration_ns
        return 0 if self.standby else max(0, ended - self.run.next_number)

    def _load(self, **values: object) -> None:
        checked = {name: fields_of(Setup)[name].check(value) for name, value in values.items()}
        self._loaded = replace(self._loaded, setup=structs.replace(self._loaded.setup, **checked))

    def _arm(self, tag: int, start_ns: int, now_ns: int) -> None:
        if tag == INTRA_SCAN or self.standby:
            raise ParameterError("the server is in standby" if self.standby else "tag is 0")
        self._loaded.setup.check()
        if self._replay:
            self._check_replayable(self._replay)
        start_ns = max(start_ns, now_ns) + round(self._faults.get("late", 0) * NS_PER_S)
        run = Run(tag, start_ns, self._loaded)
        if "midnight" in self._faults:
            midnight_ns = start_ns + round(self._faults["midnight"] * NS_PER_S)
            run.stamp_offset_ns = -midnight_ns % NS_PER_DAY
        self._armed = None if "never-start" in self._faults else run

    def _check_replayable(self, replay: Replay) -> None:
        """Refuse any other set-up, since the new file's header would not describe its rows."""
        recorded, loaded = replay.setup, self._loaded
        others = (name for name in fields_of(Setup) if name not in CAL_STEP_NAMES)
        to_set = [name for name in others if getattr(recorded, name) != getattr(loaded.setup, name)]
        if loaded.steps != replay.steps:
            to_set += CAL_STEP_NAMES
        if to_set:
            needed = " ".join(f"{name}={getattr(recorded, name)}" for name in to_set)
            raise ParameterError(f"the recording needs {needed}")

    def _begin_intra_scan(self, now_ns: int) -> None:
        try:
            self._loaded.setup.check()
            loaded = self._loaded
        except ParameterError:  # a stop must work even if only half of a new set-up has been sent
            loaded = self.run.loaded
        self._armed, self.run = None, Run(INTRA_SCAN, now_ns, loaded)


def _flag(value: int) -> bool:
    if value > 1:
        raise ParameterError(f"{value} is neither 0 nor 1")
    return bool(value)


def _settled(
    setup: Setup, steps: tuple[CalStep, ...], numbers: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Which integrations are usable.

    One is not if it starts less than `diode_rise_dt` after a diode came on, or less than
    `diode_fall_dt` after one went off. Both diodes are off before the first integration.
    """
    lead_up = min(int(numbers[0]), setup.settling_integs)
    history = np.arange(numbers[0] - lead_up, numbers[-1] + 1)
    lit, was_lit = diodes_on(steps, history), diodes_on(steps, history - 1) * (history > 0)
    came_on, went_off = lit & ~was_lit != 0, was_lit & ~lit != 0
    wait_ticks = np.maximum(setup.diode_rise_dt * came_on, setup.diode_fall_dt * went_off)
    start_ticks = history * setup.duration_ticks
    return np.asarray(start_ticks >= np.maximum.accumulate(start_ticks + wait_ticks))[lead_up:]
