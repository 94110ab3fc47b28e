import json

import msgspec
import pytest

from ccbmgr.base.severity import Severity
from ccbmgr.catalogue import Kind
from ccbmgr.daemon.status import message_status
from ccbmgr.health.clock_check import ClockCheck
from ccbmgr.health.messages import Messages
from ccbmgr.health.rate_limit import RateLimit
from ccbmgr.health.sensor_limits import DEFAULT_SENSORS
from ccbmgr.health.sensors import MAX_POINTS, Sensors
from tests.support.scans import START_S, StillClock


@pytest.fixture
def announced():
    return []


@pytest.fixture
def messages(announced):
    return Messages(StillClock(), lambda message, active: announced.append((message.id, active)))


@pytest.fixture
def sensors(messages):
    sensors = Sensors(DEFAULT_SENSORS, 5, messages)
    sensors.set_linked(True, 0)
    return sensors


def test_status_is_the_worst_message(messages, announced):
    a, b = Kind("a", Severity.INFO, "", ""), Kind("b", Severity.FAULT, "", "Mend it.")
    assert messages.status == "clear"
    messages.post(a, "fine")
    messages.post(b, "bad \x1b[2J", [9])
    messages.post(b, "still bad \x1b[2J", [9])
    assert messages.status == "Fault"
    assert json.loads(msgspec.json.encode(message_status(messages.current()[0]))) == {
        "id": "b",
        "level": "Fault",
        "text": "still bad \\x1b[2J. Mend it.",
        "since": "2026-01-05T03:00:00",
        "ports": [9],
    }
    messages.clear(b)
    messages.clear(b)
    assert messages.status == "Info"
    assert announced == [("a", True), ("b", True), ("b", False)]


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("temp_master", 40, "clear"),
        ("temp_master", 60, "Warning"),
        ("temp_master", 80, "Error"),
        ("supply_5v", 4.6, "Warning"),
        ("pps_ok", 0, "Error"),
        ("never_heard_of", -1e9, "clear"),
        ("never_heard_of", float("nan"), "Error"),
    ],
)
def test_a_reading_is_judged_against_its_limits(sensors, messages, name, value, status):
    sensors.update(START_S, {name: value}, 0)
    assert sensors.as_json()[name]["status"] == messages.status == status
    assert sensors.as_json()[name]["time"] == "2026-01-05T03:00:00.000"


def test_a_reading_that_hovers_at_its_limit_raises_one_message(sensors, messages, announced):
    for second, value in enumerate([54.9, 55.1] * 5):
        sensors.update(START_S, {"temp_master": value}, second)
    assert "55.1 degC, over its limit of 55. Check the CCB's fans" in messages.current()[0].text
    for second in range(10, 14):
        sensors.update(START_S, {"temp_master": 50}, second)
    assert announced == [("sensor.temp_master", True), ("sensor.temp_master", False)]


@pytest.mark.parametrize(
    ("name", "readings", "words"),
    [
        ("temp_master", [56, 64], "64 degC, over its limit of 55. "),
        ("temp_master", [56, 64, 57], "of 55 (at worst 64 degC at 2026-01-05T03:00:01). "),
        ("temp_master", [64, 50, 57], "of 55 (at worst 64 degC at 2026-01-05T03:00:00). "),
        ("temp_master", [64, 50, 50, 50, 50, 57], "57 degC, over its limit of 55. "),
        ("temp_master", [71, 69, 69, 69, 69], "of 55 (at worst 71 degC at 2026-01-05T03:00:00). "),
        ("temp_master", [90, float("nan")], "not a number (at worst 90 degC at "),
        ("supply_5v", [4.7, 4.55, 5.3], "over its limit of 5.25 (at worst 4.55 V at "),
        ("pps_ok", [0, 0], "reads 0, under its limit of 0.5. "),
    ],
)
def test_a_message_keeps_its_worst_reading(sensors, messages, name, readings, words):
    for second, value in enumerate(readings):
        sensors.update(START_S + second, {name: value}, second)
    assert words in messages.current()[0].text


def test_points_with_no_limits_are_named(sensors, messages):
    sensors.update(START_S, {"fpga_temp": 95, "pps_ok": 1, "vcc": 5}, 0)
    sensors.tick(0)
    (message,) = messages.current()
    assert (message.id, messages.status) == ("monitor.no_limits", "Notice")
    assert message.text.startswith("No limits are set for the readings of fpga_temp, vcc. ")
    assert [point["limits"] for point in sensors.as_json().values()] == [
        {},
        {"error_below": 0.5},
        {},
    ]

    sensors.update(START_S, {f"p{number}": 0 for number in range(20)}, 1)
    sensors.tick(1)
    assert "p9 and 10 more" in messages.current()[0].text

    sensors.set_linked(True, 2)
    sensors.update(START_S, {"pps_ok": 1}, 2)
    sensors.tick(2)
    assert messages.status == "clear"


@pytest.mark.parametrize(("at_s", "faults"), [(1, ["sensor.fpga_temp"]), (6, [])])
def test_new_limits_apply_to_the_latest_reading_unless_it_is_stale(sensors, messages, at_s, faults):
    sensors.update(START_S, {"fpga_temp": 95}, 0)
    sensors.tick(at_s)
    sensors.set_limits({"fpga_temp": DEFAULT_SENSORS["temp_master"]}, required=["fpga_temp"])
    assert [kind.id for kind in sensors.faults() if kind.id != "monitor.stale"] == faults
    assert [each.id for each in messages.current() if each.id.startswith("sensor.")] == faults


def test_a_stale_reading_is_an_error(sensors, messages):
    sensors.update(START_S, {"pps_ok": 1, "clock_ok": 1}, 0)
    sensors.update(START_S, {"clock_ok": 1}, 5)
    sensors.tick(5.5)
    assert [sensor["status"] for sensor in sensors.as_json().values()] == ["Error", "clear"]
    assert "no reading of pps_ok for 5 s" in messages.current()[0].text
    sensors.update(START_S, {"pps_ok": 1}, 6)
    sensors.tick(6)
    assert messages.status == "clear"


def test_with_no_link_readings_are_stale_but_not_news(sensors, messages):
    sensors.update(START_S, {"pps_ok": 1}, 0)
    sensors.set_linked(False, 1)
    sensors.tick(10)
    assert (sensors.as_json()["pps_ok"]["status"], messages.status) == ("Error", "clear")


def test_endless_new_names_are_bounded(sensors, messages):
    for number in range(3 * MAX_POINTS):
        sensors.update(START_S, {f"p{number}": float("inf")}, number)
    assert len(sensors.as_json()) == len(messages.current()) == MAX_POINTS


def test_a_rate_limit_counts_what_it_holds_back():
    limit = RateLimit(burst=3, per_s=2)
    assert [limit.allow(now) for now in (0, 0, 0, 0, 0.1, 0.6)] == [1, 1, 1, 0, 0, 1]
    assert (limit.take_unreported(), limit.take_unreported(), limit.held_back) == (2, 0, 2)


def test_a_configured_point_that_never_comes_is_named(messages):
    sensors = Sensors(DEFAULT_SENSORS, 5, messages, required=["supply_5V"])
    sensors.set_linked(True, 0)
    sensors.update(START_S, {"supply_5v": 5}, 6)
    sensors.tick(6)
    assert "no reading of supply_5V" in messages.current()[0].text


def test_a_point_that_the_next_server_lacks_leaves_nothing_behind(sensors, messages):
    sensors.update(START_S, {"pps_ok": 0, "supply_5v": 5}, 0)
    sensors.set_linked(False, 1)
    sensors.set_linked(True, 2)
    sensors.update(START_S, {"supply_5v": 5}, 8)
    sensors.tick(8)
    assert (list(sensors.as_json()), messages.status) == (["supply_5v"], "clear")


def test_a_stale_point_is_not_also_out_of_its_limits(sensors, messages):
    sensors.update(START_S, {"pps_ok": 0}, 0)
    sensors.tick(6)
    assert (
        [m.id for m in messages.current()] == [k.id for k in sensors.faults()] == ["monitor.stale"]
    )


def test_only_an_error_in_the_latest_reading_counts_against_a_scan(sensors, messages):
    sensors.update(START_S, {"pps_ok": 0, "temp_master": 60}, 0)
    assert [kind.id for kind in sensors.faults()] == ["sensor.pps_ok"]
    sensors.update(START_S, {"pps_ok": 1}, 1)
    assert (sensors.faults(), messages.status) == ([], "Error")


def test_a_message_that_flickers_does_not_flood_the_log(caplog):
    caplog.set_level("INFO")
    clock, kind = StillClock(), Kind("a", Severity.ERROR, "", "")
    messages = Messages(clock, lambda *_: None)
    for tenth in range(36_000):
        clock.elapsed = tenth / 10
        messages.keep(kind, "wrong" if tenth % 2 else None)
    assert len(caplog.messages) <= 40 + 60
    assert "lines like it that were not logged" in caplog.messages[-1]


@pytest.mark.parametrize(
    ("ahead_s", "behind_s"),
    [
        ([0, 0.4, -0.4], None),
        ([0, 0.6], -0.6),
        ([0, -13, -13.01], 13.01),
        ([0, -3, -2, -1], None),  # reports that were held up, and then came together
        ([-13, -13, 0], None),
        ([0, -1, -2], 2),  # a clock that has stopped
    ],
)
def test_the_server_s_clock(messages, ahead_s, behind_s):
    check = ClockCheck(0.5, messages)
    for each in ahead_s:
        check.compare(each)
    assert (check.wrong, check.behind_s) == (behind_s is not None, behind_s or 0)


def test_a_stale_point_that_comes_back_mended_is_clear(sensors, messages):
    sensors.update(START_S, {"pps_ok": 0}, 0)
    sensors.tick(6)
    sensors.update(START_S, {"pps_ok": 1}, 7)
    assert sensors.as_json()["pps_ok"]["status"] == messages.status == "clear"


@pytest.mark.parametrize("every_s", [0.5, 4, 10])
def test_a_hovering_reading_does_not_flicker_however_seldom_it_comes(
    sensors, messages, announced, every_s
):
    for count, value in enumerate([70.3, 69.9, 70.2, 40, 70.1]):
        sensors.update(START_S, {"temp_master": value}, count * every_s)
    assert announced == [("sensor.temp_master", True)]
    assert "at worst 70.3 degC" in messages.current()[0].text
