import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.analysis import noise
from tests.support.known_scans import COUNTS_PER_K, TSYS_K, nod, sky_scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RMS = COUNTS_PER_K * TSYS_K / np.sqrt(3.5e9 * 1e-3)  # with 1 ms on each phase


def with_gaps(batch):
    """Rows that settle after each cal edge, a long gap, and rows lost at random."""
    batch["usable"] = ~np.isin(batch["number"] % 26, (0, 20, 22, 24))
    lost = np.random.default_rng(1).random(len(batch)) < 0.02
    lost[3000:3700] = True
    return batch[~lost]


def over_radiometer(port, low_hz, high_hz):
    band = (port.frequency_hz >= low_hz) & (port.frequency_hz < high_hz)
    return port.density[band].mean() / port.radiometer_density


@pytest.mark.parametrize(
    "scan",
    [{}, {"spoil": with_gaps}, {"source": nod(0.5, dwell_s=5)}, {"source": nod(25, slew_s=2)}],
    ids=["blank", "gaps", "faint nod", "bright nod"],
)
def test_white_noise_follows_the_radiometer_s_line_whatever_else_is_in_the_scan(tmp_path, scan):
    for port, rms in zip(ccbmgr.measure_noise(sky_scan(tmp_path, **scan)), RMS, strict=True):
        if "source" not in scan:
            assert port.radiometer_density == pytest.approx(2 * rms**2 * 0.005, rel=0.01)
        if not scan:
            assert port.radiometer_allan[:9] == pytest.approx(
                rms / 2 ** (np.arange(9) / 2), rel=0.03
            )
        assert (port.lines, port.left_out > 0) == ({}, "source" in scan)
        assert over_radiometer(port, 10, 100) == pytest.approx(1, abs=0.2)
        assert over_radiometer(port, 0.5, 5) == pytest.approx(1.1, abs=0.3)
        short = port.tau_s < 0.2
        assert port.allan[short] == pytest.approx(port.radiometer_allan[short], rel=0.2)


@pytest.mark.parametrize(
    "scan",
    [{}, {"spoil": with_gaps}, {"source": nod(25)}, {"cal_off_integs": 14}],
    ids=["blank", "gaps", "nod", "a cal cycle in step with the mains"],
)
def test_a_60_hz_line_is_found_at_60_hz(tmp_path, scan):
    for port in ccbmgr.measure_noise(sky_scan(tmp_path, hum=[(60, 1.5)], drift=0.01, **scan)):
        ((hz, rms),) = port.lines.items()
        assert hz == pytest.approx(60, abs=0.05)
        assert rms == pytest.approx(1.5 / np.sqrt(2), rel=0.15)


def test_a_one_over_f_knee_is_where_it_was_put(tmp_path):
    ports = ccbmgr.measure_noise(sky_scan(tmp_path, knee_hz=2, spoil=with_gaps))
    for hz in (0.3, 2, 20):
        found = np.mean([over_radiometer(port, hz / 1.3, hz * 1.3) for port in ports])
        assert found == pytest.approx(1 + 2 / hz, rel=0.25)
    # Flicker noise of density h / f has an Allan variance of 2 ln 2 h, at any time.
    at = int(np.abs(ports[0].tau_s - 2.56).argmin())
    found = np.mean([port.allan[at] ** 2 / port.radiometer_density for port in ports])
    assert found == pytest.approx(2 * np.log(2) * 2 + 1 / (2 * 2.56), rel=0.25)


def test_the_allan_deviation_is_the_same_when_the_scan_is_taken_in_blocks(tmp_path, monkeypatch):
    path = sky_scan(tmp_path, 81.92, knee_hz=1, XL_on_integs=0, both_on_integs=0, YR_on_integs=0)
    monkeypatch.setattr(noise, "MOST_BLOCK_ROWS", 1024)
    port = ccbmgr.measure_noise(path)[0]
    signal = fits.getdata(path, "DATA")["DATA"][:, :, 0] @ [0.5, -0.5, -0.5, 0.5] / 1e4
    assert port.tau_s == pytest.approx(0.005 * 2.0 ** np.arange(13))
    for rows in (1, 16, 1024, 4096):
        means = signal.reshape(-1, rows).mean(axis=1)
        whole = np.sqrt((np.diff(means) ** 2).mean() / 2)
        assert port.allan[int(np.log2(rows))] == pytest.approx(whole, rel=0.01)


def test_too_short_a_scan_is_refused(tmp_path):
    with pytest.raises(ccbmgr.FileError, match="needs 64 rows, and it has 20"):
        ccbmgr.measure_noise(sky_scan(tmp_path, 0.1))


@pytest.mark.parametrize("kelvin", [1, 5, 25])
def test_a_slow_slew_makes_no_false_knee(tmp_path, kelvin):
    ports = ccbmgr.measure_noise(sky_scan(tmp_path, source=nod(kelvin, dwell_s=35, slew_s=10)))
    assert np.mean([over_radiometer(port, 0, 2) for port in ports]) == pytest.approx(1.1, abs=0.3)


@pytest.mark.parametrize(
    ("scan", "hum", "seen_hz"),
    [
        ({"integ_period": 50}, [(60.02, 1)], [20]),
        ({"cal_off_integs": 14}, [(60, 3)], [60]),
        ({}, [(60, 1.5), (120, 0.8), (180, 0.4)], [60, 80, 20]),
    ],
    ids=["folded to the top", "in step with the cal", "harmonics"],
)
def test_lines_are_named_and_their_echoes_are_not(tmp_path, scan, hum, seen_hz):
    def settling(batch):
        batch["usable"][1:] = ~(np.diff(batch["cal_a"]) | np.diff(batch["cal_b"]))
        return batch

    for port in ccbmgr.measure_noise(sky_scan(tmp_path, hum=hum, spoil=settling, **scan)):
        assert list(port.lines) == pytest.approx(seen_hz, abs=0.05)
