"""Follows the README and the tutorial as a reader would, and compares what comes out.

The commands are taken from the pages. They run in a temporary folder, on free ports, and with a
simulator that does not keep real time. Commands that install or test are only checked.
"""

import re
import shlex
import shutil
import signal
import subprocess
import tomllib

import pytest
from astropy.table import Table
from matplotlib.image import imread

from ccbmgr import Client
from tests.support.site import PATIENT_LIMITS, free_port
from tests.support.tools import REPO, wait_until

README, TUTORIAL, INDEX = (
    (REPO / name).read_text() for name in ("README.md", "docs/tutorial.md", "docs/index.md")
)
RECIPES = dict(re.findall(r"(?m)^([\w./-]+):.*\n\t(.*)", (REPO / "Makefile").read_text()))
REQUESTS = "5570"
DEFAULT_PORTS = ("5323", "5324", REQUESTS, "5571")

TIME = r"\d{4}[-_]\d\d[-_]\d\d[T_]\d\d:\d\d:\d\d"
FIGURE = r"[-+]?\d+\.\d+(?![.\d])"


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page)


def steps(page):
    """Each command that follows a `$`, with the output shown under it."""
    return re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console")))


def agrees(shown, printed):
    """`...` matches anything, and so does a time. Figures may differ by the simulator's noise.

    An error after ± depends on where the simulated gain is in its drift, so it may be any figure.
    """
    pattern, figures = "", []
    for part in re.split(rf"(\.\.\.\n?|{TIME}|± {FIGURE}|(?<![.\d]){FIGURE}| +)", shown):
        if part.startswith("..."):
            pattern += r"(?s:.*?)" if part.endswith("\n") else ".*?"
        elif re.fullmatch(TIME, part):
            pattern += TIME
        elif part.startswith("± "):
            pattern += f"± {FIGURE}"
        elif re.fullmatch(FIGURE, part):
            pattern += f"({FIGURE})"
            figures.append(float(part))
        else:
            pattern += " +" if part.startswith(" ") else re.escape(part)
    found = re.fullmatch(pattern, printed)
    close = pytest.approx(figures, rel=0.03, abs=0.2)
    return bool(found) and [float(figure) for figure in found.groups()] == close


class Reader:
    """Types commands in a copy of the repository's configuration."""

    def __init__(self, site, monkeypatch):
        self.site, self.servers = site, []
        self._ports = {default: str(free_port()) for default in DEFAULT_PORTS}
        self._url = f"tcp://127.0.0.1:{self._ports[REQUESTS]}"
        monkeypatch.setenv("CCBMGR_URL", self._url)
        shutil.copytree(REPO / "cabling", site.folder / "cabling")
        (site.folder / "config").mkdir()
        (site.folder / "config/lab.toml").write_text(self._lab_toml())

    def _lab_toml(self):
        toml = self._with_free_ports((REPO / "config/lab.toml").read_text())
        for name, seconds in PATIENT_LIMITS.items():
            section, key = name.split(".")
            heading = f"\n[{section}]\n"
            toml += "" if heading in toml else heading
            toml = toml.replace(heading, f"{heading}{key} = {seconds}\n")
        return toml

    def _with_free_ports(self, text):
        return re.sub("|".join(DEFAULT_PORTS), lambda port: self._ports[port[0]], text)

    def follow(self, command, shown):
        program, *arguments = self._expand(command)
        if program != "ccbmgr":
            printed = subprocess.check_output([program, *arguments], cwd=self.site.folder)
            assert printed.decode() == shown
        elif arguments[0] in ("sim", "serve"):
            self._leave_running(arguments, self._with_free_ports(shown))
        else:
            printed = self._run(arguments)
            assert agrees(shown, printed), f"$ {command}\n{printed}"

    def _expand(self, command):
        words = []
        for word in shlex.split(command):
            words += map(str, self.site.folder.glob(word)) if "*" in word else [word]
        return words

    def _run(self, arguments):
        printed = ""
        with self.site.clock.held():  # so that a scan is armed before its start time comes
            process = self.site.spawn(*arguments, stderr=subprocess.STDOUT)
            if arguments[0] == "scan":
                self._wait_until_armed(self._url)
            elif arguments[0] == "demo":
                while not (url := re.search(r"calls go to (\S+)", printed)):
                    printed += self.site.first_line(process) + "\n"
                self._wait_until_armed(url[1])
        printed += process.stdout.read()
        assert process.wait() == 0, printed
        return printed

    def _wait_until_armed(self, url):
        with Client(url, timeout=20) as client:
            wait_until(lambda: client.get_status()["state"] == "Committed")

    def _leave_running(self, arguments, shown):
        if arguments[0] == "sim":
            arguments += ["--config", "config/lab.toml", "--speed", "max"]
        terminal = self.site.folder / f"{arguments[0]}.txt"
        with terminal.open("a") as output:
            self.servers.append(self.site.spawn(*arguments, stdout=output, stderr=output))
        wait_until(lambda: agrees(shown + "...\n", terminal.read_text()))
        if arguments[0] == "serve":
            self.site.client = Client(self._url, timeout=20)
            self.site.wait_state("Ready")


@pytest.fixture
def reader(site, monkeypatch):
    return Reader(site, monkeypatch)


def test_the_tutorial(reader):
    for command, shown in steps(TUTORIAL):
        reader.follow(command, shown)
    for server in reversed(reader.servers):
        server.send_signal(signal.SIGINT)
        assert server.wait() == 0

    folder = reader.site.folder
    assert imread(folder / "nod.png").shape == imread(REPO / "docs/nod.png").shape
    source_k = float(re.search(r"this source has ([\d.]+) K", TUTORIAL)[1])
    kelvin = Table.read(folder / "nod.csv")["KELVIN_9"]
    assert (kelvin.max() - kelvin.min()) / 2 == pytest.approx(source_k, rel=0.04)


def test_the_readme(reader):
    ((command, shown),) = steps(README)
    recipe = RECIPES[command.removeprefix("make ")]
    # The README promises a system temperature, in the part of the output that it leaves out.
    reader.follow(
        recipe.removeprefix("$(BIN)/"), shown.replace("missing\n", "missing\n...\n...Tsys/K...\n")
    )


def test_the_commands_that_install_and_test_name_things_that_exist():
    not_run = "".join(blocks(README, "sh") + blocks(TUTORIAL, "sh"))
    assert "ccbmgr" not in not_run, "show it in a console block, so that it is run"
    assert re.findall(r"make (\S+)", not_run) == ["test"]
    assert "pytest" in RECIPES["test"]


@pytest.mark.parametrize("install", [RECIPES[".venv/installed"], blocks(TUTORIAL, "sh")[0]])
def test_both_ways_to_try_it_install_every_extra_that_a_user_needs(install):
    project = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
    (extras,) = re.findall(r"'\.\[(.*)\]'", install)
    assert set(extras.split(",")) == project["optional-dependencies"].keys() - {"dev"}


def test_the_index_lists_every_page():
    pages = {page.name for page in REPO.glob("docs/*.md")} - {"index.md"}
    assert set(re.findall(r"\]\((.*?)\)", INDEX)) == pages


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("log\n/a/2027_01_01_00:00:00.fits: 20 rows,  65.5 K\n", True),
        ("/a/2027_01_01_00:00:00.fits: 19 rows, 65.4 K\n", False),
        ("/a/2027_01_01_00:00:00.fits: 20 rows, 70.0 K\n", False),
        ("/a/2027_01_01_00:00:00.fits: 20 rows, 65.4 K\nNote: more\n", False),
    ],
)
def test_only_what_varies_between_runs_is_forgiven(printed, expected):
    assert agrees("...\n.../2026_12_21_10:21:48.fits: 20 rows, 65.4 K\n", printed) == expected
