"""Each thing that the coordinator can do, against a whole daemon."""

import contextlib

import pytest
import zmq
from astropy.io import fits

from ccbmgr import CallRefused, read_scan
from ccbmgr.base.times import from_iso, iso
from ccbmgr.ygor.endpoints_file import Endpoints
from tests.support.followed import FollowingRig, labels_of
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan
from tests.support.tools import run, wait_until
from tests.support.ygor import answering, bare_socket, listing, serving

MIDNIGHT = from_iso("2026-01-06T00:00:00")
LONG = "scanLength=600"

pytestmark = pytest.mark.usefixtures("no_stalls")  # a stall puts a scan's last rows in doubt


@pytest.fixture
def follow(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda toml="", **options: stack.enter_context(
            FollowingRig(tmp_path, toml, **options).running()
        )


@pytest.fixture
def rig(follow):
    return follow()


def first_row_s(scan):
    return (fits.getdata(scan["path"], "DATA")["DMJD"][0] - 40_587) * 86_400


def test_a_commit_is_armed_with_the_coordinators_values_and_our_set_up(rig):
    ours = rig.client.set_param(tint=0.01, source="ours", scanNumber=7)
    start = rig.begin("projectId=AGBT26A_1_01 source='W3 OH' scanId=Nod scanNumber=305")
    scan = rig.finish()
    assert labels_of(scan["path"]) == ["AGBT26A_1_01", "W3 OH", "Nod", 305, iso(start)]
    assert (scan["end"], scan["rows"], scan["started_by"]) == (
        "complete",
        50,
        "the scan coordinator",
    )
    assert first_row_s(scan) == pytest.approx(start, abs=1e-5)
    rig.wait_coordinator("Ready")
    assert rig.status()["following"] == {
        "coordinator": "ScanCoordinator.ScanCoordinator",
        "reachable": True,
        "state": "Ready",
        "selected": True,
    }
    assert rig.ygor_messages() == {}
    assert rig.client.get_param() == ours
    rig.check_next_scan()


def test_a_commit_while_our_last_scan_is_ending_is_armed_after_it(rig):
    rig.client.set_param(tint=2)
    first = rig.begin("scanLength=1.8")  # its one integration outlasts the scan
    second = rig.commit(f"lead=60 scanLength=2 start={iso(first + 8)}")
    wait_until(lambda: (rig.status()["scan"] or {}).get("number") == 2)
    last = rig.status()["last_scan"]
    assert (last["end"], last["rows"]) == ("complete", 1)
    rig.skip_to(second)
    assert first_row_s(rig.finish()) == pytest.approx(second, abs=1e-5)
    assert rig.ygor_messages() == {}


@pytest.mark.parametrize("why", ["standby", "off", "receiver"])
def test_a_scan_that_is_not_for_us_is_sat_out_with_no_alarm(follow, why):
    rig = follow('ygor.receivers = ["Rcvr26_40"]')
    if why != "receiver":
        getattr(rig.client, why)()
    start = rig.commit(f"{LONG} selected=false" + " receiver=Rcvr1_2" * (why == "receiver"))
    rig.wait_coordinator("Committed")
    rig.skip_to(start + 2)
    rig.wait_coordinator("Running")
    rig.tell("stop")
    rig.wait_coordinator("Ready")
    assert (rig.client.get_scans(), rig.status()["scan"], rig.ygor_messages()) == ([], None, {})
    rig.client.on()
    rig.begin("receiver=Rcvr26_40")
    assert rig.finish()["number"] == 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("busy", "there is no link to the CCB server"), ("refuse=start-scan", "refused")],
)
def test_a_scan_that_we_cannot_take_is_an_error_until_it_is_joined(rig, fault, cause):
    rig.inject(fault, *["cut=0.1"] * (fault == "busy"))
    rig.wait_state("Off" if fault == "busy" else "Ready")
    rig.commit(f"scanNumber=305 {LONG}")
    message = rig.wait_message("ygor.missed")
    assert message["level"] == "Error"
    assert "scan 305 of 'STANDIN'" in message["text"]
    assert cause in message["text"]
    rig.remove(fault.partition("=")[0])
    rig.wait_cleared("ygor.missed")
    assert rig.status()["scan"]["number"] == 305


def test_our_own_attempt_to_join_is_never_named_as_the_cause(rig, caplog):
    rig.inject("refuse=start-scan")
    start = rig.commit(LONG)
    rig.wait_message("ygor.missed")
    rig.remove("refuse")
    rig.skip_to(start + 1)
    rig.wait_cleared("ygor.missed")
    errors = [line for line in caplog.messages if "The CCB is not in" in line]
    assert ["refused" in line for line in errors] == [True], errors


def test_a_local_scan_is_left_alone_and_named_as_the_cause(rig):
    rig.start(scanLength=600, scanNumber=9)
    rig.skip_to(rig.commit(LONG))
    assert "scan 9, started by" in rig.wait_message("ygor.missed")["text"]
    rig.tell("abort")
    rig.wait_coordinator("Ready")
    assert rig.status()["state"] == "Running"


def test_a_scan_that_is_found_running_is_joined(tmp_path):
    rig = FollowingRig(tmp_path)
    with rig.stand_in:
        start = rig.commit("scanLength=20")
        rig.tell("silent 600")  # until the rig has seen Ready
        rig.skip_to(start + 3)
        with rig:
            rig.tell("silent 0")
            assert "s (the manager was not running" in rig.wait_message("ygor.late")["text"]
            rig.wait_rows(1)
            rig.skip_to(start + 12)
            rig.wait_rows(1000)
            rig.skip_to(start + 19)
            scan = rig.finish()
    assert (scan["end"], scan["start"]) == ("complete", iso(start))
    assert labels_of(scan["path"])[-1] == iso(start)
    assert list(read_scan(scan["path"]).troubles) == ["ygor.late"]
    assert scan["late_s"] == pytest.approx(first_row_s(scan) - start, abs=1e-5)
    ended = first_row_s(scan) + scan["rows"] * scan["tint"]
    assert ended == pytest.approx(start + 20, abs=scan["tint"])


def test_the_planned_end_does_not_cut_off_the_last_integration(rig):
    rig.client.set_param(tint=1, selftest=True)
    rig.begin("scanLength=1.8")
    assert "test pattern" in rig.wait_message("ygor.pattern")["text"]
    scan = rig.finish()
    assert (scan["end"], check_pattern_scan(scan)) == ("complete", [0, 1])


@pytest.mark.parametrize(("order", "end"), [("stop", "stopped"), ("abort", "aborted")])
@pytest.mark.parametrize("missed", ["", "Ready"])
def test_an_early_end_is_ours_too(rig, order, end, missed):
    rig.begin(LONG)
    rig.wait_rows(1)
    rig.tell(*[f"miss {missed}"] * bool(missed), order)
    scan = rig.finish()
    assert (scan["end"], scan["reason"]) == (end, f"the scan coordinator {end} the scan")
    assert rig.ygor_messages() == {}


def test_a_scan_that_is_taken_back_leaves_no_file_and_its_second_can_be_used_again(rig):
    start = rig.commit(f"lead=60 start={iso(rig.clock.now() + 20)}")
    rig.wait_state("Committed")
    rig.tell("abort")
    assert rig.finish()["path"] is None
    rig.begin(f"lead=60 start={iso(start)} source=again")
    assert labels_of(rig.finish()["path"])[1] == "again"
    assert len(rig.files()) == 1


def test_missed_publications_lose_nothing(rig):
    missed = ("Activating", "Committed", "Running", "Stopping", "Ready", "source", "startTime")
    rig.tell(*(f"miss {name}" for name in missed))
    start = rig.begin(f"source=unheard {LONG}")
    rig.wait_rows(1)
    rig.tell("stop")
    scan = rig.finish()
    assert (scan["end"], scan["source"], scan["start"]) == ("stopped", "unheard", iso(start))


@pytest.fixture
def scripted(tmp_path, make_rig):
    """A rig that has armed a scan, its start, and the coordinator's values for a test to change."""
    values = {"state": "Ready", "projectId": "P", "source": "stale", "scanId": "", "scanNumber": 1}
    with bare_socket(zmq.PUB) as mute, answering(serving(values)) as snapshots:
        mute_url = mute.last_endpoint.decode()
        with answering(lambda _: [listing(mute_url, snapshots)]) as url:
            (tmp_path / "e.conf").write_text(Endpoints(url, url, mute_url).as_text())
            rig = make_rig('ygor.endpoints = "e.conf"\nygor.publish = false')
            start = int(rig.clock.now()) + 20
            times = {"startTime": {"s": start % 86_400.0}, "scanLength": {"s": 600.0}}
            values.update(times, state="Committed")
            rig.wait_state("Committed")
            yield rig, start, values


def test_values_that_follow_the_commit_never_mislabel_a_file_in_silence(tmp_path, scripted):
    rig, start, values = scripted
    values["source"] = "true"
    wait_until(lambda: (rig.status()["scan"] or {}).get("source") == "true")
    rig.clock.skipped += start - rig.clock.now()
    rig.wait_rows(1)
    assert not any(key.startswith("ygor.") for key in rig.messages())
    values["source"] = "too late"
    assert "source to 'too late'" in rig.wait_message("ygor.mislabelled")["text"]
    assert rig.status()["scan"]["troubles"]["ygor.mislabelled"] == []
    assert [labels_of(path)[1] for path in tmp_path.glob("data/P/*/*.fits")] == ["true"]


def test_a_start_that_is_put_off_too_late_is_taken_and_the_false_file_is_marked(scripted):
    rig, start, values = scripted
    rig.clock.skipped += start - rig.clock.now()
    rig.wait_rows(1)
    values["startTime"] = {"s": (start + 60) % 86_400.0}
    wait_until(lambda: (rig.status()["scan"] or {}).get("start") == iso(start + 60))
    assert "ygor.mislabelled" in rig.status()["last_scan"]["troubles"]
    assert "its times" in rig.messages()["ygor.mislabelled"]["text"]


@pytest.mark.parametrize("order", ["silent 3", "restart"])
def test_without_the_coordinator_the_scan_runs_to_its_end(follow, order):
    rig = follow("ygor.timeout = 1")
    start = rig.begin("scanLength=8")
    rig.wait_rows(1)
    rig.tell(order)
    assert rig.wait_message("ygor.contact")["level"] == "Warning"
    wait_until(lambda: rig.status()["following"]["reachable"])
    rig.skip_to(start + 7)
    scan = rig.finish()
    assert (scan["end"], scan["rows"]) == ("complete", scan["expected"])
    rig.wait_cleared("ygor.contact")
    rig.begin("source=next")
    assert rig.finish()["source"] == "next"


def test_a_restart_of_the_directory_does_not_touch_a_scan(rig):
    rig.begin(LONG)
    rig.wait_rows(1)
    rig.tell("restart-directory", "wait 0.5", "stop")
    assert rig.finish()["end"] == "stopped"


def test_values_that_we_would_refuse_are_mended_and_stay_inside_data_dir(rig):
    rig.begin("projectId=../../x source='Orión Ω' scanNumber=0")
    scan = rig.finish()
    assert labels_of(scan["path"])[:4] == ["_._.._x", "Orion ?", "track", 1]
    assert [path.parent for path in rig.files()] == [rig.folder / "data/_._.._x/CCB26_40"]
    message = rig.messages()["ygor.values"]
    assert message["level"] == "Warning"
    assert "projectId is '../../x', so the file has '_._.._x'" in message["text"]
    rig.begin("projectId=GOOD source=good")
    rig.wait_cleared("ygor.values")


def test_a_local_stop_ends_our_part_for_good(tmp_path):
    rig = FollowingRig(tmp_path)
    with rig.stand_in:
        with rig:
            rig.begin(LONG)
            rig.wait_rows(1)
            with pytest.raises(CallRefused):
                rig.client.start()
            rig.client.stop()
            rig.check_next_scan()
        with rig:
            rig.wait_coordinator("Running")
            rig.check_next_scan()
            assert list(rig.ygor_messages()) == ["ygor.kept_out"]
    assert [path.parts[-3] for path in rig.files()] == ["JUNK", "JUNK", "STANDIN"]


@pytest.mark.parametrize("mjd", [True, False])
@pytest.mark.parametrize("second", [-1, 0, 1])
def test_starts_around_midnight(follow, second, mjd):
    rig = follow(now=MIDNIGHT - 25)
    rig.begin(f"lead=60 start={iso(MIDNIGHT + second)} mjd={mjd} scanLength=1.5")
    scan = rig.finish()
    name = {-1: "05_23:59:59", 0: "06_00:00:00", 1: "06_00:00:01"}[second]
    assert scan["path"].endswith(f"/2026_01_{name}.fits")
    assert (scan["end"], scan["rows"]) == ("complete", scan["expected"])
    assert first_row_s(scan) == pytest.approx(MIDNIGHT + second, abs=1e-5)


def test_a_start_that_is_not_a_whole_second_is_covered_from_the_second_before(rig):
    rig.client.set_param(tint=0.01)
    second = int(rig.clock.now()) + 6
    rig.begin(f"lead=60 start={iso(second + 0.4, 'milliseconds')}")
    scan = rig.finish()
    assert (scan["start"], scan["end"], scan["rows"]) == (iso(second), "complete", 90)
    assert "begins 0.400 s early" in rig.messages()["ygor.values"]["text"]


def test_a_commit_just_before_the_start_costs_no_sky(rig):
    start = rig.clock.now() // 1 + 20
    rig.tell(f"scan lead=0.1 scanLength=0.5 scanId=absent start={iso(start)}")
    rig.wait_state("Committed")
    assert rig.status()["following"]["state"] == "Activating"
    Rig.skip_to(rig, start)  # which lets the monitor readings keep up
    scan = rig.finish()
    assert first_row_s(scan) == pytest.approx(start, abs=1e-5)
    assert (labels_of(scan["path"])[2], scan.get("troubles")) == ("unknown", None)
    assert rig.ygor_messages() == {}


def test_an_activation_that_is_called_off_after_its_start_leaves_no_file(tmp_path, scripted):
    rig, start, values = scripted
    values["state"] = "Ready"
    rig.wait_state("Ready")
    values["state"] = "Activating"
    rig.wait_state("Committed")
    rig.clock.skipped += start - rig.clock.now()
    wait_until(lambda: rig.status()["counters"]["buffered"])
    values["state"] = "Ready"
    scan = rig.finish()
    assert (scan["path"], scan["rows"], scan["missing"]) == (None, 0, 0)
    assert not list(tmp_path.glob("data/P/*/*.fits"))
    assert rig.client.get_report()["scans"] == []


@pytest.mark.parametrize(
    ("only_when_selected", "selected", "shown", "taken"),
    [
        ("false", "false", False, True),
        ("true", "false", False, False),
        ("true", "garbled", None, True),
    ],
)
def test_the_selection(follow, only_when_selected, selected, shown, taken):
    rig = follow(f"ygor.only_when_selected = {only_when_selected}")
    rig.commit(f"selected={selected} {LONG}")
    rig.wait_coordinator("Committed")
    wait_until(lambda: rig.status()["scan"] or not taken)  # arming takes a moment
    status = rig.status()
    assert (status["following"]["selected"], bool(status["scan"])) == (shown, taken)
    assert ("ygor.selection" in rig.messages()) == (shown is None)


def test_an_operators_stop_leaves_no_doubt_about_the_last_rows(rig):
    rig.begin(LONG)
    rig.wait_rows(100)
    assert "troubles" not in rig.client.stop()["last_scan"]


def test_a_scan_that_ends_before_its_commit_is_seen_keeps_its_rows_in_doubt(scripted):
    rig, start, values = scripted
    values["state"] = "Ready"
    rig.wait_state("Ready")
    values.update(state="Activating", scanLength={"s": 0.1})
    wait_until(lambda: (rig.status()["scan"] or {}).get("expected") == 20)
    rig.clock.skipped += start - rig.clock.now()
    scan = rig.finish()
    assert (scan["end"], scan["rows"], scan["troubles"]["ygor.unconfirmed"]) == ("complete", 20, [])


def test_queued_changes_wait_for_a_scan_that_is_armed_again(scripted):
    rig, _, values = scripted
    rig.client.set_param(next=True, tint=0.05)
    rig.client.standby(next=True)
    values["source"] = "true"
    wait_until(lambda: (rig.status()["scan"] or {}).get("source") == "true")
    assert (rig.status()["scan"]["tint"], rig.status()["next"]["standby"]) == (0.005, True)
    values["state"] = "Ready"
    rig.wait_state("Standby")
    assert rig.client.get_param("tint") == 0.05


def test_the_command_on_succeeds_though_it_joins_a_scan_at_once(rig):
    rig.client.standby()
    rig.skip_to(rig.commit(LONG))
    rig.wait_coordinator("Running")
    assert run("on", "--url", rig.url).exit_code == 0
    rig.wait_message("ygor.late")
