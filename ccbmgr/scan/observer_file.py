"""An observer's configuration, in the form of the GBT's config tool. It is parsed, never run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ccbmgr.base.errors import ConfigError, ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.base.text import plain_lines, printable, quoted, suggest
from ccbmgr.instrument.setup import Setup
from ccbmgr.scan.parameters import FIELDS, ObserverTerms, parse_value

_PREFIX = "ccb."
_GENERAL_KEYWORDS = ("swtype", "tint")  # ours even without the prefix
_NAMES = {name.lower(): name for name in FIELDS}
_OURS_ALONE = {*fields_of(Setup), *fields_of(ObserverTerms)}
# Observing scripts wrap the text in Configure("""...""") or in name = """...""".
_WRAPPER = re.compile(r"""(?im)^[ \t]*(\w+[ \t]*[(=][ \t]*)?("{3}|'{3})[ \t]*\)?""")
_TOKEN = re.compile(r"""'[^'\n]*'|"[^"\n]*"|#[^\n]*|[^'"#;\n()\[\]{}]+|.|\n""")
_ASSIGNMENT = re.compile(r"([A-Za-z_][A-Za-z0-9_.]*)\s*=(.*)", re.DOTALL)


@dataclass
class ObserverFile:
    origin: str
    values: dict[str, object] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)

    def error(self, line: int, cause: object) -> ConfigError:
        return ConfigError(f"{self.origin}, line {line}: {cause}")

    def locate(self, error: ParameterError) -> ConfigError:
        """An error about these values, placed on the last line that has a part in it."""
        lines = [self.lines[name] for name in error.names if name in self.lines]
        return self.error(max(lines or self.lines.values()), error)


def parse_observer(text: str, origin: str, device: str) -> ObserverFile:
    file = ObserverFile(printable(origin[:200]))
    assignments = list(_assignments(_WRAPPER.sub("", plain_lines(text)), file))
    # The backend comes first: another backend's file has other errors, which would mislead.
    for line, keyword, value in assignments:
        if keyword == "backend" and value.upper() not in ("CCB", device.upper()):
            raise file.error(line, f"this file is for the backend {quoted(value)}, not the CCB")
    if not assignments:
        raise ConfigError(f"{file.origin}: there is no keyword = value line in it")
    for line, keyword, value in assignments:
        if keyword.startswith(_PREFIX) or keyword in _GENERAL_KEYWORDS:
            _take(file, line, keyword, value)
        elif (name := _NAMES.get(keyword.removeprefix(f"{device.lower()}."))) in _OURS_ALONE:
            raise file.error(line, f"{keyword} is ambiguous; for the CCB, write {_PREFIX}{name}")
        elif keyword != "backend":
            file.passed_over.append(keyword)
    file.passed_over = list(dict.fromkeys(file.passed_over))
    return file


def _take(file: ObserverFile, line: int, keyword: str, text: str) -> None:
    name = _NAMES.get(keyword.removeprefix(_PREFIX))
    if name is None:
        hint = suggest(keyword, [_PREFIX + known for known in FIELDS])
        raise file.error(line, f"unknown keyword {quoted(keyword)}; {hint}")
    try:
        value = parse_value(name, text)
        if name != "ports":
            value = FIELDS[name].check(value)
    except ParameterError as error:
        raise file.error(line, error) from None
    if file.values.setdefault(name, value) != value:
        raise file.error(line, f"{name} has another value on line {file.lines[name]}")
    file.lines[name] = line


def _assignments(text: str, file: ObserverFile) -> Iterator[tuple[int, str, str]]:
    """Each line number, keyword in lower case, and value without its quotes."""
    for line, statement in _statements(text, file):
        found = _ASSIGNMENT.fullmatch(statement)
        if not found or not (value := found[2].strip()):
            raise file.error(line, f"{quoted(statement)} is not of the form keyword = value")
        if re.fullmatch(r"""'[^']*'|"[^"]*\"""", value):
            value = value[1:-1]
        elif "=" in re.sub(r"""'[^']*'|"[^"]*\"""", "", value):
            raise file.error(line, f"{quoted(statement)} holds more than one keyword = value")
        yield line, found[1].lower(), value


def _statements(text: str, file: ObserverFile) -> Iterator[tuple[int, str]]:
    """Statements without comments. One ends at a newline or a `;` that is not in brackets."""
    tokens: list[str] = []
    line = first_line = 1
    depth = 0
    # One at a time, since a search holds the GIL.
    for token in (found[0] for found in _TOKEN.finditer(text + "\n")):
        if token in ("'", '"'):
            raise file.error(line, f"a {token} is never closed")
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0:
            raise file.error(line, f"a {token} closes nothing")
        line += token == "\n"
        if token in ("\n", ";") and not depth:
            if statement := "".join(tokens).strip():
                yield first_line, statement
            tokens, first_line = [], line
        elif not token.startswith("#"):
            tokens.append(token)
    if depth:
        raise file.error(first_line, "a bracket is never closed")
