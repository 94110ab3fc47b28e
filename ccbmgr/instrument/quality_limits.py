"""The `[quality]` section of the configuration: the limits that a scan's data are checked by."""

from typing import Annotated

from msgspec import Meta, Struct

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted
from ccbmgr.catalogue import CHECK_IDS

FULL_SCALE = 2**14  # of the ADC, in counts per sample


def _counts(description: str) -> Meta:
    return Meta(ge=0, le=FULL_SCALE, description=f"{description}, in counts per sample.")


class QualityLimits(Struct, frozen=True):
    no_signal_below: Annotated[float, _counts("A port is dead below this level")] = 100.0
    level_low: Annotated[float, _counts("The lowest level allowed")] = 1000.0
    level_high: Annotated[
        Annotated[float, Meta(ge=0, le=FULL_SCALE)] | None,
        Meta(description="The highest level allowed. If unset, any that the sky can give."),
    ] = None
    cal_deflection_min: Annotated[float, _counts("The smallest step from a cal diode")] = 15.0
    open_level: Annotated[float, _counts("What an unplugged input reads")] = 8206.0
    neighbour_ratio: Annotated[
        float,
        Meta(gt=1, le=10**4, description="The factor by which a port may differ from the others."),
    ] = 1.7
    time_tolerance: Annotated[
        float, Meta(ge=1e-6, le=1, description="Seconds by which a time stamp may jitter.")
    ] = 5e-6
    off: Annotated[
        tuple[str, ...],
        Meta(description="Checks to turn off.", extra={"legal": "a list of `data.` message ids"}),
    ] = ()

    def __post_init__(self) -> None:
        highest = FULL_SCALE if self.level_high is None else self.level_high
        if not self.no_signal_below <= self.level_low < highest:
            raise ParameterError(
                "the levels must rise in the order no_signal_below, level_low, level_high"
            )
        for check in self.off:
            if check not in CHECK_IDS:
                raise ParameterError(
                    f"off names {quoted(check)}, which is not a check. "
                    f"The checks are {', '.join(CHECK_IDS)}",
                    "off",
                )
