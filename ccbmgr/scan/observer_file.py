"""Reads an observer's configuration file, as written for the GBT's config tool.

The file looks like Python, but it is only parsed and never run. It configures the whole telescope,
so most of its keywords are for other devices. `parse_observer` picks out those for the CCB.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ccbmgr.base.errors import ConfigError, ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.base.text import plain_lines, printable, quoted, suggest
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import Setup, Switches
from ccbmgr.scan.parameters import FIELDS, ObserverTerms, parse_value

_PREFIX = "ccb."
_GENERAL_KEYWORDS = ("swtype", "tint")  # these set our parameters even without the prefix
_PARAMETER_OF_KEYWORD = {name.lower(): name for name in FIELDS}
# No other device has these keywords, so one that lacks the prefix is probably a slip.
_CCB_ONLY_PARAMETERS = {*fields_of(Setup), *fields_of(ObserverTerms)}
# In total power, closing one switch makes each port look through the other feed.
_CLOSED_SWITCHES_OF_XFER: dict[str, Switches] = {"thru": "None", "cross": "A"}

# Observing scripts wrap the text in Configure("""...""") or in name = """...""".
_WRAPPER = re.compile(r"""(?im)^[ \t]*(\w+[ \t]*[(=][ \t]*)?("{3}|'{3})[ \t]*\)?""")
# A token is a string, a comment, a run of ordinary characters, or any one other character.
_TOKEN = re.compile(r"""'[^'\n]*'|"[^"\n]*"|#[^\n]*|[^'"#;\n()\[\]{}]+|.|\n""")
_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_ASSIGNMENT = re.compile(r"([A-Za-z_][A-Za-z0-9_.]*)\s*=(.*)", re.DOTALL)


class _Assignment(NamedTuple):
    line: int
    keyword: str  # in lower case
    value: str  # without its quotes


@dataclass
class ObserverFile:
    """What an observer's file asks of the CCB."""

    origin: str  # the file's name, for errors
    values: dict[str, object] = field(default_factory=dict)  # the parameters to set
    lines: dict[str, int] = field(default_factory=dict)  # the line that set each parameter
    passed_over: list[str] = field(default_factory=list)  # the keywords that set no parameter
    receiver: str | None = None

    def error(self, line: int, cause: object) -> ConfigError:
        return ConfigError(f"{self.origin}, line {line}: {cause}")

    def locate(self, error: ParameterError) -> ConfigError:
        """Turn an error about these values into one that names the last line involved in it."""
        lines = [self.lines[name] for name in error.names if name in self.lines]
        return self.error(max(lines or self.lines.values()), error)

    def warnings(self, cabled: Sequence[Port]) -> list[str]:
        """The reasons to suspect that this file was not meant for the CCB as it is cabled."""
        receivers = sorted({port.receiver for port in cabled})
        if self.receiver is None or self.receiver.upper() in map(str.upper, receivers):
            return []
        return [
            f"{self.origin} is for the receiver {quoted(self.receiver)}, but the CCB is cabled to "
            f"{' and '.join(receivers)}. Check that it is the right file."
        ]


def parse_observer(text: str, origin: str, device: str) -> ObserverFile:
    """Raises a ConfigError that names the line, if the text is wrong or ambiguous."""
    file = ObserverFile(printable(origin[:200]))
    assignments = list(_assignments(_WRAPPER.sub("", plain_lines(text)), file))
    if not assignments:
        raise ConfigError(f"{file.origin}: there is no keyword = value line in it")
    # First, because a file for another backend has other errors too, and those would mislead.
    _check_backend(file, assignments, device)

    for assignment in assignments:
        if assignment.keyword.startswith(_PREFIX) or assignment.keyword in _GENERAL_KEYWORDS:
            _set_parameter(file, assignment)
        else:
            _check_not_meant_for_ccb(file, assignment, device)
    used_xfer = _set_closed_switches(file, _only_assignment(file, assignments, "xfer"))
    if receiver := _only_assignment(file, assignments, "receiver"):
        file.receiver = receiver.value.strip()

    used = {"backend", *_GENERAL_KEYWORDS} | ({"xfer"} if used_xfer else set())
    keywords = dict.fromkeys(assignment.keyword for assignment in assignments)
    file.passed_over = [k for k in keywords if k not in used and not k.startswith(_PREFIX)]
    return file


def _check_backend(file: ObserverFile, assignments: list[_Assignment], device: str) -> None:
    for line, keyword, value in assignments:
        if keyword == "backend" and value.upper() not in ("CCB", device.upper()):
            raise file.error(line, f"this file is for the backend {quoted(value)}, not the CCB")


def _check_not_meant_for_ccb(file: ObserverFile, assignment: _Assignment, device: str) -> None:
    """Refuse `bswfreq` or `CCB26_40.bswfreq`, which would otherwise be silently ignored."""
    line, keyword, _ = assignment
    name = _PARAMETER_OF_KEYWORD.get(keyword.removeprefix(f"{device.lower()}."))
    if name in _CCB_ONLY_PARAMETERS:
        raise file.error(line, f"{keyword} is ambiguous; for the CCB, write {_PREFIX}{name}")


def _set_parameter(file: ObserverFile, assignment: _Assignment) -> None:
    line, keyword, text = assignment
    name = _PARAMETER_OF_KEYWORD.get(keyword.removeprefix(_PREFIX))
    if name is None:
        hint = suggest(keyword, [*(_PREFIX + known for known in FIELDS), "xfer"])
        raise file.error(line, f"unknown keyword {quoted(keyword)}; {hint}")
    try:
        value = parse_value(name, text)
        if name != "ports":  # the daemon checks those against the cabling
            value = FIELDS[name].check(value)
    except ParameterError as error:
        raise file.error(line, error) from None
    if file.values.setdefault(name, value) != value:
        raise file.error(line, f"{name} has another value on line {file.lines[name]}")
    file.lines[name] = line


def _set_closed_switches(file: ObserverFile, xfer: _Assignment | None) -> bool:
    """Set closed_switches from `swtype` and `xfer`, as the config tool does. True if xfer counted.

    A file that gives `swtype` always decides closed_switches too, so that a crossed path cannot be
    left over from the previous observer. The file can override that with `ccb.closed_switches`.
    """
    swtype, active_switches = file.values.get("swtype"), file.values.get("active_switches")
    is_total_power = swtype == "none" or active_switches == "None"
    if xfer and is_total_power:
        _follow_xfer(file, xfer)
        return True
    if xfer and not (swtype or active_switches) and _path_of(xfer) in _CLOSED_SWITCHES_OF_XFER:
        raise file.error(
            xfer.line,
            "xfer applies only to total power, and the file gives no swtype; "
            "for total power, add swtype = 'none'",
        )
    if swtype:
        file.values.setdefault("closed_switches", "None")
        file.lines.setdefault("closed_switches", file.lines["swtype"])
    return False


def _follow_xfer(file: ObserverFile, xfer: _Assignment) -> None:
    closed = _CLOSED_SWITCHES_OF_XFER.get(_path_of(xfer))
    if closed is None:
        raise file.error(
            xfer.line, f"xfer cannot be {quoted(xfer.value)}: total power needs thru or cross"
        )
    if file.values.setdefault("closed_switches", closed) != closed:
        raise file.error(
            xfer.line,
            f"xfer = {quoted(xfer.value)} sets closed_switches to {closed}, "
            f"but it has another value on line {file.lines['closed_switches']}",
        )
    file.lines["closed_switches"] = xfer.line


def _path_of(xfer: _Assignment) -> str:
    return xfer.value.strip().lower()


def _only_assignment(
    file: ObserverFile, assignments: list[_Assignment], keyword: str
) -> _Assignment | None:
    """The assignment to `keyword`, if any. It may be repeated, but only with the same value."""
    found = [assignment for assignment in assignments if assignment.keyword == keyword]
    for repeat in found[1:]:
        if repeat.value.lower() != found[0].value.lower():
            raise file.error(repeat.line, f"{keyword} has another value on line {found[0].line}")
    return found[0] if found else None


def _assignments(text: str, file: ObserverFile) -> Iterator[_Assignment]:
    for line, statement in _statements(text, file):
        found = _ASSIGNMENT.fullmatch(statement)
        if not found or not (value := found[2].strip()):
            raise file.error(line, f"{quoted(statement)} is not of the form keyword = value")
        if _STRING.fullmatch(value):
            value = value[1:-1]
        elif "=" in _STRING.sub("", value):
            raise file.error(line, f"{quoted(statement)} holds more than one keyword = value")
        yield _Assignment(line, found[1].lower(), value)


def _statements(text: str, file: ObserverFile) -> Iterator[tuple[int, str]]:
    """Each statement, without comments, and the line on which it starts.

    A statement ends at a newline or a `;` that is not inside brackets.
    """
    tokens: list[str] = []
    line = first_line = 1
    open_brackets = 0
    # Tokens are found one at a time, because one long search would hold the GIL and delay the rows.
    for token in (found[0] for found in _TOKEN.finditer(text + "\n")):
        if token in ("'", '"'):
            raise file.error(line, f"a {token} is never closed")
        if token in ("(", "[", "{"):
            open_brackets += 1
        elif token in (")", "]", "}"):
            if not open_brackets:
                raise file.error(line, f"a {token} closes nothing")
            open_brackets -= 1
        elif token == "\n":
            line += 1

        if token in ("\n", ";") and not open_brackets:
            if statement := "".join(tokens).strip():
                yield first_line, statement
            tokens, first_line = [], line
        elif not token.startswith("#"):
            tokens.append(token)
    if open_brackets:
        raise file.error(first_line, "a bracket is never closed")
