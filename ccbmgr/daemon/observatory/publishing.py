"""Publishes the daemon's state, parameters, readings and log for the observatory's displays."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

from ccbmgr.base.line_queue import LineQueue
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock, from_iso, iso
from ccbmgr.catalogue import YGOR_CLIENT, YGOR_DIRECTORY
from ccbmgr.control.access import Network
from ccbmgr.health.messages import Messages
from ccbmgr.ygor.directory import Directory
from ccbmgr.ygor.messages import Quantity, encode_parameter, encode_sampler
from ccbmgr.ygor.publisher import Publisher

log = logging.getLogger(__name__)

QUICKLOOK_EVERY_S = 1.0
CLIENT_NOTICE_S = 60.0
QUEUED_LINES = 100  # fewer than a subscriber's queue holds
MAX_LINE_CHARS = 2000


class _LogLines(logging.Handler):
    """Any thread may log, and only the loop may publish, so the lines wait here."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._lines: LineQueue[tuple[str, str]] = LineQueue(QUEUED_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage()[:MAX_LINE_CHARS])
        stream = "cerr" if record.levelno >= logging.WARNING else "cout"
        self._lines.put((stream, f"{iso(record.created)} {record.levelname} {text}"))

    def take(self) -> list[tuple[str, str]]:
        lines = self._lines.take_all()
        if dropped := self._lines.take_unreported():
            lines.append(("cerr", f"({dropped} more lines came too fast, and were dropped)"))
        return lines


class Publishing:
    """Binds its sockets when it is made. The caller must call `close`."""

    def __init__(
        self,
        device: str,
        address: str,
        networks: Sequence[Network],
        messages: Messages,
        clock: Clock,
    ) -> None:
        self._messages, self._clock = messages, clock
        self.publisher = Publisher(f"{device}.{device}", address, networks, self._on_trouble)
        self._published: dict[str, object] = {}
        self._sampled_at = self._troubled_at = -math.inf
        self._log_lines = _LogLines()
        logging.getLogger("ccbmgr").addHandler(self._log_lines)
        service = self.publisher.service
        log.info("Ygor values on %s; snapshots on %s", service.publish[0], service.snapshot[0])

    def close(self) -> None:
        logging.getLogger("ccbmgr").removeHandler(self._log_lines)
        self._publish_parameters({"state": "Off"})
        self._publish_log()
        self.publisher.close()

    async def keep_registered(self, directory: Directory) -> None:
        def report(problem: str) -> None:
            text = f"The directory at {directory.endpoints.request} {problem}"
            self._messages.keep(YGOR_DIRECTORY, problem and text)

        await directory.keep_registered(self.publisher.service, report)

    def on_event(self, topic: str, content: Mapping[str, Any]) -> None:
        match topic:
            case "status":  # at least once a second
                self._publish_parameters({name: content[name] for name in ("state", "status")})
                self._publish_log()
                if self._clock.monotonic() - self._troubled_at > CLIENT_NOTICE_S:
                    self._messages.clear(YGOR_CLIENT)
            case "parameters":
                # In the form of the coordinator's, which is how Ygor's clients read this name.
                length = {"seconds": Quantity(content["scanLength"], "s")}
                self._publish_parameters({**content, "scanLength": length})
            case "monitor" if sensors := content["sensors"]:
                points = {
                    name: Quantity(_real(None if each["stale"] else each["value"]), each["unit"])
                    for name, each in sensors.items()
                }
                self._sample("monitor", points, max(each["time"] for each in sensors.values()))
            case "quicklook" if self._clock.monotonic() - self._sampled_at >= QUICKLOOK_EVERY_S:
                self._sampled_at = self._clock.monotonic()
                levels = {name: [*map(_real, content[name])] for name in ("power", "sig_ref")}
                self._sample(topic, {"ports": content["ports"], **levels}, content["data_time"])

    def _publish_parameters(self, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            if self._published.get(name) != value:
                self._published[name] = value
                self.publisher.publish(f"P:{name}", encode_parameter(name, value))

    def _sample(self, name: str, points: Mapping[str, object], time: str) -> None:
        self.publisher.publish(f"S:{name}", encode_sampler(name, points, from_iso(time)))

    def _publish_log(self) -> None:
        for stream, text in self._log_lines.take():
            self.publisher.publish(stream, text.encode())

    def _on_trouble(self, trouble: str) -> None:
        self._troubled_at = self._clock.monotonic()
        self._messages.post(YGOR_CLIENT, f"On the observatory's interface, {trouble}")


def _real(value: float | None) -> float:
    return math.nan if value is None else float(value)
