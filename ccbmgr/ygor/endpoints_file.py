"""ZMQEndpoints.conf, the site's file that says where the directory is. It needs no protobuf."""

import configparser
import re
from pathlib import Path
from typing import NamedTuple

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import quoted, read_typed_file

SECTION = "YgorDirectory"
_TCP_URL = re.compile(r"tcp://(?:\[[0-9a-f:.]+\]|[a-z0-9][a-z0-9_.-]{0,252}):([0-9]{1,5})")


class Endpoints(NamedTuple):
    register: str
    request: str
    publisher: str

    def as_text(self) -> str:
        return f"[{SECTION}]\n" + "".join(f"{key} = {url}\n" for key, url in self._asdict().items())


def is_tcp_url(url: str) -> bool:
    """Whether `url` names one host and one port to connect to."""
    found = _TCP_URL.fullmatch(url.lower())
    return found is not None and 0 < int(found[1]) < 2**16


def read_endpoints(path: Path) -> Endpoints:
    # Not strict: of two values the observatory's clients take the last, and we must agree.
    parser = configparser.ConfigParser(
        strict=False, interpolation=None, allow_no_value=True, inline_comment_prefixes=("#", ";")
    )
    # An indented line would be read as part of the value above it.
    lines = [line.strip() for line in read_typed_file(path).split("\n")]
    try:
        parser.read_file(lines)
    except configparser.ParsingError as error:
        number = getattr(error, "lineno", None) or error.errors[0][0]
        raise ConfigError(
            f"{path}, line {number}: {quoted(lines[number - 1])} is neither a [section] "
            "nor a key = value under one"
        ) from None
    sections = [parser[name] for name in parser if name.strip().lower() == SECTION.lower()]
    if not sections:
        raise ConfigError(f"{path} has no section [{SECTION}]")
    given = {key: value or "" for section in sections for key, value in section.items()}
    urls = []
    for key in Endpoints._fields:
        if key not in given:
            raise ConfigError(f"{path}: [{SECTION}] lacks the key {key}")
        urls.append(given[key].strip("\"'").lower())
        if not is_tcp_url(urls[-1]):
            raise ConfigError(
                f"{path}: {key} in [{SECTION}] cannot be {quoted(given[key])}: "
                "it must be tcp://HOST:PORT"
            )
    return Endpoints(*urls)
