"""The declaration of one message: its id, how serious it is, what it means and what to do."""

from dataclasses import dataclass, replace

from ccbmgr.base.severity import Severity

NOTICE, WARNING, ERROR, FAULT = Severity.NOTICE, Severity.WARNING, Severity.ERROR, Severity.FAULT


@dataclass(frozen=True)
class Kind:
    id: str
    severity: Severity
    meaning: str
    advice: str  # ends the message's text
    is_trouble: bool = False  # it is recorded in the header of a scan during which it happens
    at_worst: Severity | None = None  # if it can be more serious than `severity`

    @property
    def worst(self) -> "Kind":
        return replace(self, severity=self.at_worst or self.severity)
