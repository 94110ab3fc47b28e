"""Checks that each cal diode moves each port as it should.

A port looks through its own feed in SIG and through the other feed in REF, and each diode shines
into one feed. So when a diode comes on, the phases that face it rise and the others stay. If
SIG and REF rise alike, a phase switch has stopped.

A step is the change between the usable rows on either side of a diode's switching. A source can
spoil any one step. So a port is blamed when three steps, each taken while the sky was steady, show
the same fault with no good step between. The blame runs from its last good step to its next one.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.catalogue import DATA_LEVEL, DATA_NO_CAL, DATA_NO_SWITCHING, DATA_SWAPPED
from ccbmgr.instrument.setup import A, B
from ccbmgr.quality.port_checks import PortFault, fixed
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Indices, Levels, Mask, Stretches, Window

DIODES = (A, B)
STATES = 4  # of the diodes: none, A, B or both. A transition is 4 × the old state + the new one.
STEPS_TO_BLAME = 3
# A change of less than this share of the level may be noise or weather. A diode adds about 15% in
# clear weather, and 3% in the heaviest rain.
NEGLIGIBLE_SHARE = 0.015
INVERTED_ABOVE = 6000.0  # counts per sample; even the heaviest rain, inverted, reads this much
LARGEST_STEP = 1000.0  # counts per sample; the Ka diodes give 700 at the highest gain reported
MOTION_MARGIN = 4  # a step spans two rows of motion or more, and the motion may be growing
LONGEST_SETTLING = 1000  # integrations; it bounds the rows that must be kept from batch to batch
FAULTS = (DATA_NO_CAL, DATA_SWAPPED, DATA_LEVEL, DATA_NO_SWITCHING)
NO_CAL, NO_SWITCHING = FAULTS.index(DATA_NO_CAL), FAULTS.index(DATA_NO_SWITCHING)


class Steps(NamedTuple):
    """The switchings of the diodes that end in a window's new rows."""

    before: Indices  # rows of the window
    after: Indices
    transition: NDArray[np.uint8]
    change: Levels  # of the sums: (steps, NPHASES, NPORTS)


class CalCheck:
    """While every step is good, it only keeps a note of them. That keeps it cheap."""

    def __init__(self, layout: RowLayout, least_step: float) -> None:
        setup, nports = layout.setup, len(layout.ports)
        self._least_step = least_step
        self._good_step = 2 * least_step  # the margin keeps noise from passing for a diode
        self._details = (  # of each of the FAULTS
            f"{{diode}} diode's step is under {least_step:g} counts per sample",
            "its step in SIG − REF has the wrong sign",
            "a cal diode lowers the level, as if the input were inverted",
            "a cal diode raises SIG and REF alike",
        )
        self._diode_names = ("XL", "YR") if layout.cal_a == "XL" else ("YR", "XL")
        self._known = np.array([feed.diode is not None for feed in layout.feeds])
        self._facing, self._other, self._applies = _tabulate_transitions(layout)
        self._net = self._facing - self._other  # the difference cancels the atmosphere
        # The two rows of a step may be this far apart. Any further, and there is a gap between.
        self._reach = min(setup.settling_integs, LONGEST_SETTLING) + 2
        # The sky's own motion is measured between rows with the same diodes on: adjacent rows if
        # some state lasts long enough, or else rows that are one cal cycle apart.
        has_long_state = any(step.integrations > self._reach for step in layout.cal_steps)
        self._motion_lag = 1 if has_long_state else setup.cal_cycle_integs
        self.rows_needed = (3 * STATES + 1) * self._reach
        self._cycle = setup.cal_cycle_integs
        self._streaks: Indices = np.zeros((len(DIODES), len(FAULTS), nports), np.intp)
        self._stretches = [[Stretches(nports) for _ in FAULTS] for _ in DIODES]
        # For each diode and port: the row of the latest step that needed no closer look.
        self._last_good: Indices = np.zeros((len(DIODES), nports), np.intp)
        self._recent: deque[tuple[NDArray[np.uint8], Levels]] = deque(maxlen=12)

    def latest_steps(self) -> dict[int, Levels]:
        """Each diode's last three steps in counts per sample: (3, NPORTS), NaN where unsound."""
        if not self._recent:
            return {}
        transition, rise = map(np.concatenate, zip(*self._recent, strict=True))
        applies = self._applies[transition]
        rise = np.where(applies, rise, np.nan)
        return {d: rise[applies[:, at].any(axis=1), at][-3:] for at, d in enumerate(DIODES)}

    def see(self, window: Window, unsound: Mask) -> list[PortFault]:
        steps = self._find_steps(window)
        suspicious = np.count_nonzero(self._streaks)
        if not (len(steps.after) or suspicious):
            return []
        rise = _weigh(self._net, steps)
        rise = np.where(self._known, rise, np.abs(rise))  # an unknown feed may step either way
        if np.count_nonzero(unsound):
            is_void = unsound[steps.before] | unsound[steps.after]
            rise = np.where(is_void[:, None], np.nan, rise)
        if len(rise):
            self._recent.append((steps.transition, rise))
        applies = self._applies.take(steps.transition, 0)
        doubtful = (rise < self._good_step) & applies
        if suspicious or np.count_nonzero(doubtful):
            return self._look_closely(window, steps, rise, doubtful)
        rows = window.first_row + steps.after
        self._last_good = np.maximum(self._last_good, (applies * rows[:, None, None]).max(axis=0))
        return []

    def _find_steps(self, window: Window) -> Steps:
        usable = window.rows["usable"].nonzero()[0]
        lit = window.lit[usable]
        switched = (lit[1:] != lit[:-1]).nonzero()[0]
        before, after = usable[switched], usable[1:][switched]
        numbers = window.rows["number"]
        wanted = (after >= window.old) & (numbers[after] - numbers[before] <= self._reach)
        before, after = before[wanted], after[wanted]
        change = window.sums.take(after, 0).astype(np.float64) - window.sums.take(before, 0)
        return Steps(before, after, window.lit[before] * STATES + window.lit[after], change)

    def _look_closely(
        self, window: Window, steps: Steps, rise: Levels, doubtful: Mask
    ) -> list[PortFault]:
        applies = self._applies[steps.transition]
        motion = self._sky_motion(window, steps.before)[:, None]
        faulty = self._classify(window, steps, rise, motion) & applies[:, :, None]
        evidence = faulty * self._weights(window, steps)[:, None, None]
        cleared = self._clear(rise, motion, faulty) & applies[:, :, None]
        streaks = self._count_streaks(evidence, cleared)
        proved = faulty & (streaks >= STEPS_TO_BLAME)
        # A port that has stopped switching may never face one of the diodes, which is not dead.
        proved[:, :, NO_CAL] &= ~streaks[:, :, NO_SWITCHING].any(axis=1, keepdims=True)
        # A fault ends at a step that clears it, or when another fault takes its place.
        ended = cleared | (applies & ~doubtful)[:, :, None] & (streaks == 0)
        ended |= proved.any(axis=2, keepdims=True) & ~proved

        found = []
        for at, fault in np.ndindex(len(DIODES), len(FAULTS)):
            begins, proof = np.zeros((2, *window.shape), bool)
            begins[steps.after], proof[steps.after] = ended[:, at, fault], proved[:, at, fault]
            stretches = self._stretches[at][fault]
            stretches.begin_at(self._last_good[at])
            if blame := stretches.see(window, begins, proof):
                other_is_dead = self._streaks[1 - at, NO_CAL].any()
                diode = "a" if other_is_dead else f"the {self._diode_names[at]}"
                detail = self._details[fault].format(diode=diode)
                found.append(PortFault(FAULTS[fault], blame, fixed(detail)))
        return found

    def _classify(self, window: Window, steps: Steps, rise: Levels, motion: Levels) -> Mask:
        """Which steps show each of the FAULTS: (steps, diodes, FAULTS, NPORTS).

        `rise` is NaN where a row is unsound, so that such a step shows none of them.
        """
        facing, other = _weigh(self._facing, steps), _weigh(self._other, steps)
        level = np.minimum(window.cold[steps.before], window.cold[steps.after])[:, None]
        negligible = np.maximum(NEGLIGIBLE_SHARE * level, self._least_step)
        facing_stayed, other_stayed = np.abs(facing) < negligible, np.abs(other) < negligible
        wrong_way = (rise <= -negligible - self._least_step) & self._known
        # When one diode goes off just as the other comes on, a swap shows as a fall.
        crossed = np.isin(steps.transition, (A * STATES + B, B * STATES + A))[:, None, None]

        no_net_step = np.abs(rise) < self._least_step
        missing = no_net_step & facing_stayed
        unswitched = no_net_step & (facing >= negligible)
        swapped = wrong_way & (facing_stayed | crossed)
        # A source that leaves the beam falls too, so the fall must also be of a diode's size.
        plausible = (level > INVERTED_ABOVE) & (rise > -LARGEST_STEP)
        inverted = wrong_way & other_stayed & ~crossed & plausible
        steady = motion < negligible
        return np.stack([missing, swapped, inverted, unswitched], axis=2) & steady[:, :, None]

    def _clear(self, rise: Levels, motion: Levels, faulty: Mask) -> Mask:
        """Which steps clear a port of the suspicion of each of the FAULTS."""
        good = rise >= self._good_step
        # A diode gets little margin, or a weak one would be blamed whenever the telescope slews.
        shines = rise >= self._least_step + motion
        # A source can make a stopped switch look good, but only by as much as the sky moves.
        surely_good = rise >= self._good_step + MOTION_MARGIN * motion
        return np.stack([shines, good, good, surely_good | faulty[:, :, NO_CAL]], axis=2)

    def _sky_motion(self, window: Window, rows: Indices) -> Levels:
        """How much each port last changed, just before these rows, while no diode switched."""
        lag, usable = self._motion_lag, window.rows["usable"]
        comparable = usable[lag:] & usable[:-lag] & (window.lit[lag:] == window.lit[:-lag])
        ends = comparable.nonzero()[0] + lag
        if not len(ends):
            return np.full((len(rows), window.shape[1]), np.inf)
        end = ends[np.searchsorted(ends, rows, side="right") - 1]
        is_recent = (end <= rows) & (rows - end <= STATES * self._reach)
        change = np.subtract(window.sums[end], window.sums[end - lag], dtype=np.float64)
        return np.where(is_recent[:, None], np.abs(change).max(axis=1) / window.samples, np.inf)

    def _weights(self, window: Window, steps: Steps) -> Indices:
        """How many times each step counts, for each port.

        A scan may have only one pulse of a diode. So a step in the first cal cycle counts twice,
        provided that the sky was steady in all of the rows leading up to it.
        """
        weights = np.ones((len(steps.before), window.shape[1]), np.intp)
        for at in np.flatnonzero(window.rows["number"][steps.before] < self._cycle):
            row = steps.before[at]
            lead_up = np.arange(max(self._motion_lag, row - STATES * self._reach), row + 1)
            motion = self._sky_motion(window, lead_up).max(axis=0, initial=0)
            weights[at] += motion < NEGLIGIBLE_SHARE * window.cold[row]
        return weights

    def _count_streaks(self, evidence: Indices, cleared: Mask) -> Indices:
        """At each step, how many steps have shown each fault since the port was last cleared."""
        total = np.cumsum(evidence, axis=0) + self._streaks
        streaks: Indices = total - np.maximum.accumulate(total * cleared, axis=0)
        if len(streaks):
            self._streaks = streaks[-1]
        return streaks


def _weigh(weights: Levels, steps: Steps) -> Levels:
    """Combine the phases of each step, to give counts per sample: (steps, diodes, NPORTS)."""
    return np.asarray(np.einsum("sdhp,shp->sdp", weights.take(steps.transition, 0), steps.change))


def _tabulate_transitions(layout: RowLayout) -> tuple[Levels, Levels, Mask]:
    """For each transition and diode: weights for the two beams, and the ports that it tests.

    The weights, of shape (transitions, diodes, NPHASES, NPORTS), turn a change in the sums into
    the rise of the beam that faces the diode, and of the other beam, as if the diode came on.
    """
    phases, diodes = layout.setup.phases, [feed.diode for feed in layout.feeds]
    is_sig = np.array([[phase.is_sig] for phase in phases])
    faces_a = is_sig == np.array([diode == layout.cal_a for diode in diodes])
    # With one phase a port sees only one diode, so it can be tested only if we know which.
    testable = np.array([layout.switched or diode is not None for diode in diodes])
    per_sample = 1 / (max(1, len(phases) // 2) * layout.setup.samples)

    facing, other = np.zeros((2, STATES**2, len(DIODES), *faces_a.shape))
    applies = np.zeros((STATES**2, len(DIODES), len(diodes)), bool)
    for at, (diode, faces) in enumerate(zip(DIODES, (faces_a, ~faces_a), strict=True)):
        joint_steps_count = not _ever_switches_alone(layout, diode)
        for transition in range(STATES**2):
            old, new = divmod(transition, STATES)
            alone = old ^ new == diode
            if alone or (old ^ new == A | B and joint_steps_count):
                weight = per_sample if new & diode else -per_sample
                facing[transition, at] = weight * faces
                # If the other diode switches too, the other beam is no guide to the sky.
                other[transition, at] = weight * ~faces * alone
                applies[transition, at] = testable & faces.any(axis=0)
    return facing, other, applies


def _ever_switches_alone(layout: RowLayout, diode: int) -> bool:
    """Only such steps can show a swap in every cycle, so they are the ones to use if possible."""
    settling = layout.setup.settling_integs
    states = [step.diodes for step in layout.cal_steps if step.integrations > settling]
    return any(state ^ states[at - 1] == diode for at, state in enumerate(states))
