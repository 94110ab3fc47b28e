import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccbmgr.cli.watch_screen import PortReadings, Screen, View
from ccbmgr.control.status import Status, parsed

SINCE = "2026-01-05T03:00:07"
ADVICE = "Check the receiver's power and the detector cables, or leave those ports out. " * 2
SENSORS = {
    name: {"value": 31.25, "unit": "degC", "status": "clear", "stale": False}
    for name in ["temp_master", *(f"temp_slave{n}" for n in range(4)), "supply", "pps", "clock"]
}
SETUP = {
    "tint": 0.005,
    "swtype": "bsw",
    "bswfreq": 4.0,
    "active_switches": "Both",
    "closed_switches": "None",
    "cal_off_integs": 20,
    "XL_on_integs": 2,
    "both_on_integs": 2,
    "YR_on_integs": 2,
    "ports": list(range(1, 17)),
}
SCAN = {
    "number": 7,
    "path": "/data/f.fits",
    "start": SINCE,
    "project": "AGBT26A_001_01",
    "source": "3C286",
    "tint": 0.005,
    "expected": 14000,
    "rows": 7000,
    "missing": 0,
}


def message(message_id, level, *ports):
    text = f"Something ({message_id}) on ports {', '.join(map(str, ports))}. {ADVICE}End."
    return {"id": message_id, "level": level, "text": text, "since": SINCE, "ports": list(ports)}


def view(messages=(), ports=16, sensors=SENSORS, lost=None, **more):
    numbers = range(17 - ports, 17)
    status = {
        "device": "CCB26_40",
        "state": "Running",
        "status": messages[0]["level"] if messages else "clear",
        "messages": list(messages),
        "scan": SCAN,
        "last_scan": None,
        "simulated": True,
        "selftest": False,
        "ports": [{"port": n, "label": "feed 1 R 34.75 GHz", "tsys_k": 45.0} for n in numbers],
        "following": {"coordinator": "ScanCoordinator", "reachable": True, "state": "Running"},
        "setup": SETUP,
        "counters": {},
        "events": "",
    }
    readings = {n: PortReadings([2000.0 + n], [float(k) for k in range(16)]) for n in numbers}
    return View(parsed(status | more, Status), lost, sensors, readings, 0)


def lines_of(view, width=80, height=24, encoding="utf-8"):
    return [line.plain for line in Screen(width, height, encoding).draw(view)]


def ports_in_order(lines):
    """Each port is known by its power."""
    return [int(power) - 2000 for power in re.findall(r"\b(20[01]\d)\.0\b", "\n".join(lines))]


SEVERAL = [
    message("data.stuck", "Fault", 14),
    message("data.no_signal", "Error", 3, 16),
    message("scan.gaps", "Warning"),
]
WAITING = {"parameters": {"tint": 0.02}, "standby": True, "by": "op@host", "since": SINCE}


def test_a_bad_night_with_16_ports_fits_80_by_24_with_the_sickest_first():
    lines = lines_of(view(SEVERAL, next=WAITING, checks_off=["data.level"]))
    assert len(lines) <= 24
    assert ports_in_order(lines) == [14, 3, 16, 1, 2, *range(4, 14), 15]
    text = " ".join(" ".join(lines).split())
    for wanted in [
        "Scan 7: 7000 of 14000 rows",
        "Set-up: tint 5 ms; switching bsw at 4 kHz; cal cycle 20 off, 2 XL, 2 both, 2 YR",
        "Waiting for the scan to end: tint=0.02 and Standby",
        "Checks turned off: data.level",
        SEVERAL[0]["text"],
        "(data.no_signal) on ports 3, 16",
        "(scan.gaps)",
        "14 feed 1 R 34.75 GHz 2014.0 +15.00 45.0 stuck values",
        "Sensors: all within their limits",
    ]:
        assert wanted in text


@pytest.mark.parametrize(("count", "listed"), [(1, 1), (3, 3), (9, 4)])
def test_alarms_come_first_and_leave_room_for_every_port(count, listed):
    facts = {"latest": SINCE, "count": 2, "standing": False}
    alarms = [message(f"data.{n}", "Error", 9) | facts for n in range(count)]
    lines = lines_of(view(SEVERAL, alarms=alarms))
    assert lines[1].startswith(f"{count} ALARM")
    assert ("`ccbmgr status` lists them all" in lines[1]) == (listed < count)
    assert lines[2].startswith(f"data.0 (2 times since {SINCE}, now over): Something")
    assert sum("now over" in line for line in lines) == listed
    assert len(ports_in_order(lines)) == 16


def test_a_large_terminal_loses_nothing():
    text = " ".join(" ".join(lines_of(view(SEVERAL), 120, 50)).split())
    assert all(each["text"] in text for each in SEVERAL)
    assert (text.count("feed 1"), text.count("31.25 degC")) == (16, 8)
    assert "..." not in text.replace("..........", "")


def test_when_every_port_is_sick_each_is_still_shown_and_hidden_messages_are_counted():
    many = [message(f"data.{n}", "Error", *range(1, 17)) for n in range(20)]
    lines = lines_of(view(many))
    assert ports_in_order(lines) == list(range(1, 17))
    shown = sum(line.startswith("Error 03:00:07") for line in lines)
    assert f"... and {20 - shown} more. `ccbmgr status` lists them all." in lines


def test_a_sensor_past_its_limit_is_named_even_when_room_is_short():
    hot = SENSORS | {"pps": {"value": 0, "unit": "", "status": "Error", "stale": True}}
    assert lines_of(view(SEVERAL, sensors=hot))[-1] == "Sensors to check: pps 0 (stale)"


@pytest.mark.parametrize("width", range(60, 70))
def test_a_cut_line_never_ends_in_part_of_a_port_number(width):
    lines = lines_of(view([message("d", "Error", *range(10, 17))] * 20), width)
    cut = next(line for line in lines if line.startswith("Error"))
    assert re.search(r" 1\d[,.] (Check )?\.\.\.$", cut), cut


@pytest.mark.parametrize("width", range(30, 55))
def test_a_cut_row_never_ends_in_part_of_a_figure(width):
    [row] = [line for line in lines_of(view(ports=1), width, 50) if "feed 1" in line]
    figures = re.findall(r"[\d.]*\d", row.partition("GHz")[2])
    assert figures == ["2016.0", "15.00", "45.0"][: len(figures)]


def test_ports_with_no_data_are_not_called_healthy():
    lines = lines_of(view(SEVERAL[2:] * 3)._replace(readings={}))
    assert "with no trouble" not in "".join(lines)
    assert lines[-2].startswith("No data from ports ")


def test_the_troubles_of_the_scan_are_counted_if_there_is_no_room_to_name_them():
    troubled = view(scan=SCAN | {"troubles": {"data.stuck": [14], "scan.gaps": []}})
    assert lines_of(troubled)[1].endswith("0 missing; 2 troubles")
    assert "stuck values on port 14; integrations lost" in lines_of(troubled, 160)[1]


def test_a_daemon_of_release_1_1_can_be_watched():
    old = view(setup=None)
    assert ports_in_order(lines_of(old)) == list(range(1, 17))


def test_a_lost_manager_is_the_first_thing_on_the_screen():
    lines = lines_of(view(lost="no manager answers"))
    assert lines[:2] == ["MANAGER LOST: no manager answers", "CCB26_40  last seen Running"]


@settings(max_examples=40)
@given(
    texts=st.lists(st.text("a ×−\n\x1b[漢", max_size=200), max_size=6),
    size=st.tuples(st.integers(1, 100), st.integers(1, 30)),
    ports=st.integers(0, 16),
    encoding=st.sampled_from(["utf-8", "latin-1", "ascii"]),
)
def test_any_text_fits_any_terminal(texts, size, ports, encoding):
    messages = [message("data.level", "Error", 16) | {"text": text} for text in texts]
    lines = Screen(*size, encoding).draw(view(messages, ports))
    assert 1 <= len(lines) <= size[1]
    assert all(line.cell_len <= size[0] and line.plain.isprintable() for line in lines)
