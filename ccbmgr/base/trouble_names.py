"""A few plain words for each trouble that a scan can have, for screens and reports."""

# Each phrase reads well alone, and with "on port 9" after it.
TROUBLES = {
    "data.cal_flags": "wrong cal flags",
    "data.leap_second": "a leap second",
    "data.level": "level out of range",
    "data.no_cal": "no cal signal",
    "data.no_signal": "no signal",
    "data.overflow": "overflow",
    "data.pattern": "wrong test pattern",
    "data.slave": "slave failure",
    "data.stuck": "stuck values",
    "data.swapped": "swapped cal diodes",
    "data.time": "wrong time stamps",
    "data.unusable": "unusable integrations",
    "link": "no link to the server",
    "monitor.stale": "no monitor readings",
    "scan.buffer_full": "integrations lost in a disk stall",
    "scan.gaps": "integrations lost on the link",
    "scan.late": "a start at the wrong time",
    "scan.number": "a repeated scan number",
    "scan.other_server": "a change of server",
    "scan.resumed": "a restart of the manager",
    "sensor.others": "other sensors out of limits",
    "server.clock": "a wrong server clock",
    "server.name": "a failed look-up of the server",
    "ygor.late": "joined after its start",
    "ygor.mislabelled": "labels that may be wrong",
    "ygor.unconfirmed": "rows that the coordinator did not confirm",
}


def trouble(message_id: str) -> str:
    """A few words for a message id. An id that we do not know, from a newer daemon, is kept."""
    if message_id not in TROUBLES and message_id.startswith("sensor."):
        return f"{message_id.removeprefix('sensor.')} out of limits"
    return TROUBLES.get(message_id, message_id)
