"""The keys of the configuration's `[server]` section that say how to reach the server."""

from typing import Annotated

from msgspec import Meta, Struct

from ccbmgr.base.errors import ParameterError


def _port(description: str) -> Meta:
    return Meta(description=description, ge=1, le=65535)


class LinkSettings(Struct, frozen=True):
    host: Annotated[
        str,
        Meta(
            description="The CCB server.",
            pattern=r"^[\w:-]{1,63}(\.[\w-]{1,63})*\.?\Z",
            extra={"legal": "a host name or an address"},
        ),
    ] = "127.0.0.1"
    control_port: Annotated[int, _port("Its control port.")] = 5323
    telemetry_port: Annotated[int, _port("Its telemetry port.")] = 5324
    timeout: Annotated[
        float, Meta(description="Seconds of silence that mean a lost link.", ge=1.25, le=50)
    ] = 3.0

    def __post_init__(self) -> None:
        if self.control_port == self.telemetry_port:
            raise ParameterError("server.control_port and server.telemetry_port must differ")

    @property
    def address(self) -> str:
        """What messages call the server."""
        return f"{self.host}:{self.control_port}"
