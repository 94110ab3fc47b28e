import io
import json
import os
import subprocess
import sys

import click
import pytest

from ccbmgr.cli.encoding import as_written, make_output_safe
from ccbmgr.cli.main import MODULES, cli
from tests.support.scans import write_scan


@pytest.fixture(params=["latin-1", "ascii"])
def narrow(request, monkeypatch):
    """Runs a command with strict streams of a narrow encoding, and returns all that it wrote."""

    def run(*arguments):
        written = io.BytesIO()
        stream = io.TextIOWrapper(written, request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            with pytest.raises(SystemExit):
                cli.main([str(argument) for argument in arguments], "ccbmgr")
        return written.getvalue().decode(request.param)

    return run


@pytest.mark.parametrize(
    ("text", "encoding", "written"),
    [
        ("SIG − REF, 2 × 5 µs", "ascii", "SIG - REF, 2 x 5 us"),
        ("SIG − REF, 2 × 5 µs", "latin-1", "SIG - REF, 2 × 5 µs"),
        ("passes 2¹⁸", "ascii", "passes 2^18"),
        ("passes 2¹⁸", "utf-8", "passes 2¹⁸"),
        ("é 漢", "ascii", r"\xe9 \u6f22"),
        ("a name with the byte \udcff", "utf-8", r"a name with the byte \udcff"),
    ],
)
def test_stand_ins(text, encoding, written):
    assert as_written(text, encoding) == written


def test_click_does_not_write_utf_8_to_an_ascii_stream(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", None)  # as when it is closed
    make_output_safe()
    click.echo("−")
    assert stream.buffer.getvalue() == b"-\n"


def test_the_help_of_every_command(narrow):
    for command in [[], *([name] for name in MODULES)]:
        text = narrow(*command, "--help")
        assert text.startswith("Usage: ccbmgr")
        assert "\\u" not in text, "a character of our own needs a stand-in"


def test_reports_errors_and_json(narrow, tmp_path):
    path = write_scan(tmp_path / "漢")
    assert "SIG - REF" in narrow("inspect", path).replace("SIG-REF", "SIG - REF")
    assert r"\u6f22" in narrow("configure", tmp_path / "漢" / "absent")
    assert json.loads(narrow("recover", path, "--json"))[0]["path"] == str(path)


def test_a_real_process_with_a_message_and_rich_s_output(rig):
    rig.client.set_param(tint=1)
    narrow_locale = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    patient = (
        "import ccbmgr.control.live_status as s; s.PROBE_TIMEOUT_S = 20; import ccbmgr.__main__"
    )
    shown = subprocess.check_output(
        [sys.executable, "-c", patient, "watch", "--url", rig.url], env=narrow_locale
    )
    assert "SIG-REF" in shown.decode("ascii")
    assert "samp_per_state x integ_period" in shown.decode("ascii")


@pytest.mark.parametrize("arguments", [["inspect", "none.fits"], ["set", "a b c " * 9]])
def test_errors_are_wrapped_only_for_a_terminal(arguments, monkeypatch, capsys, tmp_path):
    def error_lines():
        with pytest.raises(SystemExit):
            cli.main(arguments, "ccbmgr")
        return ("Error:" + capsys.readouterr().err.partition("Error:")[2]).splitlines()

    monkeypatch.setenv("COLUMNS", "30")
    monkeypatch.setenv("CCBMGR_URL", f"ipc://{tmp_path}/none")
    (whole,) = error_lines()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    wrapped = error_lines()
    assert max(map(len, wrapped)) <= 30 < len(whole)
    assert " ".join(wrapped).split() == whole.split()
