import pytest

from tests.support.scans import CAL
from tests.support.sky import simulator_s_cal
from tests.support.tools import run, wait_until

# The simulator's sky over its gain.
TSYS_K = 2260 / 34.4


def tsys(rig):
    return {port["port"]: port["tsys_k"] for port in rig.status()["ports"] if "tsys_k" in port}


@pytest.fixture
def rig(make_rig, tmp_path):
    simulator_s_cal().writeto(tmp_path / "cal.fits")
    return make_rig("cal_file = 'cal.fits'")


@pytest.mark.parametrize("cal", [CAL, {"XL_on_integs": 3}, {"YR_on_integs": 3}])
def test_tsys_is_shown_while_a_cal_cycle_runs(rig, cal):
    rig.start(selftest=False, scanLength=600, **cal)
    assert wait_until(lambda: tsys(rig)) == pytest.approx(dict.fromkeys(range(9, 17), TSYS_K), 0.03)
    assert "Tsys K" in run("watch", "--url", rig.url).stdout
    rig.inject("no-cal=9", "dead=10")
    wait_until(lambda: list(tsys(rig)) == list(range(11, 17)))
    rig.client.stop()
    rig.client.set_param(XL_on_integs=0, both_on_integs=0, YR_on_integs=0)
    rig.client.prepare()
    wait_until(lambda: not tsys(rig))


@pytest.mark.parametrize(
    ("tables", "receiver", "words"),
    [(2, "", "no usable Tcal for ports 13, 14, 15, 16"), (3, "Rcvr1_2", "'Rcvr1_2', not Rcvr26")],
)
def test_a_cal_file_that_does_not_fit_the_ports_is_warned_of(
    make_rig, tmp_path, tables, receiver, words
):
    hdus = simulator_s_cal()[:tables]
    hdus[0].header["RECEIVER"] = receiver
    hdus.writeto(tmp_path / "cal.fits")
    assert words in make_rig("cal_file = 'cal.fits'").wait_message("setup.cal_file")["text"]


def test_a_cal_file_that_cannot_be_read_costs_only_tsys(make_rig):
    rig = make_rig("cal_file = 'rig.toml'")
    assert "not a FITS file" in rig.wait_message("setup.cal_file")["text"]
    rig.check_next_scan()
