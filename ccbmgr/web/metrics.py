"""The daemon's status and sensors as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ccbmgr.base.severity import Severity
from ccbmgr.control.live_status import LiveStatus
from ccbmgr.scan.states import State

# Each of the daemon's counters: its metric, and its help.
COUNTERS = {
    "received": ("integrations_received", "Integrations from the server, between scans too."),
    "written": ("integrations_written", "Rows safely on disk."),
    "missing": ("integrations_missing", "Integrations that a scan spanned and that have no row."),
    "dropped": ("integrations_dropped", "Those of the missing for which the buffer had no room."),
    "rejected": ("integrations_rejected", "Repeated, out-of-order or misnumbered integrations."),
    "strays": ("integrations_stray", "Integrations of another scan that came during ours."),
    "reconnects": ("reconnects", "Links to the server after the first."),
    "skipped_frames": ("frames_skipped", "Frames that were unknown or malformed."),
    "server_lines_dropped": ("server_lines_dropped", "Server log lines over the rate limit."),
    "readings_not_logged": ("readings_not_logged", "Monitor readings that reached no log file."),
    "log_lines_dropped": ("log_lines_dropped", "Lines of the daemon's log that nothing took."),
}
GAUGES = {
    "buffered": ("buffer_integrations", "Integrations waiting for the disk."),
    "commit_seconds": ("commit_seconds", "How long the latest commit took."),
}
_SEVERITY = {"clear": 0} | {severity.label: severity + 1 for severity in Severity}
_SEVERITY_HELP = ", ".join(f"{number} {label}" for label, number in _SEVERITY.items())


class DaemonCollector(Collector):
    """With the daemon lost there is only `ccbmgr_up 0`, since old values would look current."""

    def __init__(self, mirror: LiveStatus) -> None:
        self._mirror = mirror

    def collect(self) -> Iterator[Metric]:
        status = None if self._mirror.lost else self._mirror.status
        yield GaugeMetricFamily("ccbmgr_up", "1 if the manager answers.", int(status is not None))
        if status is None:
            return
        for family, described in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
            for key, (name, text) in described.items():
                yield family(f"ccbmgr_{name}", text, status["counters"].get(key, 0))
        yield GaugeMetricFamily("ccbmgr_status", _SEVERITY_HELP, _SEVERITY[status["status"]])

        states = GaugeMetricFamily("ccbmgr_state", "1 for the present state.", labels=["state"])
        for state in State:
            states.add_metric([state.value], state == status["state"])
        values = GaugeMetricFamily("ccbmgr_sensor", "A monitor point.", labels=["sensor", "unit"])
        severities = GaugeMetricFamily("ccbmgr_sensor_status", _SEVERITY_HELP, labels=["sensor"])
        for name, sensor in self._mirror.sensors.items():
            severities.add_metric([name], _SEVERITY[sensor["status"]])
            if sensor["value"] is not None and not sensor["stale"]:
                values.add_metric([name, sensor["unit"]], sensor["value"])
        yield from (states, values, severities)

        tsys = GaugeMetricFamily("ccbmgr_tsys_kelvin", "A port's Tsys.", labels=["port"])
        for port in status["ports"]:
            if "tsys_k" in port:
                tsys.add_metric([str(port["port"])], port["tsys_k"])
        yield tsys
        if following := status.get("following"):
            text = "1 if the scan coordinator can be reached."
            yield GaugeMetricFamily("ccbmgr_coordinator_up", text, following["reachable"])
