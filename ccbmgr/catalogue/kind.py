"""What a declaration holds. No field that a trouble or a check needs can be left out."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

from ccbmgr.base.severity import Severity

NOTICE, WARNING, ERROR, FAULT = Severity.NOTICE, Severity.WARNING, Severity.ERROR, Severity.FAULT


class Effect(StrEnum):
    """What a trouble means for the rows that it touches."""

    SPOILS = "spoils"  # they are not this scan's sky, so they are masked
    DOUBTS = "doubts"  # their values are good, but their scale, time or label may be wrong
    NOTES = "notes"  # the rows that exist are good


@dataclass(frozen=True)
class Kind:
    """A message for the operator."""

    id: str
    severity: Severity
    meaning: str
    advice: str  # ends the message's text
    at_worst: Severity | None = None  # if it can be more serious than `severity`

    @property
    def worst(self) -> Self:
        return replace(self, severity=self.at_worst or self.severity)


@dataclass(frozen=True, kw_only=True)
class TroubleKind(Kind):
    """A message that is also recorded in the header of a scan during which it happens."""

    effect: Effect
    short_name: str  # it must read well alone, and with "on port 9" after it


@dataclass(frozen=True, kw_only=True)
class Check(TroubleKind):
    """A trouble that a rule in `quality` finds in the rows."""

    headline: str  # begins the message's text; the ports and what was seen come after it
    # The CHKVER in which its rule last changed, or 0 if every release has had this rule. Give a new
    # or changed rule a number above all others, so that `verify` does not hold older files to it.
    rules_version: int
