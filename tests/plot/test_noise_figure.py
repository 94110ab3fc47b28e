import numpy as np
import pytest

from tests.support.figures import plotted, words_of
from tests.support.known_scans import TSYS_K, sky_scan
from tests.support.scans import make_batch, make_plan, write_scan
from tests.support.tools import run


def test_the_figure_names_the_line_and_copes_with_bad_ports(tmp_path, monkeypatch):
    def spoil(batch):
        batch["words"][:, 32:36] = 0
        batch["words"][:, 36] = 2**32 - 1
        batch["time_ns"][100] += 10**15
        return batch

    path = sky_scan(tmp_path, 10, hum=[(60, 2)], spoil=spoil)
    drawn = plotted(monkeypatch, path, "--noise")
    said = words_of(drawn)
    assert said.count("▼ 60.0 Hz") == said.count("× radiometer") == 6
    assert said.count("too few clean rows") == 2
    assert "120 Hz (at 80)" in said
    assert "not clean were left out" in said
    drawn = plotted(monkeypatch, path, "--noise", "--kelvin")
    assert words_of(drawn).count("no kelvin") == 2
    radiometer_mk = 1e3 * TSYS_K[-1] / np.sqrt(3.5e9 * 1e-3)
    assert drawn.axes[-1].lines[1].get_ydata()[0] == pytest.approx(radiometer_mk, rel=0.01)


def test_a_port_whose_phases_are_always_equal_has_no_spectrum(tmp_path, monkeypatch):
    batch = make_batch(range(200))
    batch["words"] = 2 * 10**7 + np.arange(200)[:, None]
    path = write_scan(tmp_path, make_plan(200, ports=[3]), batch)
    assert "the data do not change" in words_of(plotted(monkeypatch, path, "--noise"))


def test_too_short_a_scan_is_refused(tmp_path):
    result = run("plot", "--noise", sky_scan(tmp_path, 0.1), "-o", tmp_path / "look.png")
    assert (result.exit_code, "64 rows" in result.stderr) == (1, True)
