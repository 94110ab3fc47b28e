"""The peak memory of `ccbmgr export`, for a million rows of sixteen ports."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from astropy.io import fits

from ccbmgr.instrument.setup import Setup
from tests.support.scans import make_plan, open_scan, simulated_backend
from tests.support.sky import simulator_s_cal

ROWS, ROWS_PER_BATCH = 10**6, 20_000
TARGET_MB = 200
EXPORTS = {"FITS": ["out.fits"], "CSV": ["out.csv"], "averaged": ["mean.fits", "--average", "0.01"]}

# Runs the command, and prints its own peak. The figure from wait4 would include the memory that
# this process had when it started the child.
MEASURED = """
import atexit, re
from ccbmgr.cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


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
    with tempfile.TemporaryDirectory(prefix="ccbmgr-bench-") as name:
        folder = Path(name)
        path = write_long_scan(folder)
        simulator_s_cal().writeto(folder / "cal.fits")
        for kind, (output, *options) in EXPORTS.items():
            command = ["export", path, "--cal-file", folder / "cal.fits", "-o", folder / output]
            began = time.perf_counter()
            said = subprocess.run(
                [sys.executable, "-c", MEASURED, *command, *options],
                check=True,
                capture_output=True,
                text=True,
            )
            took_s, peak_mb = time.perf_counter() - began, int(said.stdout.split()[-1]) * 1024 / 1e6
            figure, target = f"{peak_mb:.0f} MB, {took_s:.1f} s", f"under {TARGET_MB} MB"
            results.append(
                (f"ccbmgr export, a million rows, {kind}", figure, target, peak_mb < TARGET_MB)
            )
        header = fits.getheader(folder / "out.fits", "KELVIN")
        assert header["NAXIS2"] == ROWS
        assert all(f"GAIN{port}" in header for port in range(1, 17))
    return results
