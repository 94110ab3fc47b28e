"""Each device's rules, as data.

They come from Software Project Note 4 (all files), Note 5 (the Spectrometer), Note 10 (the IF
file), the DCR FITS Notes and the CCB FITS File Specification.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from ccbmgr.archive import gbt, if_file, scan_log
from ccbmgr.archive.ccb_format import CELL_AXES, RUNNING, SETUP_KEYWORDS, SPEC, Layout
from ccbmgr.archive.ccb_reader import layout_of
from ccbmgr.archive.file_kinds import SIMULATED_TELESCOPE, scheduled_start
from ccbmgr.fits.reading import FitsFile
from ccbmgr.fits.table import Column
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES
from ccbmgr.verify import ccb_rules, other_rules
from ccbmgr.verify.model import (
    ABSENT,
    PRESENT,
    Col,
    Departure,
    Device,
    Key,
    Legal,
    Table,
    between,
    one_of,
)


def is_full_date(value: object) -> bool:
    well_formed = re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?", str(value))
    return bool(well_formed) and scheduled_start({"DATE-OBS": value}) is not None


def _text(*values: str) -> Key:
    return Key((str,), one_of(*values) if values else None)


def _each(names: str, rule: Key) -> dict[str, Key]:
    return dict.fromkeys(names.split(), rule)


def _written_as(columns: Iterable[Column], **legal: Legal) -> dict[str, Col]:
    """Rules for the columns that we also write."""
    return {c.name: Col(f"{c.repeat}{c.code}", legal.get(c.name)) for c in columns}


BIT = one_of(0, 1)
TEXT, INTEGER, NUMBER, FLAG = Key((str,)), Key((int,)), Key((int, float)), Key((int, bool), BIT)
COUNT = Key((int,), Legal("0 or more", range(2**63)))

NOTE_4 = {
    "SIMPLE": Key((bool,), one_of(True)),
    "BITPIX": Key((int,), one_of(8)),
    "NAXIS": Key((int,), one_of(0)),
    "EXTEND": Key((bool,), one_of(True)),
    "ORIGIN": _text("NRAO Green Bank"),
    "INSTRUME": TEXT,
    "GBTMCVER": TEXT,
    "FITSVER": TEXT,
    "DATEBLD": TEXT,
    "SIMULATE": FLAG,
    "DATE-OBS": Key((str,), Legal("a date such as 2001-11-17T15:54:13", is_full_date)),
    "TIMESYS": _text("UTC"),
    "TELESCOP": _text("NRAO_GBT", SIMULATED_TELESCOPE),
    "OBJECT": TEXT,
    "PROJID": TEXT,
    "OBSID": TEXT,
    "SCAN": INTEGER,
}


def _note_4_without(names: str) -> dict[str, Key]:
    return {name: rule for name, rule in NOTE_4.items() if name not in names.split()}


def _ccb(layout: Layout, ours: bool) -> Device:
    def added(keys: dict[str, Key]) -> dict[str, Key]:
        """Keywords that ccbmgr adds to the specification. Only our own files must have them."""
        return {name: replace(key, required=ours) for name, key in keys.items()}

    def small_integers(columns: dict[str, Col]) -> dict[str, Col]:
        """Accept any integer type in another writer's file that has one SLAVEOK column.

        The later specification asks for bytes there, but Obit expects wider types.
        """
        loose = () if ours or layout is SPEC else ("SLAVE", "PHIA", "PHIB")
        return columns | {
            name: replace(columns[name], form="1B or 1I or 1J") for name in loose if name in columns
        }

    cell = Col("L", axes=("PORT", "CCBSTATE"), tdesc=CELL_AXES, tdesc_required=ours)
    ports = {"BANK": one_of("A"), "PORT": between(1, NPORTS_MAX), "SLAVE": between(0, NSLAVES - 1)}
    return Device(
        keys={
            **NOTE_4,
            "INSTRUME": _text("CCB"),
            "FITSVER": _text(layout.fitsver) if ours else TEXT,
            **dict.fromkeys(SETUP_KEYWORDS, COUNT),
            "ACTPSW": _text("A", "B", "Both", "None"),
            **_each("INPSWSTA INPSWSTB", FLAG),
            **added(_each("AISXL SELFTEST", FLAG) | {"ADCSAMPT": NUMBER, "BACKEND": TEXT}),
            "PART": Key((int,), between(2, 2**31), required=False),
        },
        tables={
            "PORT": Table(
                small_integers(_written_as(layout.port_columns(), **ports)),
                rising="PORT" if ours else "",
                unique=("BANK", "PORT"),
            ),
            "CCBSTATE": Table(
                small_integers(_written_as(layout.state_columns(), PHIA=BIT, PHIB=BIT)),
                added({"NPHASES": Key((int,), rows_of="CCBSTATE")}),
            ),
            "DATA": Table(
                {
                    **_written_as(layout.data_columns(1, 1)),
                    "USABLE": Col("1I", BIT, required=ours),
                    "OVRFLOW": cell,
                    "DATA": replace(cell, form="J", tzero=2**31),
                },
                added(
                    _each("UTDSTART NPLANNED NMISSING", COUNT)
                    | {"UTCSTART": NUMBER, "SCANEND": _text(RUNNING, *End)}
                ),
            ),
        },
        ordered=True,
        checks=[ccb_rules.check],
    )


_FRACTION = Legal("from 0 to 1", lambda value: isinstance(value, float) and 0 <= value <= 1)
_PORT = Col("1I", between(1, 40))
SPECTROMETER = Device(
    keys={
        **NOTE_4,
        **_each("FFT NYQUIST SELFTEST", FLAG),
        **_each("QUADRANT MODE", TEXT),
        "BANK": _text("A", "B", "C", "D"),
        "NLAGS": COUNT,
    },
    tables={
        "PORT": Table(
            {
                "BANK": Col("1A"),
                "PORT": _PORT,
                **dict.fromkeys(["ATTENSET", "MEASPWR", "RATIO"], Col("1E")),
                "LEVEL": Col("1J", one_of(3, 9)),
                "SPEED": Col("1D", one_of(100_000_000, 1_600_000_000)),
                **dict.fromkeys(["BANDWDTH", "FSTART"], Col("1D")),
            },
            unique=("BANK", "PORT"),
        ),
        "STATE": Table(
            {
                "BLANKTIM": Col("1D"),
                "PHSESTRT": Col("1D", _FRACTION),
                "SIGREF": Col("1J"),
                "CAL": Col("1J", BIT),
            },
            {"NUMPHASE": COUNT, "SWPERIOD": NUMBER, "MASTER": TEXT},
        ),
        "SAMPLER": Table(
            {"BANK_A": Col("1A"), "PORT_A": _PORT, "BANK_B": Col("1A"), "PORT_B": _PORT},
            {"POLARIZE": _text("AUTO", "CROSS"), "NUMSAMP": COUNT, "SAMPUSED": TEXT},
        ),
        "ACT_STATE": Table(
            {
                side + name: Col("1J", BIT if name == "CAL" else None)
                for side in "IE"
                for name in ("SIGREF", "ASIGREF", "CAL")
            }
        ),
        "DATA": Table(
            {
                "DMJD": Col("1D"),
                "INTEGRAT": Col("ED", axes=("SAMPLER", "ACT_STATE"), tdesc="SAMPLER,ACT_STATE"),
                "DATA": Col(
                    "E", axes=("NLAGS", "SAMPLER", "ACT_STATE"), tdesc="LAG,SAMPLER,ACT_STATE"
                ),
            },
            _each("CRPIX1 CRVAL1 CDELT1 HBTLNGTH UTCSTART", NUMBER)
            | _each("HBTPERSW SWPERINT UTDSTART", COUNT),
        ),
    },
    checks=[other_rules.samplers, other_rules.actual_states],
)

DCR = Device(
    keys={
        **{name: NOTE_4[name] for name in ("SIMPLE", "BITPIX", "NAXIS", "EXTEND")},
        **_each("OBJECT FITSVER", TEXT),
        **_each("SCAN CYCLES", INTEGER),
        **_each("CYCLETIM DURATION", NUMBER),
        "INPBNK": _text("A", "B"),
        "NPHASES": Key((int,), rows_of="STATE"),
        "NRCVRS": Key((int,), rows_of="RECEIVER"),
    },
    tables={
        "STATE": Table({"BLANKTIM": Col("1D"), "SIGREF": Col("BJ"), "CAL": Col("BJ")}),
        "RECEIVER": Table({"CHANNELID": Col("1I", COUNT.legal)}, unique=("CHANNELID",)),
        "DATA": Table(
            {"TIMETAG": Col("1D"), "DATA": Col("J", axes=("STATE", "RECEIVER"))},
            rising="TIMETAG",
        ),
    },
    departures=[
        *(
            Departure("PRIMARY", keyword, ABSENT, standard)
            for keyword, standard in {
                "ORIGIN": "ORIGIN, where the DCR has at most a comment",
                "INSTRUME": "INSTRUME, where the DCR has BACKEND",
                "GBTMCVER": "GBTMCVER",
                "DATEBLD": "DATEBLD",
                "SIMULATE": "SIMULATE",
                "DATE-OBS": "DATE-OBS, where the DCR has UTDATE and UTCSTART",
                "TIMESYS": "TIMESYS, which the DCR's UTDATE and UTCSTART imply",
                "TELESCOP": "TELESCOP, where the DCR has at most a comment",
                "PROJID": "PROJID, where the DCR has PROJECT",
                "OBSID": "OBSID",
            }.items()
        ),
        Departure("PRIMARY", "SCANID", PRESENT, "no such keyword; the nearest is OBSID"),
        Departure("STATE", "TUNIT1", "s", "SECONDS"),
        Departure("STATE", "TTYPE2", "PHASETIM", "PHSESTRT"),
        Departure("STATE", "TUNIT2", "s", "NONE"),
        *(Departure("STATE", keyword, "1B", "1J") for keyword in ("TFORM3", "TFORM4")),
        *(Departure("STATE", keyword, ABSENT, "T/F") for keyword in ("TUNIT3", "TUNIT4")),
        Departure("STATE", "SCAN", PRESENT, "SCAN in the primary header alone"),
        *(
            Departure("STATE", keyword, PRESENT, "DATE-OBS in the primary header")
            for keyword in ("UTDATE", "UTCSTART")
        ),
        Departure("STATE", "NUMPHASE", ABSENT, "NUMPHASE, where the DCR's primary has NPHASES"),
        Departure("STATE", "SWPERIOD", ABSENT, "SWPERIOD, where the DCR's primary has CYCLETIM"),
        Departure("RECEIVER", "EXTNAME", "RECEIVER", "a PORT table"),
        Departure("RECEIVER", "TTYPE1", "CHANNELID", "BANK and PORT, which counts from 1, not 0"),
        Departure("DATA", "TTYPE3", "TIMETAG", "DMJD, as the first column"),
        Departure("DATA", "CTYPE1", PRESENT, "TDESCn to name the axes"),
    ],
)

IF = Device(
    NOTE_4,
    {
        "IF": Table(
            _written_as(
                if_file.COLUMNS,
                PORT=between(1, 2**15),
                SIDEBAND=one_of(*"UL"),
                POLARIZE=one_of(*"UXYRL"),
            )
        )
    },
)
SCAN_LOG = Device(
    _note_4_without("DATE-OBS TIMESYS OBJECT OBSID SCAN"),
    {"ScanLog": Table(_written_as(scan_log.COLUMNS))},
)


def _log(sampler: str) -> Device:
    keys = _note_4_without("TELESCOP OBJECT PROJID OBSID SCAN")
    return Device(
        keys | _each("DEVICE MANAGER SAMPLER", TEXT) | _each("DELTA UTSTART", NUMBER),
        {sampler: Table({"DMJD": Col("1D")})},
        checks=[other_rules.log_start],
    )


def rules_for(kind: str, file: FitsFile) -> Device:
    if kind == "CCB":
        return _ccb(layout_of(file), gbt.is_ours(file.primary.get("GBTMCVER")))
    if kind == "log":  # Note 4 leaves the table's name open
        return _log(file.hdus[1].name if len(file.hdus) > 1 else "the log table")
    devices = {"Spectrometer": SPECTROMETER, "DCR": DCR, "IF": IF, "ScanLog": SCAN_LOG}
    return devices.get(kind, Device(NOTE_4))
