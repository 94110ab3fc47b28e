"""The manager's parameters: what they are, which values are legal, and how they are changed.

There are three groups. `Setup` has those that are sent to the CCB server. `Parameters` adds those
that label a scan and choose its length and ports. `ObserverTerms` are the config tool's keywords,
which are not stored but set other parameters. `updated` is the one way to change any of them.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, inspect
from msgspec.structs import replace

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.fields import Field, fields_of
from ccbmgr.base.text import name_ports, quoted, suggest
from ccbmgr.base.times import S_PER_DAY, TICKS_PER_S
from ccbmgr.base.units import KILOHERTZ, SECONDS, number
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import (
    MIN_INTEGRATION_TICKS,
    NPORTS_MAX,
    SAMPLES_AT_1_KHZ,
    U16_MAX,
    Setup,
    Switches,
)

MAX_SCAN_NUMBER = 2**31 - 1  # ScanLog.fits holds it in 32 bits
CARD_TEXT_LENGTH = 68
IDLE_INTEGRATION_TICKS = TICKS_PER_S // 10

_CARD_TEXT = {"legal": f"printable ASCII, up to {CARD_TEXT_LENGTH} characters (a ' counts as two)"}


class Parameters(Setup, frozen=True, kw_only=True):
    projectId: Annotated[
        str,
        Meta(
            description="The project, and the name of its folder.",
            pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,31}\Z",
            extra={"legal": "1 to 32 letters, digits, _, - and ., not starting with . or -"},
        ),
    ] = "JUNK"
    source: Annotated[str, Meta(description="The source (the OBJECT card).", extra=_CARD_TEXT)] = (
        "unknown"
    )
    scanId: Annotated[str, Meta(description="A label (the OBSID card).", extra=_CARD_TEXT)] = (
        "unknown"
    )
    scanNumber: Annotated[
        int,
        Meta(description="The number of the next scan.", ge=1, le=MAX_SCAN_NUMBER),
    ] = 1
    scanLength: Annotated[
        float,
        Meta(
            description="Length in seconds, rounded up to whole integrations.", gt=0, le=S_PER_DAY
        ),
    ] = 10.0
    ports: Annotated[
        Annotated[tuple[int, ...], Meta(min_length=1, max_length=NPORTS_MAX)] | Literal["all"],
        Meta(description="The ports to record.", extra={"legal": "a list of cabled ports, or all"}),
    ] = "all"

    @property
    def setup(self) -> Setup:
        return Setup(**{name: getattr(self, name) for name in fields_of(Setup)})

    def ports_in_use(self, cabled: Sequence[Port]) -> tuple[Port, ...]:
        """The ports that are both chosen and cabled."""
        return tuple(port for port in cabled if self.ports == "all" or port.number in self.ports)

    def check_cabled(self, cabled: Sequence[Port]) -> None:
        numbers = [port.number for port in cabled]
        if self.ports == "all":
            return
        if absent := [port for port in self.ports if port not in numbers]:
            raise ParameterError(
                f"ports names {name_ports(absent)} with no receiver cabled; "
                f"choose from {name_ports(numbers)}, or all",
                "ports",
            )

    def between_scans(self) -> Setup:
        """The set-up that the server runs between scans.

        It looks at the sky, not the test pattern. Its integrations last at most 0.1 s, so that the
        live views stay lively, and so that the first one soon shows that a stopped scan is over.
        """
        integ_period = min(self.integ_period, IDLE_INTEGRATION_TICKS // self.cycle_ticks)
        return replace(self.setup, integ_period=integ_period, selftest=False)

    def after_scan(self) -> "Parameters":
        return replace(self, scanNumber=self.scanNumber % MAX_SCAN_NUMBER + 1)


SWITCHES_OF_SWTYPE: dict[str, Switches] = {
    "bsw": "Both",
    "bswCcbAonly": "A",
    "bswCcbBonly": "B",
    "none": "None",
}


class ObserverTerms(Struct, frozen=True):
    """Parameters that set others. Reading one gives the value that the hardware can achieve."""

    swtype: Annotated[
        Literal["bsw", "bswCcbAonly", "bswCcbBonly", "none"],
        Meta(description="Sets active_switches to Both, A, B or None, keeping tint."),
    ]
    bswfreq: Annotated[
        float,
        Meta(
            description="Switching rate in kHz. Sets samp_per_state, keeping tint.",
            ge=0.076295,
            le=20,
        ),
    ]
    tint: Annotated[
        float,
        Meta(
            description="Integration time in seconds. Sets the nearest integ_period.",
            ge=MIN_INTEGRATION_TICKS / TICKS_PER_S,
        ),
    ]

    @classmethod
    def of(cls, setup: Setup) -> dict[str, Any]:
        swtypes = {switches: swtype for swtype, switches in SWITCHES_OF_SWTYPE.items()}
        return {
            "swtype": swtypes[setup.active_switches],
            "bswfreq": SAMPLES_AT_1_KHZ / setup.samp_per_state,
            "tint": setup.duration_s,
        }


_PARAMETER_SET_BY = {
    "swtype": "active_switches",
    "bswfreq": "samp_per_state",
    "tint": "integ_period",
}
_UNITS = {"scanLength": SECONDS, "tint": SECONDS, "bswfreq": KILOHERTZ}

_SCAN_FIELDS = {n: f for n, f in fields_of(Parameters).items() if n not in fields_of(Setup)}
FIELDS: dict[str, Field] = _SCAN_FIELDS | fields_of(Setup) | fields_of(ObserverTerms)


def field_named(name: str) -> Field:
    if name not in FIELDS:
        raise ParameterError(f"there is no parameter {quoted(name)}; {suggest(name, FIELDS)}", name)
    return FIELDS[name]


def values_of(parameters: Parameters, cabled: Sequence[Port]) -> dict[str, Any]:
    """Every parameter as `get_param` returns it, with `all` ports spelled out."""
    values = {name: getattr(parameters, name, None) for name in FIELDS}
    all_cabled = [port.number for port in cabled]
    values["ports"] = all_cabled if parameters.ports == "all" else list(parameters.ports)
    return values | ObserverTerms.of(parameters)


def updated(parameters: Parameters, changes: Mapping[str, object]) -> Parameters:
    """A copy of `parameters` with all of `changes`. Raises ParameterError if any is illegal.

    A value may also be text, as it would be typed on the command line.
    """
    values = {name: _checked(field_named(name), value) for name, value in changes.items()}
    for term, name in _PARAMETER_SET_BY.items():
        if term in values and name in values:
            raise ParameterError(f"{term} sets {name}: give one of them, not both", term, name)

    stored = {name: value for name, value in values.items() if name not in _PARAMETER_SET_BY}
    result = replace(parameters, **stored, **_switching_from_terms(values))
    # Last, because the length of a switch cycle depends on all the rest.
    if tint := _wanted_tint(values, parameters):
        result = replace(result, integ_period=_nearest_integ_period(result, tint))

    try:
        result.check()
    except ParameterError as error:
        # The user may have typed the observer's term for a parameter that is at fault.
        error.names += tuple(
            term for term, name in _PARAMETER_SET_BY.items() if name in error.names
        )
        raise
    return result


def _switching_from_terms(values: Mapping[str, Any]) -> dict[str, Any]:
    switching: dict[str, Any] = {}
    if "swtype" in values:
        switching["active_switches"] = SWITCHES_OF_SWTYPE[values["swtype"]]
    if "bswfreq" in values:
        switching["samp_per_state"] = round(SAMPLES_AT_1_KHZ / values["bswfreq"])
    return switching


def _wanted_tint(values: Mapping[str, Any], before: Setup) -> float | None:
    """The integration time from which to work out integ_period, or None to leave that alone."""
    if "tint" in values:
        return float(values["tint"])
    changes_switching = "swtype" in values or "bswfreq" in values
    return before.duration_s if changes_switching and "integ_period" not in values else None


def _checked(field: Field, value: object) -> Any:
    """Apply the field's own check, and then the rules that its annotation cannot express."""
    checked = field.check(parse_value(field.name, value) if isinstance(value, str) else value)
    if field.name in ("source", "scanId"):
        if odd := re.search(r"[^ -~]", checked):
            raise field.illegal(value, f"it has the character {odd[0]!r}, U+{ord(odd[0]):04X}")
        if len(checked) + checked.count("'") > CARD_TEXT_LENGTH:
            raise field.illegal(value, "it is too long for one header card")
    if field.name == "ports" and checked != "all":
        if len(set(checked)) < len(checked):
            raise field.illegal(value, "it names a port twice")
        return tuple(sorted(checked))
    return checked


def _nearest_integ_period(setup: Setup, tint: float) -> int:
    cycles = tint * TICKS_PER_S / setup.cycle_ticks
    if cycles >= U16_MAX + 0.5:
        raise ParameterError(
            f"tint cannot be {tint:g} s: with this switching it must be from 0.001 up to "
            f"{U16_MAX * setup.cycle_ticks / TICKS_PER_S:g} s",
            *_PARAMETER_SET_BY,
        )
    return max(round(cycles), setup.least_integ_period)


def parse_value(name: str, text: str) -> object:
    """Read a parameter's value as it is typed on a command line or in a file, such as `20ms`."""
    field = field_named(name)
    word = text.strip().lower()
    try:
        match field.kind:
            case inspect.IntType() | inspect.FloatType():
                return number(word, _UNITS.get(name))
            case inspect.BoolType():
                return {"true": True, "1": True, "false": False, "0": False}[word]
            case inspect.UnionType() if word != "all":
                return _parse_ports(word)
            case inspect.UnionType():
                return word
    except (KeyError, ValueError):
        has_decimal_comma = re.fullmatch(r"\d+,\d+\D*", word)
        hint = "write a number without a comma" if has_decimal_comma else ""
        raise field.illegal(text, hint) from None
    return text


def _parse_ports(word: str) -> list[int | float]:
    """Read a list of ports and ranges, such as `9,10`, `[9, 10]` or `j9 - j12, 14`."""
    without_brackets = word.strip("[]() ,")
    with_tight_ranges = "-".join(part.strip() for part in without_brackets.split("-"))
    ports: list[int | float] = []
    for item in re.split(r"[,\s]+", with_tight_ranges):
        if span := re.fullmatch(r"j?([0-9]{1,2})-j?([0-9]{1,2})", item):
            first, last = sorted(map(int, span.groups()))
            ports += range(first, last + 1)
        else:
            ports.append(number(item.removeprefix("j")))
        if len(ports) > NPORTS_MAX:
            raise ValueError(word)
    return ports
