"""What the operator is told of following and publishing."""

from ccbmgr.health.catalogue import ERROR, NOTICE, WARNING, Kind

YGOR_CONTACT = Kind(
    "ygor.contact",
    WARNING,
    "The scan coordinator cannot be found or understood, or it restarted in a scan.",
    "A scan under way runs to its planned end, and the manager keeps looking. Check the "
    "coordinator and the directory.",
)
YGOR_MISSED = Kind(
    "ygor.missed",
    ERROR,
    "We could not take part in a scan of the coordinator's. It stands until one is armed.",
    "Tell the observer. A scan that is still running is joined once the cause is gone.",
)
YGOR_LATE = Kind(
    "ygor.late",
    WARNING,
    "The latest followed scan was joined after its start.",
    "If it happens in every scan, check this host's clock and `server.start_lead`.",
)
YGOR_VALUES = Kind(
    "ygor.values",
    WARNING,
    "The latest followed scan came with a value that our parameters would refuse.",
    "Its file may not line up with the other devices' files.",
)
YGOR_MISLABELLED = Kind(
    "ygor.mislabelled",
    ERROR,
    "The coordinator changed the values of the latest followed scan too late to arm it again.",
    "Tell the observer that its file has the earlier ones.",
)
YGOR_PATTERN = Kind(
    "ygor.pattern",
    ERROR,
    "The latest followed scan was armed with `selftest` on.",
    "Unless that is meant, run `ccbmgr set selftest=false` between scans.",
)
YGOR_DIRECTORY = Kind(
    "ygor.directory",
    WARNING,
    "We cannot register with the directory.",
    "Scans are not affected, but the observatory's displays may not find us. Check the directory.",
)
YGOR_CLIENT = Kind(
    "ygor.client",
    NOTICE,
    "In the last minute, a client of what we publish fell behind or talked nonsense.",
    "Scans and other clients are not affected.",
)
