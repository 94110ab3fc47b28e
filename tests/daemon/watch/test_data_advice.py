"""On the first day with the hardware, each message must point to the real cause."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import A, B, Setup
from tests.daemon.watch.test_data import Bench
from tests.quality.test_checks import plan_with
from tests.support.scans import CAL
from tests.support.sky import FEED_DIODE, diodes, sky_batch
from tests.support.tools import run


def texts_with(faults, seconds=3, **plan):
    bench = Bench(**{"setup": Setup(**CAL)} | plan)
    bench.faults.update(faults)
    bench.run(seconds)
    return {message.id: message.text for message in bench.messages.current()}


def test_words_in_the_other_byte_order_are_not_blamed_on_the_cables():
    text = texts_with({"byte-order": True})["data.level"]
    assert "No 14-bit ADC can read that, so check the byte order and the sample count" in text
    assert "cables" not in text


def test_a_daemon_names_the_byte_order_of_the_sky_and_of_the_test_pattern(rig):
    rig.inject("byte-order")
    rig.start(scanLength=600, selftest=False)
    assert "check the byte order and the sample count" in rig.wait_message("data.level")["text"]
    # Now and then a reversed word is small enough to look like a dead port's.
    text = rig.wait_message("data.no_signal")["text"]
    assert ("check the byte order" in text, "cables" in text) == (True, False)
    rig.client.stop()
    rig.wait_state("Ready")
    rig.start(scanLength=600, selftest=True)
    assert "in the other byte order" in rig.wait_message("data.pattern")["text"]


def test_an_overflow_elsewhere_is_not_taken_for_a_wrong_byte_order():
    assert "Check the cables" in texts_with({"saturated": [9], "hot-load": [10]})["data.level"]


@pytest.mark.parametrize("jitter_s", [15e-6, 40e-6, 1e-3])
def test_the_tolerance_that_is_suggested_for_jitter_is_enough(jitter_s):
    text = texts_with({"jitter": jitter_s}, seconds=1)["data.time"]
    worst_s = float(re.search(r"by (\S+) s at worst", text)[1])
    assert worst_s == pytest.approx(jitter_s, rel=0.05, abs=1e-6)
    limits = QualityLimits(time_tolerance=float(re.search(r"time_tolerance = (\S+)`", text)[1]))
    assert texts_with({"jitter": jitter_s}, seconds=20, limits=limits) == {}


def test_no_tolerance_is_suggested_for_stamps_that_are_a_whole_row_out():
    assert "time_tolerance =" not in texts_with({"jitter": 0.1})["data.time"]


@pytest.mark.parametrize(("cal_a", "right"), [("XL", "YR"), ("YR", "XL")])
def test_swapped_diodes_and_a_pair_of_swapped_cables_are_both_named(cal_a, right):
    faults = {"swapped-diodes": True, "swapped-cable": [10, 14]}
    text = texts_with(faults, cal_a=cal_a)["data.swapped"]
    assert f'change cal_a to "{right}" in the configuration, and run `ccbmgr reload`.' in text
    assert "Then check ports 10, 14," in text


def test_a_dead_port_is_not_taken_for_a_swapped_cable():
    assert "Then check" not in texts_with({"swapped-diodes": True, "dead": [9]})["data.swapped"]


def test_a_pair_of_swapped_cables_is_not_blamed_on_the_diodes():
    assert "cal_a" not in texts_with({"swapped-cable": [10, 14]})["data.swapped"]


def test_a_failed_slave_of_no_recorded_port_is_named_when_ports_go_dead():
    wired = [slave for slave in (3, 2, 1, 0) for _ in range(4)]
    (text,) = texts_with({"slave-map": wired, "slave": [1]}).values()
    assert text.startswith("No signal on ports 9")
    assert re.search("Slave 1 is not OK.*check `slaves`", text)
    assert texts_with({"slave": [1]}) == {}
    assert "`slaves`" not in texts_with({"dead": [9], "slave": [3]})["data.no_signal"]


def test_the_command_for_a_dead_port_can_be_pasted(rig):
    rig.inject("dead=9", "slave=3")
    rig.start(scanLength=600, selftest=False)
    rig.wait_message("data.slave")
    command = re.search("`ccbmgr (.*?)`", rig.wait_message("data.no_signal")["text"])[1]
    assert command == "set --next ports=10,11,12"
    assert run(*shlex.split(command), "--url", rig.url).exit_code == 0


def test_no_list_of_ports_is_offered_if_none_is_good():
    assert "ccbmgr set" not in texts_with({"dead": range(9, 17)})["data.no_signal"]


@pytest.mark.parametrize("closed", ["None", "Both"])
@pytest.mark.parametrize(
    ("active", "switch", "matters"),
    [("Both", A, True), ("Both", B, True), ("A", A, True), ("B", B, True), ("A", B, False)],
)
def test_a_stopped_switch_is_not_called_a_dead_diode(active, closed, switch, matters):
    setup = Setup(active_switches=active, closed_switches=closed, **CAL)
    found = texts_with({"stopped-switch": switch}, setup=setup)
    assert list(found) == ["data.no_switching"] * matters


@pytest.mark.parametrize("cal_a", ["XL", "YR"])
@pytest.mark.parametrize("dead", ["XL", "YR"])
def test_a_message_says_which_diode_is_dead(cal_a, dead):
    plan = replace(plan_with(**CAL), cal_a=cal_a)
    rows = np.arange(200)
    unlit = {
        feed: -380.0 * diodes(plan.setup, rows)[d] * (d == dead) for feed, d in FEED_DIODE.items()
    }
    batch = sky_batch(plan, rows, feeds=unlit)
    if cal_a == "YR":
        batch["cal_a"], batch["cal_b"] = batch["cal_b"].copy(), batch["cal_a"].copy()
    bench = Bench()
    bench.watch.see_scan(batch, plan, plan.start_s * 10**9, 0)
    (message,) = bench.messages.current()
    assert f"ports 9, 13 (the {dead} diode's step is under 15 counts" in message.text
    assert bench.watch.spoiled_rows == 0


def test_the_watch_counts_the_spoiled_rows_of_the_scan():
    bench = Bench()
    for faults in ({}, {"dead": [9]}, {}):
        bench.faults.clear()
        bench.faults.update(faults)
        bench.run(1)
    assert bench.watch.spoiled_rows == pytest.approx(200, abs=1)
