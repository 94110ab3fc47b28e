"""The messages about the data themselves. `catalogue.py` has all the others."""

from ccbmgr.health.message_kind import ERROR, FAULT, WARNING, Kind

DATA_NONE = Kind(
    "data.none",
    ERROR,
    "The server is linked, but has sent no integration for 3 s.",
    "Check its log and its console; `ccbmgr off` and then `ccbmgr on` starts it afresh.",
)
DATA_SLAVE = Kind(
    "data.slave",
    FAULT,
    "A slave is not OK. It names the ports in use on that slave.",
    "Reset the CCB, or leave those ports out with `ccbmgr set ports=...`.",
    is_trouble=True,
)
DATA_OVERFLOW = Kind(
    "data.overflow",
    FAULT,
    "Ports overflowed, in the phases that it names.",
    "Take out any hot load, lower the input power, or shorten tint.",
    is_trouble=True,
)
DATA_NO_SIGNAL = Kind(
    "data.no_signal",
    ERROR,
    "A phase of these ports read under `quality.no_signal_below`.",
    "Check the receiver's power and the detector cables, "
    "or leave those ports out with `ccbmgr set ports=...`.",
    is_trouble=True,
)
DATA_LEVEL = Kind(
    "data.level",
    ERROR,
    "Ports were outside `quality.level_low` to `quality.level_high`.",
    "Check what the feeds see, and the cables: "
    "a hot load reads about 12,000 counts a sample, and an inverted input about 14,000.",
    is_trouble=True,
)
DATA_STUCK = Kind(
    "data.stuck",
    FAULT,
    "A phase of these ports kept the very same value, which noise never does.",
    "Reset the CCB.",
    is_trouble=True,
)
DATA_NO_CAL = Kind(
    "data.no_cal",
    ERROR,
    "A diode fired, and these ports moved by less than `quality.cal_deflection_min`.",
    "Check that the receiver's cal diodes are under the CCB's control, and check cal_a.",
    is_trouble=True,
)
DATA_SWAPPED = Kind(
    "data.swapped",
    ERROR,
    "A diode moved SIG − REF the wrong way on these ports.",
    "On every port, this means that the diodes are swapped: change cal_a. "
    "On only some, their cables come from the other feed: mend them, or the cabling file.",
    is_trouble=True,
)
DATA_TIME = Kind(
    "data.time",
    FAULT,
    "Time stamps are over 5 µs from start + n × tint.",
    "If the error grows, the server is not keeping to tint. If not, its clock has stepped.",
    is_trouble=True,
)
DATA_LEAP_SECOND = Kind(
    "data.leap_second",
    WARNING,
    "A leap second fell in the scan, so `DMJD` repeats a second.",
    "Nothing is lost. Count time by rows across it, or repeat the scan.",
    is_trouble=True,
)
DATA_CAL_FLAGS = Kind(
    "data.cal_flags",
    FAULT,
    "The cal flags do not follow the cal cycle that was commanded.",
    "The server is not doing as it was told: check its log.",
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
    "The test pattern was commanded, and these ports hold something else.",
    "Reset the CCB, and run `ccbmgr selftest`.",
    is_trouble=True,
)

KINDS = [kind for kind in list(vars().values()) if isinstance(kind, Kind)]
