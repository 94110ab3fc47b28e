"""Turns the findings of the data checks into the operator's messages.

A message is raised at once. It names a port until that port has been free of the fault for a
while, so that a fault that comes and goes does not make the message flicker.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from ccbmgr.catalogue import Check
from ccbmgr.health.messages import Messages
from ccbmgr.quality.advice import advise
from ccbmgr.quality.checks import WHOLE_ROW, DataChecker, Finding, describe

CLEAR_AFTER_S = 1.0


class _Sighting(NamedTuple):
    detail: str
    time: float


class DataMessages:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._latest: dict[Check, dict[int, _Sighting]] = {}  # by port
        self._advice: dict[Check, str] = {}

    def report(self, findings: Iterable[Finding], checker: DataChecker, now: float) -> None:
        """Take everything that `checker` found in one batch."""
        found = set()
        for finding in findings:
            sightings = {port: _Sighting(detail, now) for port, detail in finding.seen.items()}
            self._latest.setdefault(finding.kind, {}).update(sightings)
            found.add(finding.kind)
        self._keep_only(lambda _, sighting: sighting.time > now - CLEAR_AFTER_S)
        for kind in found:
            self._advice[kind] = advise(kind, self._latest, checker.layout, checker.clues)
        self._post()

    def ports(self) -> set[int]:
        """The ports that some message names."""
        return {port for sightings in self._latest.values() for port in sightings}

    def keep_to(self, ports: Iterable[int]) -> None:
        """Forget all but these ports, because the others are no longer checked."""
        kept = {WHOLE_ROW, *ports}
        self._keep_only(lambda port, _: port in kept)
        self._post()

    def reset(self) -> None:
        self._keep_only(lambda *_: False)

    def _keep_only(self, wanted: Callable[[int, _Sighting], bool]) -> None:
        """Drop the other sightings, and clear each message that has none left."""
        for kind, sightings in list(self._latest.items()):
            kept = {port: each for port, each in sorted(sightings.items()) if wanted(port, each)}
            self._latest[kind] = kept
            if not kept:
                del self._latest[kind]
                self._messages.clear(kind)

    def _post(self) -> None:
        for kind, sightings in self._latest.items():
            text = describe(kind, {port: each.detail for port, each in sightings.items()})
            ports = [port for port in sightings if port != WHOLE_ROW]
            self._messages.post(replace(kind, advice=self._advice[kind]), text, ports)
