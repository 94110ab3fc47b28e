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
    is_trouble: bool = False  # of a scan in which it happens
    at_worst: Severity | None = None  # if it can be graver than `severity`

    @property
    def worst(self) -> "Kind":
        return replace(self, severity=self.at_worst or self.severity)
