import numpy as np
import pytest
from astropy.io import fits

from ccbmgr import CallRefused
from ccbmgr.instrument.setup import Setup
from tests.support.scans import CAL, make_plan, simulated_backend, write_scan
from tests.support.tools import run

SWITCHES = {"active_switches": "B", "closed_switches": "A"}


@pytest.mark.parametrize("layout", ["spec", "archive"])
def test_a_replayed_scan_has_the_same_data_flags_and_gaps(site, tmp_path, layout):
    plan = make_plan(300, setup=Setup(**SWITCHES, **CAL))
    faults = {"saturated-ref": [10], "slave": [3]}
    batch = np.delete(simulated_backend(plan, faults, seed=5).take(300), [0, 70, 71])
    original = write_scan(tmp_path / "old [1]", plan, batch, layout)
    client = site.start(f'fits.layout = "{layout}"', sim=("--replay", original, "--speed", "max"))

    with pytest.raises(
        CallRefused, match=r"the recording needs active_switches=B .*XL_on_integs=3"
    ):
        client.start()
    advice = site.log.read_text().partition("ccbmgr scan ")[2].splitlines()[0].split()
    result = run("scan", "--url", site.url, *advice)
    assert result.exit_code == 0
    assert "complete: 297 of 300 rows, 3 missing" in result.stderr
    before, after = (fits.getdata(path, "DATA") for path in (original, result.stdout.strip()))
    assert before["OVRFLOW"].any()
    for name in before.names[1:]:
        assert np.array_equal(before[name], after[name]), name
    assert np.ptp(after["DMJD"] - before["DMJD"]) * 86400 < 2e-6
