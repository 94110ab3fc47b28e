"""The messages about the data themselves. `quality.off` can name each of them.

These can be shown in the middle of a scan, so their advice must be possible then.
`quality/advice.py` adds to some of it, from what the rows show.
"""

from ccbmgr.catalogue.kind import ERROR, FAULT, WARNING, Check, Effect, Kind

DATA_NONE = Kind(
    "data.none",
    ERROR,
    "The server is connected, but has sent no integration for 3 s.",
    "Check its log and console. To reconnect after the scan, run `ccbmgr off` and `ccbmgr on`.",
)
DATA_SLAVE = Check(
    "data.slave",
    FAULT,
    "The slave card of these ports is not OK.",
    "Reset the CCB after the scan.",
    effect=Effect.SPOILS,
    short_name="slave failure",
    headline="Slave not OK",
    rules_version=0,
)
DATA_OVERFLOW = Check(
    "data.overflow",
    FAULT,
    "These ports overflowed.",
    "Remove any hot load, lower the input power, or shorten tint for the next scan.",
    effect=Effect.SPOILS,
    short_name="overflow",
    headline="Overflow",
    rules_version=0,
)
DATA_NO_SIGNAL = Check(
    "data.no_signal",
    ERROR,
    "These ports are dead or unplugged.",
    "Check the detector cables and the receiver's power.",
    effect=Effect.SPOILS,
    short_name="no signal",
    headline="No signal",
    rules_version=1,
)
DATA_LEVEL = Check(
    "data.level",
    ERROR,
    "These ports read a level that the sky cannot explain, or that `[quality]` forbids.",
    "Check the cables, and what the feeds see: "
    "a hot load reads about 12,000 counts per sample, and an inverted input about 14,000.",
    effect=Effect.SPOILS,
    short_name="level out of range",
    headline="Level out of range",
    rules_version=1,
)
DATA_STUCK = Check(
    "data.stuck",
    FAULT,
    "These ports repeat their values, which real data never do.",
    "Reset the CCB after the scan.",
    effect=Effect.SPOILS,
    short_name="stuck values",
    headline="The data have stopped changing",
    rules_version=1,
)
DATA_NO_CAL = Check(
    "data.no_cal",
    ERROR,
    "A cal diode switched, and these ports did not respond.",
    "Check that the CCB controls the receiver's cal diodes, and check cal_a.",
    effect=Effect.DOUBTS,
    short_name="no cal signal",
    headline="Cal commanded, but no deflection seen",
    rules_version=2,
)
DATA_SWAPPED = Check(
    "data.swapped",
    ERROR,
    "A cal diode moved SIG − REF the wrong way on these ports.",
    "If this names most ports, the diodes are swapped: change cal_a in the configuration, and "
    "run `ccbmgr reload`. Otherwise these cables come from the other feed: fix them, or the "
    "cabling file.",
    effect=Effect.DOUBTS,
    short_name="swapped cal diodes",
    headline="A cal diode shows in the wrong feed",
    rules_version=1,
)
DATA_NO_SWITCHING = Check(
    "data.no_switching",
    FAULT,
    "A phase switch has stopped, so a source cancels in SIG − REF on these ports.",
    "Check that the CCB controls the receiver's phase switches, and check their cables.",
    effect=Effect.SPOILS,
    short_name="no phase switching",
    headline="A phase switch is not switching",
    rules_version=2,
)
DATA_TIME = Check(
    "data.time",
    FAULT,
    "Time stamps are not at start + n × tint.",
    "If the error grows, the server is not keeping to tint. If it is constant, the server's clock "
    "has stepped. If it is only jitter, raise quality.time_tolerance.",
    effect=Effect.DOUBTS,
    short_name="wrong time stamps",
    headline="The time stamps are not at start + n × tint",
    rules_version=1,
)
DATA_LEAP_SECOND = Check(
    "data.leap_second",
    WARNING,
    "A leap second fell in the scan, so `DMJD` repeats a second.",
    "Nothing is lost. Measure time across it by counting rows, or repeat the scan.",
    effect=Effect.NOTES,
    short_name="a leap second",
    headline="A leap second has fallen in the scan",
    rules_version=1,
)
DATA_CAL_FLAGS = Check(
    "data.cal_flags",
    FAULT,
    "The cal flags do not follow the commanded cal cycle.",
    "The server is not doing as it was told. Check its log.",
    effect=Effect.SPOILS,
    short_name="wrong cal flags",
    headline="The cal flags do not follow the cal cycle",
    rules_version=1,
)
DATA_UNUSABLE = Check(
    "data.unusable",
    FAULT,
    "Integrations are marked unusable although no diode is settling.",
    "Check the server's log.",
    effect=Effect.SPOILS,
    short_name="unusable integrations",
    headline="Integrations are marked unusable for no cause",
    rules_version=0,
)
DATA_PATTERN = Check(
    "data.pattern",
    FAULT,
    "These ports do not hold the test pattern that was commanded.",
    "Reset the CCB after the scan, and then run `ccbmgr selftest`.",
    effect=Effect.SPOILS,
    short_name="wrong test pattern",
    headline="The test pattern is wrong",
    rules_version=0,
)
