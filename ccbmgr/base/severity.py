"""How serious a message is, on the scale that every GBT manager uses."""

from enum import IntEnum


class Severity(IntEnum):
    INFO = 0
    NOTICE = 1
    WARNING = 2
    ERROR = 3  # an operator must act
    FAULT = 4  # data are bad, or an action failed
    FATAL = 5

    @property
    def label(self) -> str:
        return self.name.capitalize()
