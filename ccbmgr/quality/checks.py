"""The judge of integrations, for the daemon as they come and for the readers of a file alike."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.text import name_ports
from ccbmgr.base.times import NS_PER_S
from ccbmgr.health import data_catalogue
from ccbmgr.health.message_kind import Kind
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, pattern_words
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality import row_checks
from ccbmgr.quality.cal_check import CalCheck
from ccbmgr.quality.row_checks import Mask
from ccbmgr.quality.row_layout import RowLayout

STUCK_S = 0.5
STUCK_REPEATS = (2, 16)  # the fewest and the most that are asked for, whatever STUCK_S comes to
STUCK_CELLS = 4  # so many repeats in all are enough, if each phase of a port has its share
NOISY_SUM = 10**6  # a smaller sum may have so little noise that chance gives that many

# What each finding says, given its ports and what was seen on them.
_WORDS = {
    data_catalogue.DATA_SLAVE: "Slave not OK on {ports} ({seen}), so their data are bad",
    data_catalogue.DATA_OVERFLOW: "Overflow on {ports} ({seen})",
    data_catalogue.DATA_NO_SIGNAL: "No signal on {ports} ({seen})",
    data_catalogue.DATA_LEVEL: "Level out of range on {ports} ({seen})",
    data_catalogue.DATA_STUCK: "The data have stopped changing on {ports} ({seen})",
    data_catalogue.DATA_NO_CAL: "Cal commanded, but no deflection seen on {ports} ({seen})",
    data_catalogue.DATA_SWAPPED: "A cal diode shows in the wrong feed on {ports} ({seen})",
    data_catalogue.DATA_PATTERN: "The test pattern is wrong on {ports} ({seen})",
    data_catalogue.DATA_TIME: "The time stamps have left start + n × tint ({seen})",
    data_catalogue.DATA_LEAP_SECOND: "A leap second has fallen in the scan, so {seen}",
    data_catalogue.DATA_CAL_FLAGS: "The cal flags do not follow the cal cycle ({seen})",
    data_catalogue.DATA_UNUSABLE: "Integrations are marked unusable for no cause ({seen})",
}
WHOLE_ROW = 0  # stands for the port, in a finding that is about none


class Finding(NamedTuple):
    kind: Kind
    seen: dict[int, str]  # by port
    trouble: Trouble


def describe(kind: Kind, seen: dict[int, str]) -> str:
    alike = set(seen.values())
    detail = "; ".join(alike if len(alike) == 1 else (f"{p}: {s}" for p, s in seen.items()))
    return _WORDS[kind].format(ports=name_ports(seen), seen=detail)


class DataChecker:
    """Judges every row of one scan or intra-scan, a batch at a time.

    A port gets the finding for its root cause: a dead one is not also out of range or stuck.
    """

    def __init__(self, view: RowLayout, limits: QualityLimits) -> None:
        self.view = view
        self.cal = CalCheck(view, limits.cal_deflection_min)
        self._limits, self._samples = limits, view.setup.samples
        self._cycles = len(view.cal_steps) > 1
        fewest, most = STUCK_REPEATS
        self._repeats = max(fewest, min(most, int(STUCK_S / view.setup.duration_s)))
        self._recent = np.empty((0, *view.index.shape), np.uint32)

    def see(self, batch: Batch, start_ns: int | None = None) -> list[Finding]:
        """Rows are held to their header only if they have one, and so a `start_ns`."""
        findings = list(self._see_ports(batch))
        if start_ns is not None:
            findings += self._see_rows(batch, start_ns)
        return findings

    def _see_rows(self, batch: Batch, start_ns: int) -> Iterator[Finding]:
        setup, steps, numbers = self.view.setup, self.view.cal_steps, batch["number"]
        errors_ns = row_checks.time_errors_ns(batch, start_ns, setup)
        if (off := row_checks.off_step(errors_ns)).any():
            leap = row_checks.after_leap_second(batch, start_ns, errors_ns)
            error = f"by {errors_ns[off][-1] / NS_PER_S:+.6g} s"
            yield from self._on_rows(data_catalogue.DATA_TIME, numbers, off & ~leap, error)
            yield from self._on_rows(
                data_catalogue.DATA_LEAP_SECOND, numbers, leap, "DMJD repeats one"
            )
        wrong = row_checks.wrong_diodes(batch, steps) != 0
        yield from self._on_rows(data_catalogue.DATA_CAL_FLAGS, numbers, wrong)
        needless = row_checks.needlessly_unusable(batch, steps, setup)
        yield from self._on_rows(data_catalogue.DATA_UNUSABLE, numbers, needless)

    def _see_ports(self, batch: Batch) -> Iterator[Finding]:
        data, numbers = cells(batch, self.view.index), batch["number"]
        unsound = np.zeros((len(batch), len(self.view.ports)), dtype=bool)
        for kind, bad, seen in self._port_faults(batch, data):
            bad &= ~unsound
            unsound |= bad
            yield from self._on_ports(kind, numbers, bad, seen)
        if self._cycles and not self.view.setup.selftest:
            numbers, no_cal, swapped = self.cal.see(batch, data, unsound)
            small = f"under {self._limits.cal_deflection_min:g} counts a sample"
            yield from self._on_ports(data_catalogue.DATA_NO_CAL, numbers, no_cal, lambda *_: small)
            sign = "its step in SIG − REF has the wrong sign"
            yield from self._on_ports(
                data_catalogue.DATA_SWAPPED, numbers, swapped, lambda *_: sign
            )

    def _port_faults(
        self, batch: Batch, data: NDArray[np.uint32]
    ) -> Iterator[tuple[Kind, Mask, Callable[[int, int], str]]]:
        """Root causes first: a (rows, NPORTS) mask, and words for any place in it.

        Sound data are passed by their extremes alone, which is what makes this cheap.
        """
        view, limits, samples = self.view, self._limits, self._samples
        if not batch["slave_ok"].all():
            failed = ~batch["slave_ok"][:, view.slaves]
            yield data_catalogue.DATA_SLAVE, failed, lambda _, at: f"slave {view.slaves[at]}"
        if view.setup.selftest:
            pattern = pattern_words(batch["number"]).take(view.index, axis=1)
            yield (
                data_catalogue.DATA_PATTERN,
                _in_any_phase(data != pattern),
                lambda *_: "other values",
            )
            return
        least, most = int(data.min()), int(data.max())
        if most == OVERFLOW:
            over = data == OVERFLOW
            yield (
                data_catalogue.DATA_OVERFLOW,
                _in_any_phase(over),
                lambda r, at: self._phases(over[r, :, at]),
            )
            most = int((data + np.uint32(1)).max())  # the marker wraps round to 0
        if least < limits.no_signal_below * samples:
            dead = _in_any_phase(data < limits.no_signal_below * samples)
            under = f"under {limits.no_signal_below:g} counts"
            yield data_catalogue.DATA_NO_SIGNAL, dead, lambda *_: under
        if least < limits.level_low * samples or most > (limits.level_high or 6000) * samples:
            # A bright source raises one beam alone, so the upper limit is for SIG and REF together.
            pairs = data.reshape(len(data), -1, min(2, data.shape[1]), data.shape[2]).mean(axis=2)
            highest, lowest = pairs.max(axis=1) / samples, data.min(axis=1) / samples
            level = np.where(highest > (limits.level_high or 6000), highest, lowest)
            out = (level < limits.level_low) | (level > (limits.level_high or 6000))
            yield (
                data_catalogue.DATA_LEVEL,
                out,
                lambda r, at: f"{level[r, at]:.0f} counts a sample",
            )
        run = np.concatenate([self._recent, data])
        self._recent = run[-max(self._repeats, STUCK_CELLS) :].copy()
        for stuck in (self._stuck_port(run), self._stuck_cell(run)):
            if stuck is not None:
                too_early = np.zeros((len(run) - len(stuck), data.shape[2]), dtype=bool)
                stuck = np.concatenate([too_early, stuck])[-len(data) :]
                yield data_catalogue.DATA_STUCK, stuck, lambda *_: "the same values again"

    def _stuck_port(self, run: NDArray[np.uint32]) -> Mask | None:
        """For the last rows of `run`, where all of a port's phases have stood still together."""
        same = run[1:] == run[:-1]
        if np.count_nonzero(same) < STUCK_CELLS:
            return None
        still = ~_in_any_phase(~same | (run[1:] < NOISY_SUM))
        for _ in range(STUCK_CELLS // run.shape[1] - 1):
            still = still[1:] & still[:-1]
        return still

    def _stuck_cell(self, run: NDArray[np.uint32]) -> Mask | None:
        """For the last rows of `run`, where a cell has repeated itself too often for chance."""
        repeats = self._repeats
        rows = max(0, len(run) - repeats)
        lag = 2 if repeats > 3 else 1  # which also shows two stale buffers that take turns

        def repeated(at: int) -> Mask:
            return np.asarray(run[at : at + rows] == run[at - lag : at - lag + rows])

        same = repeated(repeats) & repeated(lag) & (run[repeats:] != OVERFLOW)
        if not same.any():
            return None
        for at in range(lag + 1, repeats):
            same &= repeated(at)
        return _in_any_phase(same)

    def _phases(self, hit: Mask) -> str:
        names = [str(phase) for phase, bad in zip(self.view.setup.phases, hit, strict=True) if bad]
        return "all phases" if hit.all() else " and ".join(names)

    def _on_ports(
        self, kind: Kind, numbers: NDArray[np.integer], bad: Mask, seen: Callable[[int, int], str]
    ) -> Iterator[Finding]:
        if bad.any():
            first_rows, hit = bad.argmax(axis=0).tolist(), np.flatnonzero(bad.any(axis=0)).tolist()
            words = {self.view.ports[at]: seen(first_rows[at], at) for at in hit}
            yield Finding(kind, words, self._during(numbers[bad.any(axis=1)], tuple(words)))

    def _on_rows(
        self, kind: Kind, numbers: NDArray[np.integer], bad: Mask, seen: str = ""
    ) -> Iterator[Finding]:
        if bad.any():
            words = seen or f"as in integration {numbers[bad][-1]}"
            yield Finding(kind, {WHOLE_ROW: words}, self._during(numbers[bad], ()))

    def _during(self, numbers: NDArray[np.integer], ports: tuple[int, ...]) -> Trouble:
        duration_s = self.view.setup.duration_s
        return Trouble(
            ports, int(numbers.min()) * duration_s, (int(numbers.max()) + 1) * duration_s
        )


def _in_any_phase(mask: Mask) -> Mask:
    """As `any(axis=1)`, which is several times slower over so short an axis."""
    result = mask[:, 0].copy()
    for phase in range(1, mask.shape[1]):
        result |= mask[:, phase]
    return result
