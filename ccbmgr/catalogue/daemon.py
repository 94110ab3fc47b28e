"""The messages about the link, the parameters, the scan, the observatory and the host."""

from dataclasses import replace

from ccbmgr.catalogue.kind import ERROR, FAULT, NOTICE, WARNING, Effect, Kind, TroubleKind

# The link and the server

LINK = TroubleKind(
    "link",
    ERROR,
    "There is no link to the server.",
    "The manager keeps trying. Check that the server is running, and the network to it.",
    effect=Effect.NOTES,
    short_name="no link to the server",
)
SERVER_NAME = TroubleKind(
    "server.name",
    ERROR,
    "There is no link, because the server's host name cannot be looked up.",
    "Check this host's name service, or give server.host as an address.",
    effect=Effect.NOTES,
    short_name="a failed look-up of the server",
)
SERVER_REFUSED = Kind(
    "server.refused",
    ERROR,
    "The server refused one of the manager's own commands.",
    "Check the parameters and the server's log.",
)
SERVER_CLOCK = TroubleKind(
    "server.clock",
    ERROR,
    "The server's and host's clocks differ by over `server.clock_tolerance`.",
    "Rows carry the server's time. Check the time service on both.",
    effect=Effect.DOUBTS,
    short_name="a wrong server clock",
)
SERVER_FRAMES = Kind(
    "server.frames",
    NOTICE,
    "The server has just sent unknown or malformed frames.",
    "Check that the server speaks this manager's protocol.",
    at_worst=WARNING,
)
SENSOR = TroubleKind(
    "sensor.NAME",
    WARNING,
    "A monitor point is past its limit, or is not a number. Only an Error is a trouble.",
    "Set by `sensors.NAME.advice`.",
    effect=Effect.NOTES,
    short_name="NAME out of limits",
    at_worst=ERROR,
)
SENSOR_PPS = replace(
    SENSOR,
    id="sensor.pps_ok",
    meaning="The CCB has no 1PPS, on which its scans start.",
    effect=Effect.DOUBTS,
    short_name="no 1PPS",
)
SENSOR_CLOCK = replace(
    SENSOR,
    id="sensor.clock_ok",
    meaning="The CCB has no reference clock.",
    effect=Effect.DOUBTS,
    short_name="no reference clock",
)
SENSOR_OTHERS = replace(
    SENSOR,
    id="sensor.others",
    meaning="The trouble that further sensors share, if a scan has too many to list.",
    short_name="other sensors out of limits",
)
MONITOR_STALE = TroubleKind(
    "monitor.stale",
    ERROR,
    "A monitor point has had no reading for `monitor.stale_after`.",
    "Check the server's log and its console.",
    effect=Effect.NOTES,
    short_name="no monitor readings",
)
MONITOR_NO_LIMITS = Kind(
    "monitor.no_limits",
    NOTICE,
    "The server sends monitor points that have no limits, so a bad reading would go unnoticed.",
    "Give each a [sensors.NAME] table in the configuration, and run `ccbmgr reload`.",
)

# The parameters

SETUP_OVERFLOW = Kind(
    "setup.overflow", WARNING, "A strong signal could overflow an integration.", "Shorten tint."
)
SETUP_BLANKING = Kind(
    "setup.blanking",
    WARNING,
    "Blanking takes over 25% of the time.",
    "Lower bswfreq or phase_switch_dt.",
)
SETUP_SWITCHING = Kind("setup.switching", WARNING, "Switching is under 1 kHz.", "Raise bswfreq.")
SETUP_CAL = Kind(
    "setup.cal",
    WARNING,
    "A step of the cal cycle has no usable integration.",
    "Lengthen that step.",
)
SETUP_PORTS = Kind(
    "setup.ports",
    WARNING,
    "`ports` names a port that is no longer cabled.",
    "Set ports again, for example with `ccbmgr set --next ports=all`.",
)
SETUP_SAVED_STATE = Kind(
    "setup.saved_state",
    WARNING,
    "The saved parameters could not be read.",
    "Every parameter has its default: set them again, scanNumber too.",
)
SETUP_CAL_FILE = Kind(
    "setup.cal_file",
    WARNING,
    "`cal_file` cannot be read, or has no Tcal for the ports.",
    "There is no live Tsys until you correct it and run `ccbmgr reload`.",
)

# The scan. These stay until the next is armed.

SCAN_FAULT = Kind(
    "scan.fault",
    FAULT,
    "The last scan failed, for the reason given.",
    "Fix the cause, and repeat the scan.",
)
SCAN_TROUBLES = Kind(
    "scan.troubles",
    WARNING,
    "The last scan was not clean. It lists the troubles.",
    "Repeat the scan if they matter.",
)
SCAN_REPEAT = Kind(
    "scan.repeat",
    ERROR,
    "A scan has ended that must be repeated. This is an alarm only, and never part of the status.",
    "Tell the observer. `ccbmgr report` lists every scan to repeat.",
)
SCAN_GAPS = TroubleKind(
    "scan.gaps",
    WARNING,
    "Integrations were lost on the link.",
    "Check the network and the server's log.",
    effect=Effect.NOTES,
    short_name="integrations lost on the link",
)
SCAN_REJECTED = Kind(
    "scan.rejected",
    WARNING,
    "Repeated or misnumbered integrations were left out.",
    "Check the server's log.",
)
SCAN_LATE = TroubleKind(
    "scan.late",
    WARNING,
    "The scan did not begin on its second.",
    "Check the server's clock and its 1PPS.",
    effect=Effect.NOTES,
    short_name="a start at the wrong time",
)
SCAN_NUMBER = TroubleKind(
    "scan.number",
    WARNING,
    "The project already has a scan of this number.",
    "The scan goes on. For later scans, set a higher scanNumber.",
    effect=Effect.NOTES,
    short_name="a repeated scan number",
)
SCAN_OTHER_SERVER = TroubleKind(
    "scan.other_server",
    FAULT,
    "A simulator replaced the server during the scan, or the reverse.",
    "Check what answers at server.host.",
    effect=Effect.SPOILS,
    short_name="a change of server",
)
CHECKS_FAILED = TroubleKind(
    "scan.checks_failed",
    ERROR,
    "The data checks hit a bug, and did not see some of the scan's rows.",
    "Every row is still recorded. Report the bug, with the manager's log.",
    effect=Effect.DOUBTS,
    short_name="rows that were not checked",
)
SCAN_DISK_SLOW = Kind(
    "scan.disk_slow",
    WARNING,
    "The disk has stalled or failed for 2 s. Nothing is lost yet.",
    "Check the disk.",
)
SCAN_BUFFER_FULL = TroubleKind(
    "scan.buffer_full",
    FAULT,
    "The disk stalled until the buffer filled, and integrations were lost.",
    "Check the disk.",
    effect=Effect.NOTES,
    short_name="integrations lost in a disk stall",
)
SCAN_SIDE_FILES = Kind(
    "scan.side_files",
    ERROR,
    "The IF file or the ScanLog could not be written. The data are safe.",
    "Check the project folder.",
)
SCAN_RESUMED = TroubleKind(
    "scan.resumed",
    WARNING,
    "The manager restarted in mid-scan, and went on in the same file after a gap.",
    "The manager's log has the cause.",
    effect=Effect.NOTES,
    short_name="a restart of the manager",
)
SCAN_RECOVERED = Kind(
    "scan.recovered",
    WARNING,
    "The manager restarted in mid-scan, and could not resume it.",
    "Repeat the scan if you need the rest.",
)

# The scan coordinator and the observatory's monitoring

YGOR_CONTACT = Kind(
    "ygor.contact",
    WARNING,
    "The scan coordinator cannot be found or understood, or it restarted during a scan.",
    "A scan under way runs to its planned end. Check the coordinator and the directory.",
)
YGOR_MISSED = Kind(
    "ygor.missed",
    ERROR,
    "The CCB is not recording the coordinator's scan, or missed it. It stays until one is armed.",
    "Tell the observer. A scan that is still running is joined once the cause is gone.",
)
YGOR_KEPT_OUT = Kind(
    "ygor.kept_out",
    WARNING,
    "The coordinator has the CCB selected, but an operator keeps it out of the scans.",
    "If it is in Standby or Off, run `ccbmgr on` after the scan, or now to join this one.",
)
YGOR_UNSEEN = Kind(
    "ygor.unseen",
    WARNING,
    "After a break in contact, the manager cannot tell whether it has missed scans.",
    "Ask the observer what was run between those times.",
)
YGOR_LATE = TroubleKind(
    "ygor.late",
    WARNING,
    "The latest followed scan was joined after its start, or goes on in a further part.",
    "Tell the observer, who may want to repeat it.",
    effect=Effect.NOTES,
    short_name="joined after its start",
)
YGOR_UNCONFIRMED = TroubleKind(
    "ygor.unconfirmed",
    WARNING,
    "The end of the latest followed scan was not seen, so its last rows may be of another scan.",
    "Tell the observer, who may want to repeat it.",
    effect=Effect.SPOILS,
    short_name="rows that the coordinator did not confirm",
)
YGOR_SELECTION = Kind(
    "ygor.selection",
    NOTICE,
    "`ygor.only_when_selected` is on, but `subsystemSelect` is absent or cannot be read.",
    "Its scans are taken as if the CCB were selected.",
)
YGOR_VALUES = Kind(
    "ygor.values",
    WARNING,
    "The latest followed scan had an illegal value, which was corrected.",
    "Its file may not line up with the other devices' files.",
)
YGOR_MISLABELLED = TroubleKind(
    "ygor.mislabelled",
    ERROR,
    "The coordinator changed a scan's values after its file had begun.",
    "Tell the observer that the file has the earlier values.",
    effect=Effect.DOUBTS,
    short_name="labels that may be wrong",
)
YGOR_PATTERN = Kind(
    "ygor.pattern",
    ERROR,
    "The latest followed scan was armed with `selftest` on.",
    "Unless that is meant, run `ccbmgr set --next selftest=false`.",
)
YGOR_DIRECTORY = Kind(
    "ygor.directory",
    WARNING,
    "The manager cannot register with the directory.",
    "Scans are not affected, but the observatory's displays may not find the CCB.",
)
YGOR_CLIENT = Kind(
    "ygor.client",
    NOTICE,
    "One of the observatory's clients has just fallen behind or sent a bad request.",
    "Scans and other clients are not affected.",
)

# The host

ALARM_ACK = Kind(
    "alarm.ack",
    NOTICE,
    "Someone acknowledged or shelved alarms. It ends at once, and stays in the log and the report.",
    "",
)
CONFIG_REFUSED = Kind(
    "config.refused",
    WARNING,
    "The latest reload could not read the configuration, or found a mistake in it.",
    "Nothing has changed. Correct the file, and run `ccbmgr reload`.",
)
CONFIG_WAITING = Kind(
    "config.waiting",
    NOTICE,
    "The configuration was reloaded during a scan.",
    "The changes apply from the next scan on.",
)
CONFIG_RESTART = Kind(
    "config.restart",
    NOTICE,
    "The latest reload found changes that it cannot make.",
    "Restart the daemon between scans.",
)
PART_FAILED = Kind(
    "manager.part_failed",
    ERROR,
    "A part that only advises, such as the data checks, the history or a publisher, hit a bug.",
    "Recording goes on, without that part until the next scan. Report the bug, with the log.",
)
SCAN_UNRECOVERED = Kind(
    "scan.unrecovered",
    ERROR,
    "A file could not be repaired. It is tried again at each start-up.",
    "Fix the cause.",
)
DISK_SPACE = Kind(
    "disk.space",
    WARNING,
    "Less than `fits.warn_free_mb` is left for scans.",
    "Make room before a scan is refused.",
)
DISK_STATE = Kind("disk.state", ERROR, "Parameters cannot be saved.", "Check the disk.")
DISK_HISTORY = Kind(
    "disk.history",
    WARNING,
    "The history of scans and messages is damaged, or cannot be written.",
    "Scans are not affected, but `ccbmgr report` may be incomplete. Check data_dir.",
)
DISK_LOG = Kind("disk.log", WARNING, "Monitor readings cannot be recorded.", "Check log_dir.")
DISK_CONSOLE = Kind("disk.console", WARNING, "Console lines cannot be recorded.", "Check log_dir.")
CONSOLE = Kind(
    "console",
    WARNING,
    "The serial line cannot be read.",
    "Scans are not affected. Check its cable.",
)
