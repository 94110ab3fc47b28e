import pytest

from ccbmgr.base.errors import ConfigError
from ccbmgr.daemon.config import load_config
from tests.support.tools import REPO, spellings

TEXT = """\
device = "CCB68_92"
cabling = "../c.cabling"
[server]
control_port = 6000
[fits]
layout = "archive"
[sensors.fan]
warn_below = 1000
"""


def load(tmp_path, content):
    (tmp_path / "site.toml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return load_config(tmp_path / "site.toml")


def test_every_key_has_a_default(tmp_path):
    config = load(tmp_path, "")
    assert (config.device, config.cal_a, config.server.grace) == ("CCB26_40", "XL", 10)
    assert (config.server.control_port, config.server.telemetry_port) == (5323, 5324)
    assert config.control.requests == "tcp://127.0.0.1:5570"
    assert (config.fits.data_dir, config.fits.layout) == (str(tmp_path / "data"), "spec")
    assert len(config.read_cabling()) == 8


@pytest.mark.parametrize("spelling", spellings(""))
def test_every_spelling_gives_the_same_configuration(tmp_path, spelling):
    config = load(tmp_path, spellings(TEXT)[spelling])
    assert config == load(tmp_path, TEXT)
    assert (config.device, config.server.control_port) == ("CCB68_92", 6000)
    assert config.cabling == str(tmp_path.parent / "c.cabling")
    assert config.sensor_limits()["fan"].warn_below == 1000


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("devise = 'x'", 1, "unknown key devise; did you mean device"),
        ("\n[fits]\n# datadir = 1\ndatadir = 'x'", 4, "key fits.datadir; did you mean data_dir"),
        ("[sever]\nhost = 'x'", 1, "did you mean server"),
        (
            "[server]\ncontrol_port = 70000",
            2,
            "server.control_port cannot be 70000: .* up to 65535",
        ),
        ("[server]\ngrace = 0,5", 2, "not valid TOML.*grace = 0,5"),
        ("[server]\nhost = 'a b'", 2, "a host name or an address"),
        ("server = 3", 1, "server must be a table"),
        ("fits.layout = 'new'", 1, "fits.layout cannot be 'new': it must be one of"),
        ("cal_a = 'L'", 1, "one of XL, YR"),
        ("device = '../x'", 1, "device cannot be"),
        ("slaves = [0, 1]", 1, "a list of 16 numbers"),
        ("[control]\nevents = '5571'", 2, "tcp://ADDRESS:PORT"),
        ("[control]\nevents = 'tcp://127.0.0.1:99999'", 2, "tcp://ADDRESS:PORT"),
        ("[control]\nallow = ['anyone']", 2, "control.allow: 'anyone'"),
        ("[control]\nsecret_key = 'k'", 2, "go together"),
        ("[console]\nurl = 'telnet://ccb:23'", 2, "telnet://; pyserial knows .*rfc2217, socket"),
        ("[quality]\nlevel_low = 7000\nlevel_high = 6000", 1, "the levels must rise"),
        ("[sensors.fan]\nwarn_above = 'hot'", 2, "sensors.fan.warn_above cannot be 'hot'"),
        ("\n[sensors.temp_master]\nwarn_above = 80", 2, "built-in ones for temp_master, .* 80, 70"),
        ("[server]\ncontrol_port = 5324", 1, "must differ"),
        ("[control]\nevents = 'tcp://127.0.0.1:5570'", 2, "must differ"),
        ("a = 1\na = 2\n", 2, "not valid TOML"),
    ],
)
def test_errors_name_file_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(ConfigError, match=f"site.toml, line {line}: .*{cause}"):
        load(tmp_path, text)


@pytest.mark.parametrize("key", ["requests", "events"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_beyond_loopback_needs_keys_or_an_allow_list(tmp_path, key, host):
    text = f"[control]\n{key} = 'tcp://{host}:5570'\n"
    for guard in ("", "allow = []"):
        with pytest.raises(ConfigError, match=f"line 2: control.{key} is not on loopback"):
            load(tmp_path, text + guard)
    for guard in ("allow = ['192.0.2.0/24']", "secret_key = 's'\nclient_keys = 'c'"):
        assert host in getattr(load(tmp_path, text + guard).control, key)


@pytest.mark.parametrize(("name", "layout"), [("lab", "spec"), ("telescope", "archive")])
def test_the_shipped_configurations(name, layout):
    config = load_config(REPO / "config" / f"{name}.toml")
    assert (config.fits.layout, config.fits.standalone) == (layout, name == "lab")
    assert len(config.read_cabling()) == 8


def test_a_console_device_starts_at_the_files_folder_and_stays_a_link(tmp_path):
    (tmp_path / "tty").symlink_to("ttyUSB0")
    assert load(tmp_path, "console.url = 'tty'").console.url == str(tmp_path / "tty")
    for url in ("/dev/ttyS0", "SOCKET://127.0.0.1:7"):
        assert load(tmp_path, f"console.url = '{url}'").console.url == url


def test_one_key_of_a_sensor_leaves_its_other_limits(tmp_path):
    limits = load(tmp_path, "[sensors.temp_master]\nwarn_above = 60").sensor_limits()["temp_master"]
    assert (limits.unit, limits.warn_above, limits.error_above) == ("degC", 60, 70)
