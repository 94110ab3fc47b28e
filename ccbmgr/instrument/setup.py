"""The switch, cal and timing set-up of a CCB, and what follows from it."""

from functools import cache
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.times import NS_PER_TICK, TICKS_PER_S

Switches = Literal["None", "A", "B", "Both"]
Diode = Literal["XL", "YR"]

# A set of switches or of diodes is a mask of these two bits, and indexes SWITCH_SETS.
A, B = 1, 2
SWITCH_SETS: tuple[Switches, ...] = ("None", "A", "B", "Both")

NPORTS_MAX = 16
NSLAVES = 4
MIN_INTEGRATION_TICKS = TICKS_PER_S // 1000
SAMPLES_AT_1_KHZ = TICKS_PER_S // 2000  # in a state; a SIG/REF pair is two
U16_MAX, U32_MAX = 2**16 - 1, 2**32 - 1
CAL_STEP_NAMES = ("cal_off_integs", "XL_on_integs", "both_on_integs", "YR_on_integs")


class Phase(NamedTuple):
    """One state of the two phase switches."""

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
    diodes: int
    integrations: int


@cache
def _phases(active: int, a_closed: int, b_closed: int) -> tuple[Phase, ...]:
    a_states = (0, 1) if active & A else (a_closed,)
    b_states = (0, 1) if active & B else (b_closed,)
    return tuple(Phase(a, b) for a in a_states for b in b_states)


def _upto(high: int, description: str, low: int = 0) -> Meta:
    return Meta(ge=low, le=high, description=description)


class Setup(Struct, frozen=True, kw_only=True):
    """What the server is told before a scan. The defaults give 5 ms at 4 kHz."""

    active_switches: Annotated[Switches, Meta(description="Phase switches that switch.")] = "Both"
    closed_switches: Annotated[
        Switches, Meta(description="Phase switches that start closed, and stay so if not active.")
    ] = "None"
    samp_per_state: Annotated[
        int, _upto(U16_MAX, "ADC samples of 100 ns in each phase switch state.", low=250)
    ] = 1250
    integ_period: Annotated[
        int, _upto(U16_MAX, "Switch cycles in an integration, which lasts 1 ms or more.", low=1)
    ] = 10
    phase_switch_dt: Annotated[
        int, _upto(U16_MAX, "Ticks blanked after each switch; fewer than samp_per_state.")
    ] = 250
    diode_rise_dt: Annotated[int, _upto(U32_MAX, "Ticks for a cal diode to come on.")] = 10
    diode_fall_dt: Annotated[int, _upto(U32_MAX, "Ticks for a cal diode to go off.")] = 5
    roundtrip_dt: Annotated[int, _upto(U16_MAX, "Ticks of round trip delay in the hardware.")] = 5
    holdoff_dt: Annotated[int, _upto(U16_MAX, "Fewest ticks between hardware interrupts.")] = 7
    cal_off_integs: Annotated[int, _upto(U32_MAX, "Cal step 1: integrations with no diode.")] = 10
    XL_on_integs: Annotated[int, _upto(U32_MAX, "Cal step 2: integrations with the XL diode.")] = 0
    both_on_integs: Annotated[int, _upto(U32_MAX, "Cal step 3: integrations with both.")] = 0
    YR_on_integs: Annotated[int, _upto(U32_MAX, "Cal step 4: integrations with the YR diode.")] = 0
    selftest: Annotated[bool, Meta(description="Scan the server's test pattern.")] = False

    @property
    def active(self) -> int:
        return SWITCH_SETS.index(self.active_switches)

    @property
    def closed(self) -> int:
        return SWITCH_SETS.index(self.closed_switches)

    @property
    def a_closed(self) -> int:
        return int(self.closed & A != 0)

    @property
    def b_closed(self) -> int:
        return int(self.closed & B != 0)

    @property
    def phases(self) -> tuple[Phase, ...]:
        """The states visited, in the order of their words."""
        return _phases(self.active, self.a_closed, self.b_closed)

    @property
    def cycle_ticks(self) -> int:
        return len(self.phases) * self.samp_per_state

    @property
    def duration_ticks(self) -> int:
        """From the start of one integration to the start of the next."""
        return self.cycle_ticks * self.integ_period

    @property
    def duration_ns(self) -> int:
        return self.duration_ticks * NS_PER_TICK

    @property
    def duration_s(self) -> float:
        return self.duration_ticks / TICKS_PER_S

    @property
    def blanked_ticks(self) -> int:
        return self.phase_switch_dt if self.active else 0

    @property
    def samples(self) -> int:
        """ADC samples summed into each word: the time on one phase, in ticks, after blanking."""
        return self.integ_period * (self.samp_per_state - self.blanked_ticks)

    @property
    def settling_integs(self) -> int:
        """The most integrations that a change of a diode can make unusable."""
        return -(-max(self.diode_rise_dt, self.diode_fall_dt) // self.duration_ticks)

    @property
    def cal_cycle_integs(self) -> int:
        return self.cal_off_integs + self.XL_on_integs + self.both_on_integs + self.YR_on_integs

    def integrations_in(self, seconds: float) -> int:
        """Rounded up."""
        return max(1, -(-round(seconds * TICKS_PER_S) // self.duration_ticks))

    def cal_steps(self, cal_a: Diode) -> tuple[CalStep, ...]:
        """The cal cycle without its empty steps, given which diode cal A drives."""
        xl, yr = (A, B) if cal_a == "XL" else (B, A)
        steps = (
            CalStep(0, self.cal_off_integs),
            CalStep(xl, self.XL_on_integs),
            CalStep(A | B, self.both_on_integs),
            CalStep(yr, self.YR_on_integs),
        )
        return tuple(step for step in steps if step.integrations)

    def check(self) -> None:
        """Apply the rules that tie several fields together."""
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
        return -(-MIN_INTEGRATION_TICKS // self.cycle_ticks)
