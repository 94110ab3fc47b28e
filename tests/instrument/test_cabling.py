import pytest

from ccbmgr.base.errors import ConfigError
from ccbmgr.instrument.cabling import read_cabling
from tests.support.scans import KA_PORTS
from tests.support.tools import REPO, any_case_spellings, observatory_file

SITE = """\
# other devices are passed over
LO1A:J1 -> LO1Router:LO_1A
LO1B:J1 -> LO1Router:J2 -> whatever their form
Rcvr26_40:J16 -> CCB26_40:J3  # crossed
Rcvr26_40:J9->CCB26_40:J9
Rcvr26_40:J12 -> NC
NC -> CCB26_40:J12
#Rcvr26_40:J1 -> CCB26_40:J1
Rcvr68_92:J1 -> CCB68_92:J1
Rcvr26_40:J2 -> CCB26_40:J16
"""


def read(tmp_path, content, **options):
    path = tmp_path / "site.cabling"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_cabling(path, "CCB26_40", **options)


@pytest.mark.parametrize("spelling", any_case_spellings(""))
def test_every_spelling_gives_the_same_ports(tmp_path, spelling):
    ports = read(tmp_path, any_case_spellings(SITE)[spelling])
    assert [(p.number, p.slave, p.receiver, p.output, p.label) for p in ports] == [
        (3, 0, "Rcvr26_40", "J16", "feed 2 L 27.75 GHz"),
        (9, 2, "Rcvr26_40", "J9", "feed 1 R 38.25 GHz"),
        (16, 3, "Rcvr26_40", "J2", "Rcvr26_40:J2"),
    ]


@pytest.mark.parametrize("spelling", any_case_spellings(""))
def test_the_observatory_sample(tmp_path, spelling):
    text = observatory_file("samples/site.cabling").read_text()
    ports = read(tmp_path, any_case_spellings(text)[spelling])
    outputs = {9: "J9", 10: "J11", 11: "J10", 13: "J13", 14: "J14", 15: "J15", 16: "J16"}
    assert [(port.number, port.output) for port in ports] == list(outputs.items())
    assert [port.signal.center_ghz for port in ports[:3]] == [38.25, 31.25, 34.75]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Rcvr26_40:J10 -> CCB26_40:J9", "CCB26_40:J9 is cabled twice; it is also on line 1"),
        ("NC -> ccb26_40:j09", "CCB26_40:J9 is cabled twice"),
        ("Rcvr26_40:J9 -> CCB26_40:J10", "Rcvr26_40:J9 is cabled twice"),
        ("Rcvr26_40:J1 -> CCB26_40:J17", "'CCB26_40:J17' is not a port: CCB26_40 has J1 to J16"),
        ("Rcvr26_40:J1 -> CCB26_40:J0", "is not a port"),
        ("Rcvr26_40:J1 -> CCB26_40", "is not a port"),
        ("Rcvr26_40:J1 CCB26_40:J1", "is not a cable"),
        ("Rcvr26_40:J1 -> CCB26-40:J1", "'CCB26-40:J1' is not a port"),
        ("Rcvr26_40:J1 -> CCB:J1", "'CCB:J1' is not a port"),
        ("Rcvr26_40:J1 ->", "is not a cable"),
        ("Rcvr26_40 -> CCB26_40:J1", "is not a receiver output"),
        ("CCB26_40:J1 -> Rcvr26_40:J1", "goes on the right"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    with pytest.raises(ConfigError, match=f"site.cabling, line 2: .*{cause}"):
        read(tmp_path, f"Rcvr26_40:J9 -> CCB26_40:J9\r\n{line}\r\n")


@pytest.mark.parametrize("text", ["", "NC -> CCB26_40:J1", "Rcvr68_92:J1 -> CCB68_92:J1"])
def test_no_cabled_port(tmp_path, text):
    with pytest.raises(ConfigError, match=r"site\.cabling: no port of CCB26_40 is cabled"):
        read(tmp_path, text)


def test_files_that_are_not_text(tmp_path):
    with pytest.raises(ConfigError, match="not a text file"):
        read(tmp_path, b"\x7fELF\x02\x01\x01\x00 and so on")
    with pytest.raises(ConfigError, match="No such file"):
        read_cabling(tmp_path / "absent", "CCB26_40")


def test_the_slave_map_can_be_configured(tmp_path):
    assert [port.slave for port in read(tmp_path, SITE, slaves=[3, 2, 1, 0] * 4)] == [1, 3, 0]


def test_a_site_describes_its_own_receiver(tmp_path):
    description = 'feed = 3, receptor = "X3", polarization = "X", center_ghz = 90'
    receivers = tmp_path / "receivers.toml"
    receivers.write_text(f"[RcvrW.outputs]\nJ1 = {{ {description}, bandwidth_ghz = 4 }}")
    (port,) = read(tmp_path, "rcvrw:j1 -> CCB26_40:J5")
    assert (port.receiver, port.label, port.signal.diode) == ("RcvrW", "feed 3 X 90 GHz", "XL")

    receivers.write_text(f"[RcvrW.outputs]\nJ1 = {{ {description} }}")
    with pytest.raises(ConfigError, match=r"receivers\.toml, line 2: .* lacks the key bandwidth"):
        read(tmp_path, "rcvrw:j1 -> CCB26_40:J5")


def test_the_shipped_cabling():
    assert [port.number for port in KA_PORTS] == list(range(9, 17))
    assert [port.signal.diode for port in KA_PORTS] == ["YR"] * 4 + ["XL"] * 4
    assert len(read_cabling(REPO / "cabling" / "ccb68_92.example.cabling", "CCB68_92")) == 12
