"""The columns and keywords of a CCB file. Its writer, its readers and `verify` all use these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.fits.header import Card
from ccbmgr.fits.table import Column
from ccbmgr.instrument.integrations import OVERFLOW
from ccbmgr.instrument.setup import NSLAVES, SWITCH_SETS, A, B, Diode, Setup

RUNNING = "running"  # the value of SCANEND until the file is closed
CELL_AXES = "PORT,CCBSTATE"  # the tables that label the axes of a DATA cell, fastest first


@dataclass(frozen=True)
class Layout:
    """Everything that differs between the `spec` layout and the `archive` layout."""

    name: str
    fitsver: str
    slave_form: str
    phase_form: str
    slave_ok: tuple[Column, ...]
    overflow_value: int  # what DATA holds where OVRFLOW is T

    def port_columns(self) -> list[Column]:
        return [
            Column("BANK", "1A", comment="always A"),
            Column("PORT", "1I", comment="input jack; see the IF file for its signal"),
            Column("SLAVE", self.slave_form, comment="daughter card that digitizes the port"),
        ]

    def state_columns(self) -> list[Column]:
        return [
            Column("PHIA", self.phase_form, comment="state of phase switch A"),
            Column("PHIB", self.phase_form, comment="state of phase switch B"),
        ]

    def data_columns(self, nphases: int, nports: int) -> list[Column]:
        cell = (nphases, nports)
        return [
            Column("DMJD", "1D", "d", "start of the integration, by the server"),
            *self.slave_ok,
            Column("USABLE", "1I", comment="0 while a cal diode is settling"),
            Column("CALA", "1L", comment="cal diode A is on; see AISXL"),
            Column("CALB", "1L", comment="cal diode B is on"),
            Column("OVRFLOW", "L", comment="the same place in DATA overflowed", shape=cell),
            Column("DATA", "V", "count", "sum of INTEGRAT samples", shape=cell),
        ]


SPEC = Layout(
    name="spec",
    fitsver="1.2",
    slave_form="1B",
    phase_form="1B",
    slave_ok=tuple(Column(f"SLAVEOK{n}", "1L", comment=f"slave {n} is OK") for n in range(NSLAVES)),
    overflow_value=OVERFLOW,
)
ARCHIVE = Layout(
    name="archive",
    fitsver="2.0",
    slave_form="1I",
    phase_form="1J",
    slave_ok=(Column("SLAVEOK", f"{NSLAVES}L", comment="slaves 0 to 3 are OK"),),
    overflow_value=0,
)
LAYOUTS = {layout.name: layout for layout in (SPEC, ARCHIVE)}

# The specification's keywords in order: the attribute of Setup that each holds, and its comment.
SETUP_KEYWORDS = {
    "ACTPSW": ("active_switches", "active phase switches"),
    "INPSWSTA": ("a_closed", "initial state of switch A; 1 is closed"),
    "INPSWSTB": ("b_closed", "initial state of switch B; 1 is closed"),
    "SMPPERST": ("samp_per_state", "[100 ns] ADC samples in a switch state"),
    "CALCYCLN": ("cal_cycle_integs", "[integrations] length of the cal cycle"),
    "CALOFFIG": ("cal_off_integs", "[integrations] cal step 1: no diode on"),
    "LCALONIG": ("XL_on_integs", "[integrations] cal step 2: XL diode on"),
    "BCALONIG": ("both_on_integs", "[integrations] cal step 3: both diodes on"),
    "RCALONIG": ("YR_on_integs", "[integrations] cal step 4: YR diode on"),
    "INTGPD": ("integ_period", "[cycles] switch cycles in an integration"),
    "PSWDT": ("phase_switch_dt", "[100 ns] blanking after a switch moves"),
    "CRISED": ("diode_rise_dt", "[100 ns] settling of a diode switched on"),
    "CFALLDT": ("diode_fall_dt", "[100 ns] settling of a diode switched off"),
    "RNDTRPDT": ("roundtrip_dt", "[100 ns] round trip delay in the hardware"),
    "HOLDOFF": ("holdoff_dt", "[100 ns] least time between interrupts"),
    "INTEGRAT": ("samples", "[100 ns] time on each phase, after blanking"),
}
# The parameters that the specification has no keyword for. A file that lacks one of these cards is
# from before the parameter was added, and takes its default.
ADDED_SETUP_KEYWORDS = {
    "SELFTEST": ("selftest", "1 if DATA is the server's test pattern"),
}
_ALL_SETUP_KEYWORDS = SETUP_KEYWORDS | ADDED_SETUP_KEYWORDS


def setup_cards(setup: Setup, cal_a: Diode) -> list[Card]:
    def cards(keywords: Mapping[str, tuple[str, str]]) -> Iterator[Card]:
        for keyword, (name, comment) in keywords.items():
            value = getattr(setup, name)
            yield Card(keyword, int(value) if isinstance(value, bool) else value, comment)

    return [
        *cards(SETUP_KEYWORDS),
        Card("ADCSAMPT", 1e-7, "[s] time between ADC samples"),
        Card("AISXL", int(cal_a == "XL"), "1 if cal A drives the XL diode, 0 if YR"),
        *cards(ADDED_SETUP_KEYWORDS),
    ]


def setup_from(header: Mapping[str, Any]) -> Setup:
    """The set-up that a primary header records. Raises ParameterError, naming the keyword."""
    fields = fields_of(Setup)
    keyword_of = {name: keyword for keyword, (name, _) in _ALL_SETUP_KEYWORDS.items()}
    closed = A * bool(header.get("INPSWSTA")) + B * bool(header.get("INPSWSTB"))
    values = {}
    try:
        for name, keyword in keyword_of.items():
            if name in fields and (keyword in header or keyword in SETUP_KEYWORDS):
                field, value = fields[name], header.get(keyword)
                is_flag = isinstance(field.default, bool)
                values[name] = field.check(bool(value) if is_flag else value)
        setup = Setup(**values, closed_switches=SWITCH_SETS[closed])
        setup.check()
    except ParameterError as error:
        keyword = keyword_of[error.names[0]]
        raise ParameterError(f"{keyword}: {error}", keyword) from None
    return setup


def cal_a_from(header: Mapping[str, Any]) -> Diode:
    return "XL" if header.get("AISXL", 1) else "YR"
