"""The memory and time of `ccbmgr export`, for a million rows of sixteen ports."""

import tempfile
from dataclasses import replace
from pathlib import Path

from astropy.io import fits

from ccbmgr.instrument.setup import Setup
from tests.bench.cpu import release_1_2
from tests.bench.readers import measure_command
from tests.support.scans import make_plan, open_scan, simulated_backend
from tests.support.sky import simulator_s_cal

ROWS, ROWS_PER_BATCH = 10**6, 20_000
EXPORTS = {"FITS": ["out.fits"], "CSV": ["out.csv"], "averaged": ["mean.fits", "--average", "0.01"]}


def write_long_scan(folder):
    """A 1 kHz scan in which a port is dead now and then, so that every row has to be checked."""
    setup = Setup(integ_period=2, cal_off_integs=16, XL_on_integs=3, YR_on_integs=3)
    plan, faults = sixteen_port_plan(setup), {}
    backend, files = simulated_backend(plan, faults), open_scan(folder, plan, standalone=True)
    for batch in range(ROWS // ROWS_PER_BATCH):
        faults.clear()
        faults.update({"dead": [9]} if batch % 10 == 3 else {})
        files.write(backend.take(ROWS_PER_BATCH))
    files.close()
    return files.path


def sixteen_port_plan(setup):
    """The Ka receiver's eight outputs, each on two ports, so that all sixteen are calibrated."""
    plan = make_plan(ROWS, setup=setup)
    low = [replace(port, number=port.number - 8, slave=port.slave - 2) for port in plan.ports]
    return replace(plan, ports=(*low, *plan.ports), cabled=(*low, *plan.ports))


def measure_export():
    results = []
    with tempfile.TemporaryDirectory(prefix="ccbmgr-bench-") as name, release_1_2() as old:
        folder = Path(name)
        path = write_long_scan(folder)
        simulator_s_cal().writeto(folder / "cal.fits")
        for kind, options in EXPORTS.items():
            arguments = ["export", path, "--cal-file", "cal.fits", "--overwrite", "-o", *options]
            measure = f"ccbmgr export, a million rows, {kind}"
            results += measure_command(measure, arguments, folder, old if kind == "CSV" else None)
        header = fits.getheader(folder / "out.fits", "KELVIN")
        assert header["NAXIS2"] == ROWS
        assert all(f"GAIN{port}" in header for port in range(1, 17))
    return results
