"""What is legal but unwise about a set-up."""

from ccbmgr.health import catalogue
from ccbmgr.health.message_kind import Kind
from ccbmgr.instrument.setup import SAMPLES_AT_1_KHZ, Setup

OVERFLOW_SAMPLES = 2**18  # this many full-scale 14-bit samples fill 32 bits


def warnings_for(setup: Setup) -> dict[Kind, str]:
    warnings = {}
    if (samples := setup.samp_per_state * setup.integ_period) > OVERFLOW_SAMPLES:
        warnings[catalogue.SETUP_OVERFLOW] = (
            f"samp_per_state × integ_period is {samples}, past {OVERFLOW_SAMPLES}, so a strong "
            "signal can overflow"
        )
    if 4 * setup.blanked_ticks > setup.samp_per_state:
        share = setup.blanked_ticks / setup.samp_per_state
        warnings[catalogue.SETUP_BLANKING] = f"Blanking takes {share:.0%} of the time"
    if setup.active and setup.samp_per_state > SAMPLES_AT_1_KHZ:
        warnings[catalogue.SETUP_SWITCHING] = (
            f"Switching at {SAMPLES_AT_1_KHZ / setup.samp_per_state:.3g} kHz is under 1 kHz, so "
            "gain drift cancels less well"
        )
    settling = -(-setup.diode_rise_dt // setup.duration_ticks)
    lit = (setup.XL_on_integs + setup.both_on_integs, setup.both_on_integs + setup.YR_on_integs)
    if any(0 < count <= settling and count < setup.cal_cycle_integs for count in lit):
        warnings[catalogue.SETUP_CAL] = (
            f"A cal diode is on only while it settles, for which {settling} integration(s) are "
            "unusable"
        )
    return warnings
