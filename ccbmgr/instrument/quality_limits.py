"""The `[quality]` section of the configuration: the limits that a scan's data are checked by."""

from typing import Annotated

from msgspec import Meta, Struct

from ccbmgr.base.errors import ParameterError


def _counts(description: str) -> Meta:
    return Meta(ge=0, le=2**14, description=f"{description}, in counts a sample.")


class QualityLimits(Struct, frozen=True):
    no_signal_below: Annotated[float, _counts("A port has no signal under this level")] = 100.0
    level_low: Annotated[float, _counts("The lowest level that is in range")] = 1000.0
    level_high: Annotated[float, _counts("The highest level that is in range")] = 6000.0
    cal_deflection_min: Annotated[float, _counts("The least step from a cal diode")] = 15.0
    off: Annotated[
        tuple[str, ...],
        Meta(description="Checks to turn off.", extra={"legal": "a list of message ids"}),
    ] = ()

    def __post_init__(self) -> None:
        if not self.no_signal_below <= self.level_low < self.level_high:
            raise ParameterError(
                "the levels must rise in the order no_signal_below, level_low, level_high"
            )
