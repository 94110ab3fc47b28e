"""Errors whose text is written for a user. Any other exception is a bug.

When the daemon refuses a call, its reply gives the class name, so these names must not change.
"""


class CcbError(Exception):
    """Base of every error that ccbmgr raises on purpose."""


class ParameterError(CcbError):
    """A value is not allowed. `names` are the parameters or keys at fault."""

    def __init__(self, text: str, *names: str) -> None:
        super().__init__(text)
        self.names = names


class ConfigError(CcbError):
    """A hand-written file is wrong: the configuration, the cabling or an observer's set-up."""


class RequestError(CcbError):
    """A request is malformed, or names a call that does not exist."""


class StateError(CcbError):
    """A call is not allowed in the current state."""


class LinkError(CcbError):
    """The CCB server cannot be reached, or broke the protocol."""


class ServerRefused(LinkError):
    """The CCB server answered a command with a refusal."""


class DiskError(CcbError):
    """A file cannot be written. `temporary` is true if a later attempt may succeed."""

    def __init__(self, text: str, temporary: bool = False) -> None:
        super().__init__(text)
        self.temporary = temporary


class FileError(CcbError):
    """A FITS file cannot be read."""


def cause_of(error: Exception) -> str:
    """The text of an error without its errno or file name, as in `Permission denied`."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
