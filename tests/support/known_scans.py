"""Ka-band scans of known Tsys, gain and noise, built from the formulas and not by the simulator."""

import numpy as np

from ccbmgr.instrument.setup import Setup
from tests.support import other_devices
from tests.support.scans import make_batch, make_plan, write_scan

NOD_CAL = {"cal_off_integs": 20, "XL_on_integs": 2, "both_on_integs": 2, "YR_on_integs": 2}
BANDWIDTH_HZ = 3.5e9
# The true values for ports 9 to 16.
FEED = np.repeat([1, 2], 4)
GIGAHERTZ = np.tile([38.25, 34.75, 31.25, 27.75], 2)
COUNTS_PER_K = np.array([30.0, 36, 42, 48, 33, 39, 45, 51])
TSYS_K = np.array([75.0, 62, 55, 44, 70, 58, 52, 46])
OFFSET = np.array([17.0, 28, 38, 49, -16, -27, -40, -52])


def blank(seconds):
    """No source in either feed."""
    return 0 * seconds, 0 * seconds


def nod(kelvin, dwell_s=17.3, slew_s=0.0):
    """A source that starts in feed 1, as a function from time to its temperature in each feed."""

    def beams(seconds):
        place = np.sin(np.pi * seconds / dwell_s) * dwell_s / np.pi / max(slew_s / 2, 1e-9)
        return [kelvin * np.exp(-((3 * (place.clip(-1, 1) - side)) ** 2)) for side in (1, -1)]

    return beams


def real_nod(kelvin):
    """The observatory's nod, from its observer's guide. The source is acquired by 9 s."""

    def beams(seconds):
        place = np.interp(seconds, [0, 9, 20, 30, 50, 60], [2.5, 1, 1, -1, -1, 1])
        return [kelvin * np.exp(-((3 * (place - side)) ** 2)) for side in (1, -1)]

    return beams


def peak(kelvin, at_s, width_s=1.0):
    """A source that passes once through feed 1."""
    return lambda s: (kelvin * 0.5 ** ((2 * (s - at_s) / width_s) ** 2), 0 * s)


def sky_scan(
    folder,
    seconds=70,
    *,
    source=blank,
    excess=1.0,
    drift=0.0,
    hum=(),
    offset_k=None,
    knee_hz=0.0,
    diodes=("XL", "YR"),
    spoil=lambda batch: batch,
    seed=0,
    plan=None,
    **setup,
):
    """Write a CCB file in a project with its IF file and cal file, and return its path.

    `excess` scales the noise. `hum` has pairs of a frequency in Hz and a peak in counts of
    SIG − REF. `diodes` are those that cal A and cal B really light, although the header always says
    that cal A is XL. `spoil` may change the rows before they are written, and `plan` has fields for
    the scan's plan.
    """
    setup = Setup(**NOD_CAL | setup)
    random = np.random.default_rng(seed)
    count = round(seconds / setup.duration_s)
    plan = make_plan(count, setup=setup, **plan or {})
    batch = make_batch(np.arange(count), setup.duration_ns, start_s=plan.start_s)
    time_s = np.arange(count) * setup.duration_s
    steps = [getattr(setup, name) for name in NOD_CAL]
    step = np.resize(np.repeat(range(4), steps), count)
    batch["cal_a"], batch["cal_b"] = np.isin(step, (1, 2)), np.isin(step, (2, 3))

    lit = dict(zip(diodes, (batch["cal_a"], batch["cal_b"]), strict=True))
    feeds = [
        TSYS_K
        + beam[:, None]
        + np.outer(lit.get(diode, 0 * step), other_devices.tcal_k(n, GIGAHERTZ))
        for n, diode, beam in zip((1, 2), ("YR", "XL"), source(time_s), strict=True)
    ]
    sig, ref = np.where(FEED == 1, *feeds), np.where(FEED == 2, *feeds)
    noise = (BANDWIDTH_HZ * setup.samples * 1e-7) ** -0.5
    apart = OFFSET + sum(peak * np.sin(2 * np.pi * hz * time_s + 1)[:, None] for hz, peak in hum)
    if offset_k:  # a function from time to what is added to each port's SIG − REF
        apart = apart + COUNTS_PER_K * offset_k(time_s)
    if knee_hz:
        white = np.fft.rfft(random.normal(0, noise * COUNTS_PER_K * TSYS_K, sig.shape), axis=0)
        shape = np.sqrt(knee_hz / np.fft.rfftfreq(count, setup.duration_s).clip(1 / seconds))
        apart = apart + np.fft.irfft(white * shape[:, None], count, axis=0)
    sig, ref = COUNTS_PER_K * sig + apart / 2, COUNTS_PER_K * ref - apart / 2
    levels = np.stack([sig, ref, ref, sig], axis=2)
    levels *= 1 + drift * np.sin(2 * np.pi * time_s / 35)[:, None, None]
    levels *= 1 + excess * noise * random.standard_normal(levels.shape)
    batch["words"][:, 32:] = (levels * setup.samples).reshape(count, 32)

    path = write_scan(folder, plan, spoil(batch), standalone=True)
    (cal := cal_path(path)).parent.mkdir(exist_ok=True)
    other_devices.receiver_cal().writeto(cal, overwrite=True)
    return path


def cal_path(scan_path):
    return scan_path.parent.parent / "Rcvr26_40" / "2010_12_01_00:00:00.fits"
