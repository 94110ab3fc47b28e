import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import read_typed_file
from ccbmgr.instrument.cabling import Port
from ccbmgr.scan.observer_file import parse_observer
from ccbmgr.scan.parameters import Parameters, updated
from tests.support.tools import any_case_spellings, observatory_file

TEXT = """\
receiver = 'Rcvr26_40'  # it's Ka band
backend = "CCB"
restfreq = [27750,  # a list can go on
            31250]
note = 'a # and a ; and an = stay in a string'
swtype = 'bswCcbAonly'; tint = 0.01
ccb.XL_on_integs = 4
ccb.closed_switches = B
ccb.ports = 9, 13
"""


def parse_file(tmp_path, content):
    (tmp_path / "f").write_bytes(content)
    return parse_observer(read_typed_file(tmp_path / "f"), "f", "CCB26_40")


@pytest.mark.parametrize("spelling", any_case_spellings(""))
def test_every_spelling_gives_the_same_values(tmp_path, spelling):
    config = parse_file(tmp_path, any_case_spellings(TEXT)[spelling])
    assert config.passed_over == ["receiver", "restfreq", "note"]
    assert config.values == {
        "swtype": "bswCcbAonly",
        "tint": 0.01,
        "XL_on_integs": 4,
        "closed_switches": "B",
        "ports": [9, 13],
    }


@pytest.mark.parametrize("spelling", any_case_spellings(""))
def test_the_observatory_sample(tmp_path, spelling):
    text = observatory_file("samples/observer.conf").read_text()
    config = parse_file(tmp_path, any_case_spellings(text)[spelling])
    setup = updated(Parameters(active_switches="None"), config.values)
    assert (setup.active_switches, setup.samp_per_state, setup.integ_period) == ("Both", 2500, 20)
    assert setup.cal_steps("XL") == ((0, 16), (1, 3), (2, 3))
    assert config.passed_over == ["receiver", "obstype", "restfreq", "swmode"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("backend = 'VEGAS'", "for the backend 'VEGAS'"),
        ("tint = 0,005", "tint cannot be '0,005' .write a number without a comma"),
        ("tint = 1/200", "tint cannot be '1/200'"),
        ("ccb.bswfrq = 2", "unknown keyword 'ccb.bswfrq'; did you mean ccb.bswfreq"),
        ("CCB.SWTYPE = 'none'", "swtype has another value on line 1"),
        ("swtype = 'fsw'", "swtype cannot be 'fsw'"),
        ("bswfreq = 2", "ambiguous; for the CCB, write ccb.bswfreq"),
        ("CCB26_40.XL_on_integs = 2", "write ccb.XL_on_integs"),
        ("tint 0.01", "not of the form keyword = value"),
        ("tint =", "not of the form keyword = value"),
        ("obstype = 'Continuum' tint = 0.01", "more than one keyword"),
        ("obstype = 'Continuum", "' is never closed"),
        ("restfreq = [1,\ntint = 0.01", "a bracket is never closed"),
    ],
)
def test_errors_name_file_line_and_cause(line, cause):
    with pytest.raises(ConfigError, match=f"^my.conf, line 2: .*{cause}"):
        parse_observer(f"swtype = 'bsw'\n{line}\n", "my.conf", "CCB26_40")


def switches_after(text, before):
    setup = updated(before, parse_observer(text, "f", "CCB26_40").values)
    return setup.active_switches, setup.closed_switches


@pytest.mark.parametrize("closed_before", ["None", "A", "Both"])
@pytest.mark.parametrize(
    ("text", "switches"),
    [
        # The table of the observatory's config tool.
        ("swtype = 'bsw'", ("Both", "None")),
        ("swtype = 'bswCcbAonly'", ("A", "None")),
        ("swtype = 'bswCcbBonly'", ("B", "None")),
        ("swtype = 'none'; xfer = 'thru'", ("None", "None")),
        ("swtype = 'none'; xfer = 'cross'", ("None", "A")),
        # Other ways to write it.
        ("XFER = Cross; ccb.swtype = None; xfer = 'cross'", ("None", "A")),
        ("ccb.active_switches = None; xfer = 'cross'", ("None", "A")),
        ("swtype = 'none'", ("None", "None")),
        ("swtype = 'bsw'; xfer = 'cross'", ("Both", "None")),
        ("swtype = 'bsw'; xfer = 'ext'", ("Both", "None")),
        ("swtype = 'none'; ccb.closed_switches = B", ("None", "B")),
    ],
)
def test_swtype_and_xfer_decide_the_switches_whatever_they_were(text, switches, closed_before):
    before = Parameters(active_switches="None", closed_switches=closed_before)
    assert switches_after(text, before) == switches


def test_a_file_that_says_nothing_of_switching_keeps_the_crossed_path():
    crossed = Parameters(active_switches="None", closed_switches="A")
    assert switches_after("tint = 0.1", crossed) == ("None", "A")


@pytest.mark.parametrize(("swtype", "ignored"), [("none", []), ("bsw", ["xfer"])])
def test_xfer_is_listed_as_ignored_only_when_it_is(swtype, ignored):
    assert parse_observer(f"swtype = {swtype}; xfer = thru", "f", "CCB").passed_over == ignored


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("swtype = none\nxfer = 'ext'", "xfer cannot be 'ext': total power needs thru or cross"),
        ("tint = 0.1\nxfer = 'cross'", "gives no swtype; for total power, add swtype = 'none'"),
        ("swtype = none; xfer = thru\nxfer = cross", "xfer has another value on line 1"),
        ("swtype = none; ccb.closed_switches = B\nxfer = cross", "another value on line 1"),
        ("swtype = none\nccb.xfer = cross", "did you mean xfer"),
    ],
)
def test_a_path_that_is_in_doubt_is_refused(text, cause):
    with pytest.raises(ConfigError, match=f"^f, line 2: .*{cause}"):
        parse_observer(text, "f", "CCB26_40")


@pytest.mark.parametrize("spelling", any_case_spellings(""))
def test_the_observatory_s_total_power_sample(tmp_path, spelling):
    text = observatory_file("samples/total-power-cross.conf").read_text()
    config = parse_file(tmp_path, any_case_spellings(text)[spelling])
    setup = updated(Parameters(), config.values)
    assert (list(map(str, setup.phases)), setup.duration_s) == (["REF(1,0)"], 0.025)


def test_only_a_receiver_that_is_not_cabled_gets_a_warning():
    def warnings(text):
        return parse_observer(text, "f", "CCB").warnings([Port(9, 2, "Rcvr26_40", "J9")])

    assert warnings("tint = 1") == warnings("receiver = 'RCVR26_40'") == []
    assert warnings("receiver = 'Rcvr68_92'") == [
        "f is for the receiver 'Rcvr68_92', but the CCB is cabled to Rcvr26_40. "
        "Check that it is the right file."
    ]


def test_nothing_is_executed(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    assert parse_observer(f"x = {code}", "f", "CCB").passed_over == ["x"]
    with pytest.raises(ConfigError):
        parse_observer(f"tint = {code}", "f", "CCB")
    assert not list(tmp_path.iterdir())


@given(st.lists(st.sampled_from([*"='\"#;,[]()\n\r 1.", "tint", "ccb.", "ports", "backend", "é"])))
def test_any_text_is_parsed_or_refused_by_name(pieces):
    try:
        outcome = parse_observer("".join(pieces), "f.conf", "CCB").origin
    except ConfigError as error:
        outcome = str(error)
    assert outcome.startswith("f.conf")


@pytest.mark.parametrize("wrapper", ['Configure("""\n{}\n""")', "ka = '''\n{}\n'''\n"])
def test_the_wrapper_of_an_observing_script(wrapper):
    config = parse_observer(wrapper.format("tint = 0.01"), "f", "CCB26_40")
    assert (config.values, config.lines) == ({"tint": 0.01}, {"tint": 2})


def test_a_megabyte_of_carriage_returns_is_read():
    """A pattern that looked ahead from each of them would hold the GIL for half an hour."""
    assert parse_observer("\r" * 10**6 + "tint = 1", "f", "CCB").lines == {"tint": 10**6 + 1}
