import time

import pytest

from ccbmgr.base.errors import ParameterError
from ccbmgr.health.setup_warnings import warnings_for
from ccbmgr.scan.parameters import Parameters, parse_value, updated, values_of
from ccbmgr.scan.start_time import as_list, earliest_start, named_start
from tests.support.scans import KA_PORTS, START_S


def after(*changes):
    parameters = Parameters()
    for change in changes:
        parameters = updated(parameters, change)
    return values_of(parameters, KA_PORTS)


def test_the_defaults():
    assert after() == {
        "projectId": "JUNK",
        "source": "unknown",
        "scanId": "unknown",
        "scanNumber": 1,
        "scanLength": 10,
        "ports": [9, 10, 11, 12, 13, 14, 15, 16],
        "active_switches": "Both",
        "closed_switches": "None",
        "samp_per_state": 1250,
        "integ_period": 10,
        "phase_switch_dt": 250,
        "diode_rise_dt": 10,
        "diode_fall_dt": 5,
        "roundtrip_dt": 5,
        "holdoff_dt": 7,
        "cal_off_integs": 10,
        "XL_on_integs": 0,
        "both_on_integs": 0,
        "YR_on_integs": 0,
        "selftest": False,
        "swtype": "bsw",
        "bswfreq": 4,
        "tint": 0.005,
    }


@pytest.mark.parametrize(
    ("change", "reached"),
    [
        ({"tint": 0.02, "bswfreq": 2}, {"samp_per_state": 2500, "integ_period": 20}),
        ({"tint": 0.0052}, {"integ_period": 10, "tint": 0.005}),
        ({"tint": 0.0053}, {"integ_period": 11, "tint": 0.0055}),
        ({"swtype": "bswCcbBonly"}, {"active_switches": "B", "integ_period": 20, "tint": 0.005}),
        ({"swtype": "NONE"}, {"active_switches": "None", "integ_period": 40}),
        ({"bswfreq": 2}, {"integ_period": 5, "tint": 0.005}),
        ({"bswfreq": 2, "integ_period": 3}, {"tint": 0.003}),
        ({"bswfreq": 3, "tint": 0.001}, {"samp_per_state": 1667, "integ_period": 2}),
        ({"active_switches": "A"}, {"integ_period": 10, "tint": 0.0025, "swtype": "bswCcbAonly"}),
        ({"active_switches": "None", "phase_switch_dt": 5000}, {"phase_switch_dt": 5000}),
        ({"ports": [16, 9]}, {"ports": [9, 16]}),
        ({"tint": "20ms", "bswfreq": "2 kHz"}, {"samp_per_state": 2500, "integ_period": 20}),
        ({"ports": "9-11,13-16"}, {"ports": [9, 10, 11, 13, 14, 15, 16]}),
        ({"integ_period": "12", "source": "12"}, {"integ_period": 12, "source": "12"}),
        ({"source": "x" * 68, "scanNumber": 5.0}, {"source": "x" * 68, "scanNumber": 5}),
    ],
)
def test_what_is_reached(change, reached):
    assert reached.items() <= after(change).items()


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"tnit": 1}, "no parameter 'tnit'; did you mean tint"),
        ({"samp_per_state": 249}, "samp_per_state cannot be 249: .* from 250 up to 65535"),
        ({"integ_period": 1.5}, "integ_period cannot be 1.5: it must be a whole number"),
        ({"integ_period": True}, "integ_period cannot be True"),
        ({"integ_period": "10ms"}, "integ_period cannot be '10ms'"),
        ({"tint": "0,02"}, "without a comma"),
        ({"integ_period": 1}, "would last 0.5 ms.* integ_period must be 2 or more"),
        ({"phase_switch_dt": 1250}, "must be less than samp_per_state"),
        ({"bswfreq": 20}, "must be less than samp_per_state"),
        ({"bswfreq": 0}, "bswfreq cannot be 0"),
        ({"tint": 0.0005}, "tint cannot be 0.0005: .* from 0.001"),
        ({"tint": 1e305}, "tint cannot be .* up to 32.7675 s"),
        ({"scanLength": float("nan")}, "scanLength cannot be nan"),
        ({"scanLength": 86401}, "up to 86400"),
        ({"cal_off_integs": 0}, "the cal cycle is empty"),
        ({"active_switches": "C"}, "one of .*Both"),
        ({"selftest": "no"}, "true or false"),
        ({"tint": 0.01, "integ_period": 20}, "tint sets integ_period"),
        ({"swtype": "bsw", "active_switches": "Both"}, "swtype sets active_switches"),
        ({"bswfreq": 4, "samp_per_state": 1250}, "bswfreq sets samp_per_state"),
        ({"source": "ρ Oph"}, r"the character 'ρ', U\+03C1"),  # noqa: RUF001
        ({"scanId": "a\nb"}, r"U\+000A"),
        ({"source": "x" * 69}, "too long for one header card"),
        ({"source": "'" * 35}, "too long for one header card"),
        ({"ports": []}, "a list of cabled ports"),
        ({"ports": [9, 9]}, "names a port twice"),
        *(
            ({"projectId": bad}, "projectId cannot be")
            for bad in ("..", "../x", "/etc", "a/b", "-x", "", "a\n", "é", "x" * 33)
        ),
    ],
)
def test_an_illegal_value_is_named_with_what_is_legal(change, error):
    with pytest.raises(ParameterError, match=error):
        after(change)


@pytest.mark.parametrize(("length", "count"), [(70, 14000), (0.035, 7), (0.0351, 8), (1e-9, 1)])
def test_a_scan_is_rounded_up_to_whole_integrations(length, count):
    assert Parameters().integrations_in(length) == count


@pytest.mark.parametrize(
    ("change", "warned"),
    [
        ({}, []),
        ({"samp_per_state": 4096, "integ_period": 64}, []),
        ({"samp_per_state": 4096, "integ_period": 65}, ["setup.overflow"]),
        ({"samp_per_state": 1000}, []),
        ({"samp_per_state": 999}, ["setup.blanking"]),
        ({"bswfreq": 1}, []),
        ({"XL_on_integs": 1}, ["setup.cal"]),
        ({"XL_on_integs": 1, "diode_rise_dt": 0}, []),
        ({"XL_on_integs": 1, "both_on_integs": 1, "YR_on_integs": 1}, ["setup.cal"]),
        ({"bswfreq": 0.9}, ["setup.switching"]),
        ({"swtype": "none", "bswfreq": 0.9, "phase_switch_dt": 5000}, []),
    ],
)
def test_warnings(change, warned):
    assert [kind.id for kind in warnings_for(updated(Parameters(), change))] == warned


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("source", "1234", "1234"),
        ("tint", "5e-3", 0.005),
        ("selftest", "True", True),
        ("ports", "9", [9]),
        ("ports", "[J9, j10]", [9, 10]),
        ("ports", "ALL", "all"),
        ("closed_switches", "None", "None"),
    ],
)
def test_typed_values_take_their_parameter_s_type(name, text, value):
    assert parse_value(name, text) == value


def test_the_earliest_start_is_at_least_a_second_away():
    assert as_list(earliest_start(START_S - 1)) == [2026, 1, 5, 3, 0, 0, 0]
    assert earliest_start(START_S - 0.99) == START_S + 1


@pytest.mark.parametrize(
    "starttime",
    [
        [2026, 1, 5, 3, 0, 0, 0],
        [True, [2026, 1, 5, 3, 0, 0, 0]],
        "2026-01-05T03:00:00",
        "2026-01-05T03:00:00Z",
        "2026-01-04T22:00-05",
    ],
)
def test_forms_of_a_start_time(starttime):
    assert named_start(starttime, START_S - 0.25) == START_S


@pytest.mark.parametrize(
    ("starttime", "lead_s", "rule"),
    [
        ("2026-01-05T03:00:00", 0.1, "from 0.2 s to a day ahead"),
        ("2026-01-05T03:00:00", 86401, "from 0.2 s to a day ahead"),
        ("2026-01-05T03:00:00.5", 5, "a whole second"),
        ([2026, 1, 5, 3, 0, 0, 1], 5, "a whole second"),
        ([False, [2026, 1, 5, 3, 0, 0, 0]], 5, "ISO 8601"),
        *((bad, 5, "ISO 8601") for bad in ("soon", [2026, 13, 5, 3, 0, 0, 0], [10**30] * 7, 5, {})),
    ],
)
def test_illegal_start_times(starttime, lead_s, rule):
    with pytest.raises(ParameterError, match=rule):
        named_start(starttime, START_S - lead_s)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("ports", "9-12", [9, 10, 11, 12]),
        ("ports", "[J9 - J10, 16-15 13]", [9, 10, 15, 16, 13]),
        ("tint", "20ms", 0.02),
        ("tint", "1500 \N{MICRO SIGN}s", 0.0015),
        ("tint", "2e-2", 0.02),
        ("scanLength", "2min", 120),
        ("scanLength", "1.5 H", 5400),
        ("scanLength", "1m30s", 90),
        ("bswfreq", "500Hz", 0.5),
        ("bswfreq", "4 kHz", 4),
    ],
)
def test_ranges_and_units(name, text, value):
    assert parse_value(name, text) == value


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("tint", "20Hz"),
        ("tint", "ms"),
        ("tint", "0,5s"),
        ("scanLength", "1min30"),
        ("integ_period", "20ms"),
        ("ports", "9-"),
        ("ports", "9-12-14"),
    ],
)
def test_a_unit_or_a_range_that_is_wrong_is_not_guessed_at(name, text):
    with pytest.raises(ParameterError, match=f"{name} cannot be"):
        parse_value(name, text)


@pytest.mark.parametrize(
    ("starttime", "now_s", "start_s"),
    [
        ("+30", 0.2, 31),
        ("+2min", 0, 120),
        ("03:00:10", 0, 10),
        ("3:01", 0, 60),
        ("04:00:10+01:00", 0, 10),
        ("00:00:00", 20 * 3600, 21 * 3600),  # across midnight
    ],
)
def test_a_delay_or_a_time_of_day(starttime, now_s, start_s):
    assert named_start(starttime, START_S + now_s) == START_S + start_s


@pytest.mark.parametrize("starttime", ["02:59:58", "+-5", "+nan", "+inf", "+25h", "25:00", "+"])
def test_a_time_just_gone_by_is_not_taken_for_tomorrow_s(starttime):
    with pytest.raises(ParameterError, match="starttime cannot be"):
        named_start(starttime, START_S)


def test_every_spelling_of_a_flag():
    assert [parse_value("selftest", word) for word in ("TRUE", "1", "False", "0")] == [1, 1, 0, 0]


def test_a_list_is_in_utc_wherever_the_host_is(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        starts = [named_start(t, START_S - 1) for t in ([2026, 1, 5, 3, 0, 0], "03:00:00")]
    time.tzset()
    assert starts == [START_S] * 2


def test_the_longest_integration():
    assert updated(Parameters(), {"tint": 32.7677}).integ_period == 65535
    with pytest.raises(
        ParameterError, match=r"up to 32\.7675 s", check=lambda e: "tint" in e.names
    ):
        updated(Parameters(), {"tint": 32.7678})


def test_a_refusal_names_every_parameter_that_has_a_part_in_it():
    with pytest.raises(ParameterError) as refusal:
        updated(Parameters(), {"bswfreq": 20})
    assert refusal.value.names == ("phase_switch_dt", "samp_per_state", "bswfreq")


def test_between_scans_the_server_watches_the_sky_ten_times_a_second_or_more():
    for tint, idle_s in ((0.02, 0.02), (3, 0.1)):
        idle = updated(Parameters(), {"tint": tint, "selftest": True}).between_scans()
        assert (idle.duration_s, idle.selftest) == (idle_s, False)


@pytest.mark.parametrize(("number", "after"), [(1, 2), (2**31 - 1, 1)])
def test_the_scan_number_goes_up_within_32_bits(number, after):
    assert Parameters(scanNumber=number).after_scan().scanNumber == after


def test_the_ports_in_use_are_those_chosen_and_cabled():
    parameters = updated(Parameters(), {"ports": [16, 1, 9]})
    assert [port.number for port in parameters.ports_in_use(KA_PORTS)] == [9, 16]
    assert updated(parameters, {"ports": "all"}).ports_in_use(KA_PORTS) == KA_PORTS
    with pytest.raises(ParameterError, match="names port 1 with no receiver cabled"):
        parameters.check_cabled(KA_PORTS)


def test_a_delay_of_many_parts_is_refused_without_trying_every_way_to_split_it():
    with pytest.raises(ParameterError, match="starttime cannot be"):
        named_start("+" + "111s" * 19 + "!", START_S)


def test_ranges_are_not_spelled_out_past_the_ports_that_there_are():
    assert parse_value("ports", "1-8,9-16") == list(range(1, 17))
    with pytest.raises(ParameterError, match="ports cannot be"):
        parse_value("ports", "1-99," * 1000)
