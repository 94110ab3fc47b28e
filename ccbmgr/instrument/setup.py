"""The CCB's switch, cal and timing parameters, and the quantities that follow from them.

Time is counted in ticks of 100 ns, and the ADC takes one sample per tick. The phase switches stay
in each state for `samp_per_state` ticks. A switch cycle visits each state once, and an integration
is `integ_period` cycles.
"""

from functools import cache
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.times import NS_PER_TICK, TICKS_PER_S

Switches = Literal["None", "A", "B", "Both"]
Diode = Literal["XL", "YR"]
OTHER_DIODE: dict[Diode, Diode] = {"XL": "YR", "YR": "XL"}

# A set of switches or of diodes is a mask of these two bits. SWITCH_SETS[mask] is its name.
A, B = 1, 2
SWITCH_SETS: tuple[Switches, ...] = ("None", "A", "B", "Both")

NPORTS_MAX = 16
NSLAVES = 4
MIN_INTEGRATION_TICKS = TICKS_PER_S // 1000
SAMPLES_AT_1_KHZ = TICKS_PER_S // 2000  # per state; one period is a SIG state and a REF state
U16_MAX, U32_MAX = 2**16 - 1, 2**32 - 1
CAL_STEP_NAMES = ("cal_off_integs", "XL_on_integs", "both_on_integs", "YR_on_integs")


class Phase(NamedTuple):
    """One state of the two phase switches, A and B. 1 means closed."""

    a: int
    b: int

    @property
    def word(self) -> int:
        """Which of a port's four words holds this state."""
        return 2 * self.a + self.b

    @property
    def is_sig(self) -> bool:
        return self.a == self.b

    def __str__(self) -> str:
        return f"{'SIG' if self.is_sig else 'REF'}({self.a},{self.b})"


class CalStep(NamedTuple):
    """One step of the cal cycle: which diodes are on, and for how many integrations."""

    diodes: int
    integrations: int


@cache
def _phases(active: int, a_closed: int, b_closed: int) -> tuple[Phase, ...]:
    a_states = (0, 1) if active & A else (a_closed,)
    b_states = (0, 1) if active & B else (b_closed,)
    return tuple(Phase(a, b) for a in a_states for b in b_states)


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _range(high: int, description: str, low: int = 0) -> Meta:
    return Meta(ge=low, le=high, description=description)


class Setup(Struct, frozen=True, kw_only=True):
    """The parameters that are sent to the server. The defaults integrate for 5 ms at 4 kHz."""

    active_switches: Annotated[Switches, Meta(description="Which phase switches toggle.")] = "Both"
    closed_switches: Annotated[
        Switches,
        Meta(description="Which phase switches start closed. An inactive one stays closed."),
    ] = "None"
    samp_per_state: Annotated[
        int, _range(U16_MAX, "ADC samples per switch state, at one per 100 ns tick.", low=250)
    ] = 1250
    integ_period: Annotated[
        int, _range(U16_MAX, "Switch cycles per integration, which must last at least 1 ms.", low=1)
    ] = 10
    phase_switch_dt: Annotated[
        int, _range(U16_MAX, "Ticks discarded after each switch; less than samp_per_state.")
    ] = 250
    diode_rise_dt: Annotated[int, _range(U32_MAX, "Ticks a cal diode takes to turn on.")] = 10
    diode_fall_dt: Annotated[int, _range(U32_MAX, "Ticks a cal diode takes to turn off.")] = 5
    roundtrip_dt: Annotated[int, _range(U16_MAX, "The hardware's round-trip delay, in ticks.")] = 5
    holdoff_dt: Annotated[int, _range(U16_MAX, "Minimum ticks between hardware interrupts.")] = 7
    cal_off_integs: Annotated[int, _range(U32_MAX, "Cal step 1: integrations with no diode.")] = 10
    XL_on_integs: Annotated[int, _range(U32_MAX, "Cal step 2: integrations with the XL diode.")] = 0
    both_on_integs: Annotated[
        int, _range(U32_MAX, "Cal step 3: integrations with both diodes.")
    ] = 0
    YR_on_integs: Annotated[int, _range(U32_MAX, "Cal step 4: integrations with the YR diode.")] = 0
    selftest: Annotated[
        bool, Meta(description="Record the server's test pattern, not the inputs.")
    ] = False

    @property
    def active(self) -> int:
        """The active switches, as a mask."""
        return SWITCH_SETS.index(self.active_switches)

    @property
    def closed(self) -> int:
        """The closed switches, as a mask."""
        return SWITCH_SETS.index(self.closed_switches)

    @property
    def a_closed(self) -> int:
        return int(self.closed & A != 0)

    @property
    def b_closed(self) -> int:
        return int(self.closed & B != 0)

    @property
    def phases(self) -> tuple[Phase, ...]:
        """The states that the switches visit, in the order of their words."""
        return _phases(self.active, self.a_closed, self.b_closed)

    @property
    def cycle_ticks(self) -> int:
        return len(self.phases) * self.samp_per_state

    @property
    def duration_ticks(self) -> int:
        """The time from the start of one integration to the start of the next."""
        return self.cycle_ticks * self.integ_period

    @property
    def duration_ns(self) -> int:
        return self.duration_ticks * NS_PER_TICK

    @property
    def duration_s(self) -> float:
        return self.duration_ticks / TICKS_PER_S

    @property
    def blanked_ticks(self) -> int:
        """How many samples are discarded at the start of each state, while a switch settles."""
        return self.phase_switch_dt if self.active else 0

    @property
    def samples(self) -> int:
        """How many ADC samples are summed into each word, after blanking."""
        return self.integ_period * (self.samp_per_state - self.blanked_ticks)

    @property
    def settling_integs(self) -> int:
        """The most integrations that can be unusable after a diode turns on or off."""
        settling_ticks = max(self.diode_rise_dt, self.diode_fall_dt)
        return _divide_rounding_up(settling_ticks, self.duration_ticks)

    @property
    def cal_cycle_integs(self) -> int:
        return self.cal_off_integs + self.XL_on_integs + self.both_on_integs + self.YR_on_integs

    def integrations_in(self, seconds: float) -> int:
        """How many integrations it takes to cover `seconds`, which is at least one."""
        return max(1, _divide_rounding_up(round(seconds * TICKS_PER_S), self.duration_ticks))

    def cal_steps(self, cal_a: Diode) -> tuple[CalStep, ...]:
        """The steps of the cal cycle that are not empty. `cal_a` is the diode that cal A drives."""
        xl, yr = (A, B) if cal_a == "XL" else (B, A)
        steps = (
            CalStep(0, self.cal_off_integs),
            CalStep(xl, self.XL_on_integs),
            CalStep(A | B, self.both_on_integs),
            CalStep(yr, self.YR_on_integs),
        )
        return tuple(step for step in steps if step.integrations)

    def check(self) -> None:
        """Raise ParameterError if the fields, each legal alone, are not legal together."""
        if self.blanked_ticks >= self.samp_per_state:
            raise ParameterError(
                f"phase_switch_dt ({self.phase_switch_dt}) must be less than samp_per_state "
                f"({self.samp_per_state}) while a switch is active",
                "phase_switch_dt",
                "samp_per_state",
            )
        if self.duration_ticks < MIN_INTEGRATION_TICKS:
            raise ParameterError(
                f"an integration would last {self.duration_s * 1e3:g} ms, and the least is 1 ms: "
                f"with {len(self.phases)} phase(s) and samp_per_state {self.samp_per_state}, "
                f"integ_period must be {self.least_integ_period} or more",
                "integ_period",
                "samp_per_state",
                "active_switches",
            )
        if not self.cal_cycle_integs:
            raise ParameterError(
                f"the cal cycle is empty: one of {', '.join(CAL_STEP_NAMES)} must be 1 or more",
                *CAL_STEP_NAMES,
            )

    @property
    def least_integ_period(self) -> int:
        return _divide_rounding_up(MIN_INTEGRATION_TICKS, self.cycle_ticks)
