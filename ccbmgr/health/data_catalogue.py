"""The messages about the data themselves. `catalogue.py` has all the others.

These can be shown in the middle of a scan, so their advice must be possible then.
"""

from ccbmgr.health.message_kind import ERROR, FAULT, WARNING, Kind

_LEAVE_OUT = "To leave them out of later scans, list the good ports: `ccbmgr set --next ports=...`."

DATA_NONE = Kind(
    "data.none",
    ERROR,
    "The server is connected, but has sent no integration for 3 s.",
    "Check its log and console. To reconnect after the scan, run `ccbmgr off` and `ccbmgr on`.",
)
DATA_SLAVE = Kind(
    "data.slave",
    FAULT,
    "The slave card of these ports is not OK.",
    f"Reset the CCB after the scan. {_LEAVE_OUT}",
    is_trouble=True,
)
DATA_OVERFLOW = Kind(
    "data.overflow",
    FAULT,
    "These ports overflowed.",
    "Remove any hot load, lower the input power, or shorten tint for the next scan.",
    is_trouble=True,
)
DATA_NO_SIGNAL = Kind(
    "data.no_signal",
    ERROR,
    "These ports are dead or unplugged.",
    f"Check the detector cables and the receiver's power. {_LEAVE_OUT}",
    is_trouble=True,
)
DATA_LEVEL = Kind(
    "data.level",
    ERROR,
    "These ports read a level that the sky cannot explain, or that `[quality]` forbids.",
    "Check the cables, and what the feeds see: "
    "a hot load reads about 12,000 counts per sample, and an inverted input about 14,000.",
    is_trouble=True,
)
DATA_STUCK = Kind(
    "data.stuck",
    FAULT,
    "These ports repeat their values, which real data never do.",
    "Reset the CCB after the scan.",
    is_trouble=True,
)
DATA_NO_CAL = Kind(
    "data.no_cal",
    ERROR,
    "A cal diode switched, and these ports did not respond.",
    "Check that the CCB controls the receiver's cal diodes, and check cal_a.",
    is_trouble=True,
)
DATA_SWAPPED = Kind(
    "data.swapped",
    ERROR,
    "A cal diode moved SIG − REF the wrong way on these ports.",
    "If this names every port, the diodes are swapped: change cal_a in the configuration. "
    "Otherwise these cables come from the other feed: fix them, or the cabling file.",
    is_trouble=True,
)
DATA_TIME = Kind(
    "data.time",
    FAULT,
    "Time stamps are not at start + n × tint.",
    "If the error grows, the server is not keeping to tint. If it is constant, the server's clock "
    "has stepped. If it is only jitter, raise quality.time_tolerance.",
    is_trouble=True,
)
DATA_LEAP_SECOND = Kind(
    "data.leap_second",
    WARNING,
    "A leap second fell in the scan, so `DMJD` repeats a second.",
    "Nothing is lost. Measure time across it by counting rows, or repeat the scan.",
    is_trouble=True,
)
DATA_CAL_FLAGS = Kind(
    "data.cal_flags",
    FAULT,
    "The cal flags do not follow the commanded cal cycle.",
    "The server is not doing as it was told. Check its log.",
    is_trouble=True,
)
DATA_UNUSABLE = Kind(
    "data.unusable",
    FAULT,
    "Integrations are marked unusable although no diode is settling.",
    "Check the server's log.",
    is_trouble=True,
)
DATA_PATTERN = Kind(
    "data.pattern",
    FAULT,
    "These ports do not hold the test pattern that was commanded.",
    "Reset the CCB after the scan, and then run `ccbmgr selftest`.",
    is_trouble=True,
)

KINDS = [kind for kind in list(vars().values()) if isinstance(kind, Kind)]
