"""Errors whose text is written for a user. Any other exception is a bug.

The class name travels in a refused call's reply, so these names are part of the interface.
"""


class CcbError(Exception):
    """Base of every error that ccbmgr raises on purpose."""


class ParameterError(CcbError):
    """A value is illegal. `names` are the parameters or keys at fault."""

    def __init__(self, text: str, *names: str) -> None:
        super().__init__(text)
        self.names = names


class ConfigError(CcbError):
    """A file that people type (configuration, cabling, an observer's set-up) is wrong."""


class RequestError(CcbError):
    """A request is malformed, or names a call that does not exist."""


class StateError(CcbError):
    """A call is not legal in the present state."""


class LinkError(CcbError):
    """The CCB server cannot be reached, or broke the protocol."""


class ServerRefused(LinkError):
    """The CCB server answered a command with a refusal."""


class DiskError(CcbError):
    """Something cannot be written. The cause is `temporary` if a later try may well succeed."""

    def __init__(self, text: str, temporary: bool = False) -> None:
        super().__init__(text)
        self.temporary = temporary


class FileError(CcbError):
    """A FITS file cannot be read."""


def cause_of(error: Exception) -> str:
    """The plain words of an error, without an errno or a repeated file name."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
