"""The operator's messages about the data. Each is raised at once, and is slow to clear."""

from collections.abc import Iterable

from ccbmgr.health.message_kind import Kind
from ccbmgr.health.messages import Messages
from ccbmgr.quality.checks import WHOLE_ROW, Finding, describe

CLEAR_AFTER_S = 1.0


class DataMessages:
    def __init__(self, messages: Messages) -> None:
        self._messages = messages
        self._seen: dict[Kind, dict[int, tuple[str, float]]] = {}  # by port: what, and when last

    def report(self, findings: Iterable[Finding], now: float) -> None:
        """Take all that was found in a batch."""
        for kind, seen, _ in findings:
            self._seen.setdefault(kind, {}).update((p, (words, now)) for p, words in seen.items())
        self._keep({kind: _since(seen, now - CLEAR_AFTER_S) for kind, seen in self._seen.items()})

    def ports(self) -> set[int]:
        """Those that a message stands against."""
        return {port for seen in self._seen.values() for port in seen}

    def keep_to(self, ports: Iterable[int]) -> None:
        """Forget the ports that are no longer judged."""
        kept = {WHOLE_ROW, *ports}
        self._keep({k: {p: s[p] for p in s if p in kept} for k, s in self._seen.items()})

    def reset(self) -> None:
        self._keep({kind: {} for kind in self._seen})

    def _keep(self, standing: dict[Kind, dict[int, tuple[str, float]]]) -> None:
        self._seen = {kind: seen for kind, seen in standing.items() if seen}
        for kind, seen in standing.items():
            if words := {port: seen[port][0] for port in sorted(seen)}:
                self._messages.post(kind, describe(kind, words), filter(None, words))
            else:
                self._messages.clear(kind)


def _since(seen: dict[int, tuple[str, float]], time: float) -> dict[int, tuple[str, float]]:
    return {port: entry for port, entry in seen.items() if entry[1] > time}
