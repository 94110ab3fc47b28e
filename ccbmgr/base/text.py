"""Decodes text that comes from people or other programs, and shows it safely."""

import codecs
import difflib
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from ccbmgr.base.errors import ConfigError, cause_of

MAX_TYPED_FILE_BYTES = 4 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"


def read_typed_file(path: Path) -> str:
    """Read a hand-written file in any common encoding, with LF newlines, or raise ConfigError."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TYPED_FILE_BYTES + 1)
        if len(raw) > MAX_TYPED_FILE_BYTES:
            raise ValueError(f"it is larger than {MAX_TYPED_FILE_BYTES // 2**20} MiB")
        text = _decode(raw)
        if "\0" in text:
            raise ValueError("it is not a text file")
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read {path}: {cause_of(error)}") from None
    return plain_lines(text)


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # UTF-16 with no mark can be recognised because, for ASCII text, every other byte is zero.
    if raw.count(0) > len(raw) // 4:
        zeros_come_first = raw[0::2].count(0) > raw[1::2].count(0)
        return raw.decode("utf-16-be" if zeros_come_first else "utf-16-le")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def plain_lines(text: str) -> str:
    """`text` with LF newlines, and without byte-order marks or a DOS end-of-file mark."""
    text = text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)
    # A file that was converted twice has CR CR LF, which is still one newline. So is a lone CR.
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text)


def printable(text: str) -> str:
    """Escape control characters, so that `text` cannot control a terminal or fake a log line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(value: object, limit: int = 80) -> str:
    """Quote a user's value for an error message, shortened to `limit` characters."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """A hint for an unknown name: `did you mean tint?`, or else a list of the known names."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(name[:80].lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean {by_lower_case[nearest[0]]}?"
    return f"the choices are {', '.join(by_lower_case.values())}"


def name_ports(ports: Iterable[int]) -> str:
    """Name ports in a sentence, as in `port 9` or `ports 9, 10`."""
    numbers = [str(port) for port in ports]
    return f"port{'' if len(numbers) == 1 else 's'} {', '.join(numbers)}"


def command_line(*arguments: str | Path) -> str:
    """One of our commands, in backticks, as it can be pasted into a shell."""
    return f"`{shlex.join(['ccbmgr', *map(str, arguments)])}`"
