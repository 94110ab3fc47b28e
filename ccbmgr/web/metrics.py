"""The daemon's status and sensors as Prometheus metrics."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ccbmgr.base.severity import Severity
from ccbmgr.control.live_status import LiveStatus
from ccbmgr.control.status import Status
from ccbmgr.history.outcome import COUNTED
from ccbmgr.scan.states import State

# For each key of the status's `counters`: the metric's name, and its help.
COUNTERS = {
    "received": ("integrations_received", "Integrations received, also between scans."),
    "written": ("integrations_written", "Rows that are safely on disk."),
    "missing": ("integrations_missing", "Integrations of a scan that have no row in its file."),
    "dropped": ("integrations_dropped", "Missing integrations that found the buffer full."),
    "rejected": ("integrations_rejected", "Repeated, out-of-order or misnumbered integrations."),
    "strays": ("integrations_stray", "Integrations of another scan that arrived during ours."),
    "reconnects": ("reconnects", "Times that the link to the CCB server was made again."),
    "skipped_frames": ("frames_skipped", "Unknown or malformed frames from the server."),
    "server_lines_dropped": ("server_lines_dropped", "Server log lines over the rate limit."),
    "readings_not_logged": ("readings_not_logged", "Monitor readings that reached no log file."),
    "log_lines_dropped": ("log_lines_dropped", "Lines that the daemon could not write to its log."),
    "history_dropped": ("history_dropped", "Entries that could not be written to the history."),
}
GAUGES = {
    "buffered": ("buffer_integrations", "Integrations that are waiting for the disk."),
    "commit_seconds": ("commit_seconds", "How long the latest write of rows to disk took."),
}

# Prometheus expects one metric for each base unit, with the unit spelled out in its name. For each
# unit that a sensor may be configured with: that name, and the factor which converts to it.
BASE_UNITS = {
    "": ("value", 1.0),
    "degC": ("celsius", 1.0),
    "K": ("kelvin", 1.0),
    "V": ("volts", 1.0),
    "mV": ("volts", 1e-3),
    "A": ("amperes", 1.0),
    "mA": ("amperes", 1e-3),
    "W": ("watts", 1.0),
    "mW": ("watts", 1e-3),
    "Hz": ("hertz", 1.0),
    "kHz": ("hertz", 1e3),
    "MHz": ("hertz", 1e6),
    "s": ("seconds", 1.0),
    "ms": ("seconds", 1e-3),
    "%": ("ratio", 1e-2),
}
_SEVERITY = {"clear": 0} | {severity.label: severity + 1 for severity in Severity}
_SEVERITY_HELP = ", ".join(f"{number} {label}" for label, number in _SEVERITY.items())

Sensors = Mapping[str, Mapping[str, Any]]


class DaemonCollector(Collector):
    """If the daemon is lost there is only `ccbmgr_up 0`, since old values would look current."""

    def __init__(self, live: LiveStatus) -> None:
        self._live = live

    def collect(self) -> Iterator[Metric]:
        status = None if self._live.lost else self._live.status
        yield GaugeMetricFamily("ccbmgr_up", "1 if the manager answers.", int(status is not None))
        if status is not None:
            yield from _counter_metrics(status.counters)
            yield from _state_metrics(status)
            yield from _alarm_metrics(status)
            yield from sensor_metrics(self._live.sensors)


def _counter_metrics(counters: Mapping[str, float]) -> Iterator[Metric]:
    for family, described in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
        for key, (name, text) in described.items():
            yield family(f"ccbmgr_{name}", text, counters.get(key, 0))
    scans = CounterMetricFamily("ccbmgr_scans", "Scans by outcome.", labels=["outcome"])
    for outcome in COUNTED:
        scans.add_metric([outcome.value], counters.get(f"scans_{outcome}", 0))
    yield scans


def _state_metrics(status: Status) -> Iterator[Metric]:
    yield GaugeMetricFamily("ccbmgr_status", _SEVERITY_HELP, _SEVERITY[status.status])

    states = GaugeMetricFamily("ccbmgr_state", "1 for the present state.", labels=["state"])
    for state in State:
        states.add_metric([state.value], state == status.state)
    yield states

    tsys = GaugeMetricFamily("ccbmgr_tsys_kelvin", "A port's Tsys.", labels=["port"])
    for port in status.ports:
        if port.tsys_k is not None:
            tsys.add_metric([str(port.port)], port.tsys_k)
    yield tsys

    if following := status.following:
        text = "1 if the scan coordinator can be reached."
        yield GaugeMetricFamily("ccbmgr_coordinator_up", text, following.reachable)
    if (free_bytes := status.free_bytes) is not None:
        yield GaugeMetricFamily("ccbmgr_disk_free_bytes", "Room on the data disk.", free_bytes)
    if status.version:
        yield _one_for_each("ccbmgr_build_info", "The manager's release.", [status], "version")


def _alarm_metrics(status: Status) -> Iterator[Metric]:
    yield _one_for_each("ccbmgr_message", "A current message.", status.messages, "id", "level")
    if (alarms := status.alarms) is not None:  # an older daemon keeps none
        yield GaugeMetricFamily("ccbmgr_alarms", "Alarms not yet acknowledged.", len(alarms))
        yield _one_for_each("ccbmgr_alarm", "An alarm not yet acknowledged.", alarms, "id", "level")
        yield _one_for_each("ccbmgr_shelved", "A shelved message id.", status.shelved, "id")


def _one_for_each(name: str, text: str, items: Iterable[object], *keys: str) -> Metric:
    """A gauge that is 1 for each item, with the item's fields `keys` as its labels."""
    gauge = GaugeMetricFamily(name, text, labels=keys)
    for item in items:
        gauge.add_metric([getattr(item, key) for key in keys], 1)
    return gauge


def sensor_metrics(sensors: Sensors) -> Iterator[Metric]:
    """Each reading appears twice: in `ccbmgr_sensor`, and in the metric for its unit."""
    severities = GaugeMetricFamily("ccbmgr_sensor_status", _SEVERITY_HELP, labels=["sensor"])
    readings = GaugeMetricFamily("ccbmgr_sensor", "A monitor point.", labels=["sensor", "unit"])
    by_unit: dict[str, GaugeMetricFamily] = {}
    for name, sensor in sensors.items():
        severities.add_metric([name], _SEVERITY[sensor["status"]])
        if sensor["value"] is None or sensor["stale"]:
            continue
        readings.add_metric([name, sensor["unit"]], sensor["value"])
        unit, factor = _base_unit(sensor["unit"])
        if unit not in by_unit:
            text = "A monitor point that has no unit." if unit == "value" else "A monitor point."
            by_unit[unit] = GaugeMetricFamily(f"ccbmgr_sensor_{unit}", text, labels=["sensor"])
        by_unit[unit].add_metric([name], sensor["value"] * factor)
    yield from (readings, severities, *by_unit.values())


def _base_unit(unit: str) -> tuple[str, float]:
    """A unit that is not in the table keeps its own name, as far as a metric's name allows."""
    if unit in BASE_UNITS:
        return BASE_UNITS[unit]
    name = "_".join(re.findall(r"[a-z0-9]+", unit.lower().replace("/", " per ")))
    return "value" if name in ("", "status") else name, 1.0  # ccbmgr_sensor_status is taken
