"""Warnings about a set-up that is legal, but is unlikely to be what the observer wants."""

from ccbmgr import catalogue
from ccbmgr.catalogue import Kind
from ccbmgr.instrument.setup import CAL_STEP_NAMES, SAMPLES_AT_1_KHZ, Setup

OVERFLOW_SAMPLES = 2**18  # this many full-scale 14-bit samples fill 32 bits


def warnings_for(setup: Setup) -> dict[Kind, str]:
    warnings = {}
    if (samples := setup.samp_per_state * setup.integ_period) > OVERFLOW_SAMPLES:
        warnings[catalogue.SETUP_OVERFLOW] = (
            f"samp_per_state × integ_period is {samples}, which is more than {OVERFLOW_SAMPLES}, "
            "so a strong signal can overflow"
        )
    if 4 * setup.blanked_ticks > setup.samp_per_state:
        share = setup.blanked_ticks / setup.samp_per_state
        warnings[catalogue.SETUP_BLANKING] = f"Blanking takes {share:.0%} of the time"
    if setup.active and setup.samp_per_state > SAMPLES_AT_1_KHZ:
        warnings[catalogue.SETUP_SWITCHING] = (
            f"Switching at {SAMPLES_AT_1_KHZ / setup.samp_per_state:.3g} kHz is under 1 kHz, so "
            "gain drift cancels less well"
        )
    if problem := _cal_cycle_problem(setup):
        warnings[catalogue.SETUP_CAL] = problem
    return warnings


def _cal_cycle_problem(setup: Setup) -> str | None:
    """Calibration needs a usable row in each step of the cycle, and a step with no diode on."""
    steps = setup.cal_steps("XL")
    if len(steps) == 1:
        return None
    if not setup.cal_off_integs:
        return "cal_off_integs is 0, so a diode is always on and Tsys cannot be measured"
    names = [name for name in CAL_STEP_NAMES if getattr(setup, name)]
    too_short = []
    for at, (name, step) in enumerate(zip(names, steps, strict=True)):
        before = steps[at - 1].diodes
        settling_ticks = max(
            setup.diode_rise_dt if step.diodes & ~before else 0,
            setup.diode_fall_dt if before & ~step.diodes else 0,
        )
        unusable = -(-settling_ticks // setup.duration_ticks)
        if step.integrations <= unusable:
            too_short.append(f"{name} must be at least {unusable + 1}")
    if not too_short:
        return None
    return (
        "A step of the cal cycle ends before the diodes have settled, so it has no usable "
        f"integration to calibrate with: {', and '.join(too_short)}"
    )
