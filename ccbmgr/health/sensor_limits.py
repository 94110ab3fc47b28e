"""The limits on monitor points: the built-in ones, and the `[sensors.NAME]` tables."""

import math
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import asdict

from ccbmgr.base.errors import ParameterError

Limit = float | None
LIMIT_NAMES = ("error_below", "warn_below", "warn_above", "error_above")


class SensorLimits(Struct, frozen=True, omit_defaults=True):
    unit: Annotated[
        str,
        Meta(
            description="The unit to show and log.",
            pattern=r"^[ -&(-~]{0,16}\Z",
            extra={"legal": "up to 16 ASCII characters"},
        ),
    ] = ""
    error_below: Annotated[Limit, Meta(description="A lower reading is an error.")] = None
    warn_below: Annotated[Limit, Meta(description="A lower reading is a warning.")] = None
    warn_above: Annotated[Limit, Meta(description="A higher reading is a warning.")] = None
    error_above: Annotated[Limit, Meta(description="A higher reading is an error.")] = None
    advice: Annotated[str, Meta(description="What the operator should do.")] = "Check the CCB."

    def __post_init__(self) -> None:
        given = [getattr(self, name) for name in LIMIT_NAMES if getattr(self, name) is not None]
        if given != sorted(given):
            found, order = ", ".join(f"{limit:g}" for limit in given), ", ".join(LIMIT_NAMES)
            raise ParameterError(f"the limits {found} must rise in the order {order}")

    def in_force(self) -> dict[str, float]:
        """The limits that a reading can break, by name."""
        limits = {name: getattr(self, name) for name in LIMIT_NAMES}
        return {name: at for name, at in limits.items() if at is not None and math.isfinite(at)}

    def overriding(self, base: "SensorLimits") -> "SensorLimits":
        """Return `base`, overridden by each key that is set here."""
        unset = asdict(SensorLimits())
        given = {key: value for key, value in asdict(self).items() if value != unset[key]}
        return SensorLimits(**asdict(base) | given)


_TEMPERATURE = SensorLimits("degC", -10, 5, 55, 70, "Check the CCB's fans and the room's cooling.")

# These suit the simulator. The real server's points and their safe ranges are not known.
DEFAULT_SENSORS = {
    "temp_master": _TEMPERATURE,
    **{f"temp_slave{slave}": _TEMPERATURE for slave in range(4)},
    "supply_5v": SensorLimits("V", 4.5, 4.75, 5.25, 5.5, "Check the CCB's power supply."),
    "pps_ok": SensorLimits(error_below=0.5, advice="Check the 1PPS cable: scans start on it."),
    "clock_ok": SensorLimits(error_below=0.5, advice="Check the CCB's reference clock cable."),
}
