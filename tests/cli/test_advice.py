"""A command that a message recommends must exist, and must be possible when it is recommended."""

import ast
import re
import shlex

import click
import pytest

from ccbmgr.base.errors import CcbError
from ccbmgr.catalogue import KINDS
from ccbmgr.cli.main import cli
from ccbmgr.health.sensor_limits import DEFAULT_SENSORS
from ccbmgr.scan.parameters import field_named, parse_value
from tests.support.tools import REPO, run

COMMAND = re.compile(r"`ccbmgr ([^`]+)`")
PLACEHOLDER = re.compile(r"\.\.\.|^[A-Z_]+$")
NEED_NO_SCAN = {"on", "off", "prepare", "scan", "selftest"}
NEED_NEXT = {"set", "configure", "standby"}
SAYS_LATER = re.compile(r"(?i)after the scan|between scans|after `standby` or `off`")
# The packages whose strings can reach the operator as a message or a refusal.
SPEAKING_PACKAGES = ("archive", "daemon", "health", "quality", "scan", "ygor")


def strings_in(path, docstrings):
    """Every string literal. What an f-string fills in becomes `...`."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    skipped = {id(part) for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values}
    if not docstrings:
        skipped |= {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in (node for node in nodes if id(node) not in skipped):
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "..." for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def texts_in(packages, docstrings):
    """(where, text), from the catalogues as they are assembled and from the source."""
    yield from ((kind.id, kind.advice) for kind in KINDS)
    yield from ((name, limits.advice) for name, limits in DEFAULT_SENSORS.items())
    for package in packages:
        for path in (REPO / "ccbmgr" / package).rglob("*.py"):
            if "`ccbmgr" in path.read_text():
                yield from ((path.name, text) for text in strings_in(path, docstrings))


def usage_error(line):
    """Why click would not accept `ccbmgr LINE`, or None. A message may leave out the file."""
    name, *arguments = shlex.split(line)
    if name in ("--help", "--version"):
        return None
    if (command := cli.get_command(None, name)) is None:
        return f"no command {name}"
    try:
        values, extra, _ = command.make_parser(click.Context(command)).parse_args(arguments)
        assignments = values.get("assignments")
        for assignment in assignments if isinstance(assignments, tuple) else ():
            check_assignment(assignment)
    except (click.UsageError, CcbError) as error:
        return str(error)
    return f"too many arguments: {extra}" if extra else None


def check_assignment(assignment):
    name, _, value = assignment.partition("=")
    if not PLACEHOLDER.search(name):
        field = field_named(name)
        if not PLACEHOLDER.search(value):
            field.check(parse_value(name, value))


def refused_during_a_scan(line):
    name, *arguments = shlex.split(line)
    return name in NEED_NO_SCAN or (name in NEED_NEXT and "--next" not in arguments)


def impossible_during_a_scan(text):
    sentences = re.split(r"(?<=[^.]\.) ", text)
    now = (sentence for sentence in sentences if not SAYS_LATER.search(sentence))
    return [line for each in now for line in COMMAND.findall(each) if refused_during_a_scan(line)]


def test_every_quoted_command_parses():
    texts = texts_in([""], docstrings=True)
    quoted = {(where, line) for where, text in texts for line in COMMAND.findall(text)}
    assert len(quoted) > 20
    assert {each: error for each in quoted if (error := usage_error(each[1]))} == {}


def test_advice_puts_its_commands_in_backticks():
    assert [kind.id for kind in KINDS if re.search(r"(?<!`)ccbmgr [a-z]", kind.advice)] == []


def test_advice_leaves_nothing_in_a_command_to_be_filled_in():
    words = (
        word for kind in KINDS for line in COMMAND.findall(kind.advice) for word in line.split()
    )
    assert list(filter(PLACEHOLDER.search, words)) == []


def test_advice_is_possible_during_a_scan_or_says_to_wait():
    texts = texts_in(SPEAKING_PACKAGES, docstrings=False)
    assert [(where, text) for where, text in texts if impossible_during_a_scan(text)] == []


@pytest.mark.parametrize(
    "line", ["stats", "set --nxt tint=1", "set tnit=...", "set selftest=no", "status now"]
)
def test_a_wrong_command_would_be_noticed(line):
    assert usage_error(line)


def test_impossible_advice_would_be_noticed():
    text = "Run `ccbmgr set ports=...` now. After the scan, run `ccbmgr off`. Or `ccbmgr stop`."
    assert impossible_during_a_scan(text) == ["set ports=..."]


def test_the_commands_that_are_listed_here_are_those_that_a_scan_refuses(rig, tmp_path):
    (conf := tmp_path / "my.conf").write_text("tint = 0.01")
    rig.start(scanLength=600)
    changes = ["set tint=0.01", f"configure {conf}", "standby"]
    queued = [f"{change} --next" for change in changes]
    for line in [*NEED_NO_SCAN, *changes, *queued, "withdraw", "status", "get", "scans", "stop"]:
        result = run(*shlex.split(line), "--url", rig.url)
        assert result.exit_code == refused_during_a_scan(line), (line, result.output)
        assert ("--next" in result.stderr) or line not in changes
