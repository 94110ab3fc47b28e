"""A figure is the same whatever the user's own matplotlib settings are."""

import os
import subprocess
import sys

import matplotlib
import pytest

from ccbmgr.plot.user_settings import user_settings_hidden
from tests.support.scans import make_plan, write_scan
from tests.support.tools import run

DARK = {
    "figure.facecolor": "black",
    "savefig.facecolor": "black",
    "axes.facecolor": "black",
    "text.usetex": True,
    "font.size": 30,
    "savefig.bbox": "tight",
}


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """A scan, and the PNG that it gives with no settings."""
    folder = tmp_path_factory.mktemp("usual")
    path = write_scan(folder, make_plan(ports=[3], source=r"$\frac{$ 50%_"))
    assert run("plot", path, "-o", folder / "usual.png").exit_code == 0
    return path, (folder / "usual.png").read_bytes()


def test_a_notebook_s_backend_and_the_user_s_files_are_ignored(tmp_path, usual):
    path, png = usual
    settings = "".join(f"{key}: {value}\n" for key, value in DARK.items())
    for name in ("matplotlibrc", "elsewhere"):  # in Latin-1, which matplotlib cannot decode
        (tmp_path / name).write_bytes(f"# réglé\nno.such.key: 1\n{settings}".encode("latin-1"))
    environment = {"MPLBACKEND": "inline_of_a_notebook", "MATPLOTLIBRC": f"{tmp_path}/elsewhere"}
    result = subprocess.run(
        [sys.executable, "-m", "ccbmgr", "plot", path, "-o", "look.png"],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert (tmp_path / "look.png").read_bytes() == png


def test_a_style_that_is_already_in_use_is_ignored_and_kept(tmp_path, usual):
    path, png = usual
    with matplotlib.rc_context(DARK):
        assert run("plot", path, "-o", tmp_path / "look.png").exit_code == 0
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "look.png").read_bytes() == png


def test_the_environment_is_put_back(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "theirs")
    monkeypatch.delenv("MATPLOTLIBRC", raising=False)
    with user_settings_hidden():
        assert os.environ["MPLBACKEND"] == "agg"
    assert (os.environ["MPLBACKEND"], "MATPLOTLIBRC" in os.environ) == ("theirs", False)
