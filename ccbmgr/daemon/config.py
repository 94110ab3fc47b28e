"""The daemon's configuration: every key is declared here once, with its default and its help."""

import ipaddress
import os
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.shipped_files import SHIPPED
from ccbmgr.base.toml import TomlFile
from ccbmgr.control.endpoints import DEFAULT_EVENTS, DEFAULT_REQUESTS, is_local
from ccbmgr.health.sensor_limits import DEFAULT_SENSORS, SensorLimits
from ccbmgr.instrument.cabling import DEFAULT_SLAVES, Port, read_cabling
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, Diode
from ccbmgr.link.console import url_schemes
from ccbmgr.link.settings import LinkSettings


def _path(description: str, legal: str = "a path") -> Meta:
    return Meta(description=description, pattern=r"^[^\x00-\x1f]+\Z", extra={"legal": legal})


def _endpoint(description: str) -> Meta:
    port = r"\*|[0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]"
    return Meta(
        description=description,
        pattern=rf"^(tcp://(\[[0-9A-Fa-f:.]+\]|[\w.*-]+):({port})|ipc://.+)\Z",
        extra={"legal": "tcp://ADDRESS:PORT or ipc://PATH"},
    )


def _allow(description: str) -> Meta:
    legal = 'a list of addresses or networks, as in ["192.0.2.0/24"]'
    return Meta(description=description, extra={"legal": legal})


def _check_networks(section: str, allow: tuple[str, ...]) -> None:
    for entry in allow:
        try:
            ipaddress.ip_network(entry)
        except ValueError as error:
            raise ParameterError(f"{section}.allow: {error}", "allow") from None


class ServerConfig(LinkSettings, frozen=True):
    grace: Annotated[
        float, Meta(description="Seconds that a scan waits for the link or data.", gt=0, le=3600)
    ] = 10.0
    clock_tolerance: Annotated[
        float, Meta(description="Seconds by which its clock may differ from the host's.", gt=0)
    ] = 0.5
    start_lead: Annotated[
        float, Meta(description="The least seconds from arming a scan to its tick.", ge=0.05, le=10)
    ] = 0.3
    stamp: Annotated[
        Literal["start", "end"],
        Meta(description="Which edge of an integration the server stamps. Files hold the start."),
    ] = "start"


class ControlConfig(Struct, frozen=True):
    requests: Annotated[str, _endpoint("Where to take calls.")] = DEFAULT_REQUESTS
    events: Annotated[str, _endpoint("Where to publish events.")] = DEFAULT_EVENTS
    allow: Annotated[tuple[str, ...], _allow("The only addresses that may connect.")] = ()
    secret_key: Annotated[str, _path("The daemon's `.key_secret` file; it turns CURVE on.")] = ""
    client_keys: Annotated[str, _path("A folder with the `.key` file of each client let in.")] = ""
    own_client_key: Annotated[str, _path("The `.key_secret` that `--config` commands use.")] = ""

    def __post_init__(self) -> None:
        _check_networks("control", self.allow)
        if bool(self.secret_key) != bool(self.client_keys):
            given = "secret_key" if self.secret_key else "client_keys"
            raise ParameterError("control.secret_key and control.client_keys go together", given)
        if self.requests == self.events and not self.events.endswith((":*", ":0")):
            raise ParameterError("control.events must differ from control.requests", "events")
        for name in ("requests", "events"):
            if not (is_local(getattr(self, name)) or self.secret_key or self.allow):
                raise ParameterError(
                    f"control.{name} is not on loopback, so it needs either CURVE keys "
                    "(secret_key and client_keys, from `ccbmgr keygen`) or an allow list",
                    name,
                )


class YgorConfig(Struct, frozen=True):
    endpoints: Annotated[str, _path("The site's `ZMQEndpoints.conf`; if absent, no Ygor.")] = ""
    follow: Annotated[bool, Meta(description="Take part in the coordinator's scans.")] = True
    publish: Annotated[bool, Meta(description="Publish our state, values and log.")] = True
    receivers: Annotated[
        tuple[str, ...],
        Meta(
            description="Follow only scans with these; if absent, all.",
            extra={"legal": 'a list of names, as in ["Rcvr26_40"]'},
        ),
    ] = ()
    only_when_selected: Annotated[
        bool, Meta(description="Follow only scans for which `subsystemSelect` has the CCB on.")
    ] = False
    address: Annotated[
        str,
        Meta(
            description="Where to publish, on free ports.",
            extra={"legal": "an IP address of this host, or 0.0.0.0 for all"},
        ),
    ] = "127.0.0.1"
    allow: Annotated[tuple[str, ...], _allow("The only addresses that may read it.")] = ()
    timeout: Annotated[float, Meta(description="Seconds to wait for an answer.", ge=0.1, le=60)] = (
        3.0
    )

    def __post_init__(self) -> None:
        _check_networks("ygor", self.allow)
        try:
            address = ipaddress.ip_address(self.address)
        except ValueError as error:
            raise ParameterError(f"ygor.address: {error}", "address") from None
        if not (address.is_loopback or self.allow):
            raise ParameterError(
                "ygor.address is not on loopback, so it needs an allow list, since Ygor's clients "
                "have no keys",
                "address",
            )


class FitsConfig(Struct, frozen=True):
    data_dir: Annotated[str, _path("The folder of project folders.")] = "data"
    log_dir: Annotated[str, _path("The folder for monitor logs and the console's record.")] = "logs"
    layout: Annotated[Literal["spec", "archive"], Meta(description="Column types.")] = "spec"
    standalone: Annotated[bool, Meta(description="Also write the IF file and ScanLog.")] = False
    keep_free_mb: Annotated[
        int, Meta(description="A scan is refused if it would leave less free.", ge=0)
    ] = 0
    warn_free_mb: Annotated[
        int, Meta(description="Warn when less than this is free, beyond keep_free_mb.", ge=0)
    ] = 200
    buffer_integrations: Annotated[
        int, Meta(description="How many can wait for a slow disk.", ge=1000, le=10**7)
    ] = 120_000


class ConsoleConfig(Struct, frozen=True):
    url: Annotated[str, _path("The serial console, if any.", "a device or a pyserial URL")] = ""
    baud: Annotated[int, Meta(description="Its speed.", ge=50, le=4_000_000)] = 9600

    def __post_init__(self) -> None:
        scheme, is_url, _ = self.url.partition("://")
        if is_url and scheme.lower() not in (known := url_schemes()):
            raise ParameterError(
                f"console.url cannot start with {scheme}://; pyserial knows {', '.join(known)}",
                "url",
            )


class MonitorConfig(Struct, frozen=True):
    stale_after: Annotated[
        float, Meta(description="Seconds after which a reading is stale.", ge=1.25)
    ] = 5.0


class HistoryConfig(Struct, frozen=True):
    keep_days: Annotated[
        int, Meta(description="Days for which scans and messages are kept.", ge=1, le=36_500)
    ] = 90


class Config(Struct, frozen=True):
    device: Annotated[
        str,
        Meta(
            description="The device's name, in cabling, paths and headers.",
            pattern=r"^(?!IF\Z)[A-Za-z][A-Za-z0-9_]{0,31}\Z",
            extra={"legal": "a letter, then up to 31 letters, digits and _"},
        ),
    ] = "CCB26_40"
    cabling: Annotated[str, _path("The cabling file; if absent, the shipped Ka-band one.")] = ""
    cal_file: Annotated[str, _path("The receiver's cal file, for the live Tsys.")] = ""
    cal_a: Annotated[Diode, Meta(description="Which diode cal A drives.")] = "XL"
    slaves: Annotated[
        tuple[Annotated[int, Meta(ge=0, lt=NSLAVES)], ...],
        Meta(
            description="The slave of each port, from J1 to J16.",
            min_length=NPORTS_MAX,
            max_length=NPORTS_MAX,
            extra={"legal": f"a list of {NPORTS_MAX} numbers from 0 to {NSLAVES - 1}"},
        ),
    ] = DEFAULT_SLAVES
    server: ServerConfig = field(default_factory=ServerConfig)
    control: ControlConfig = field(default_factory=ControlConfig)
    ygor: YgorConfig = field(default_factory=YgorConfig)
    fits: FitsConfig = field(default_factory=FitsConfig)
    console: ConsoleConfig = field(default_factory=ConsoleConfig)
    quality: QualityLimits = field(default_factory=QualityLimits)
    monitor: MonitorConfig = field(default_factory=MonitorConfig)
    history: HistoryConfig = field(default_factory=HistoryConfig)
    sensors: dict[str, SensorLimits] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.sensor_limits()

    def sensor_limits(self) -> dict[str, SensorLimits]:
        limits = dict(DEFAULT_SENSORS)
        for name, given in self.sensors.items():
            try:
                limits[name] = given.overriding(limits.get(name, SensorLimits()))
            except ParameterError as error:
                raise ParameterError(f"with the built-in ones for {name}, {error}", name) from None
        return limits

    def read_cabling(self) -> tuple[Port, ...]:
        path = Path(self.cabling) if self.cabling else SHIPPED / "cabling" / "ccb26_40.cabling"
        return read_cabling(path, self.device, self.slaves)


def load_config(path: Path) -> Config:
    """Read and check a configuration. Its paths come back absolute."""
    file = TomlFile(path)
    return _with_absolute_paths(file.build(Config, file.table), path)


def load_control(path: Path) -> ControlConfig:
    """Read only [control], so that a mistake elsewhere does not cut a command off."""
    file = TomlFile(path)
    # A misspelt [control] is refused too, since the default address may be another CCB's.
    names = [name for name in file.table if get_close_matches(name.lower(), ["control"], 1, 0.8)]
    config = file.build(Config, {name: file.table[name] for name in names})
    return _with_absolute_paths(config, path).control


def _with_absolute_paths(config: Config, path: Path) -> Config:
    folder = path.resolve().parent

    def absolute(section: Struct, *names: str) -> dict[str, str]:
        given = {name: value for name in names if (value := getattr(section, name))}
        return {name: os.path.realpath(folder / os.path.expanduser(v)) for name, v in given.items()}

    fits, control, console = config.fits, config.control, config.console
    for name in ("requests", "events"):
        scheme, _, place = getattr(control, name).partition("://")
        if scheme == "ipc" and not place.startswith(("@", "*")):  # those two name no file
            control = replace(control, **{name: f"ipc://{folder / os.path.expanduser(place)}"})
    if console.url and "://" not in console.url:
        # Links are left as they are: one in /dev/serial may lead elsewhere after replugging.
        console = replace(console, url=str(folder / os.path.expanduser(console.url)))
    return replace(
        config,
        **absolute(config, "cabling", "cal_file"),
        console=console,
        ygor=replace(config.ygor, **absolute(config.ygor, "endpoints")),
        fits=replace(fits, **absolute(fits, "data_dir", "log_dir")),
        control=replace(
            control, **absolute(control, "secret_key", "client_keys", "own_client_key")
        ),
    )
