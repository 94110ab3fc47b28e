"""Turns the coordinator's labels for a scan into the nearest legal parameters."""

import re
import unicodedata
from collections.abc import Mapping

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted
from ccbmgr.scan.parameters import (
    CARD_TEXT_LENGTH,
    FIELDS,
    MAX_SCAN_NUMBER,
    Parameters,
    updated,
)

_PROJECT_LENGTH = 32


def safe_labels(labels: Mapping[str, object]) -> tuple[dict[str, object], list[str]]:
    """The legal values, and a sentence on each that had to change. Absent ones get defaults."""
    safe, corrections = {}, []
    for name, value in labels.items():
        try:
            safe[name] = getattr(updated(Parameters(), {name: value}), name)
        except ParameterError:
            safe[name] = FIELDS[name].default if value is None else _nearest(name, str(value))
            given = "absent or unreadable" if value is None else quoted(value)
            if name != "scanId" or value is not None:  # an absent scanId is normal
                corrections.append(f"{name} is {given}, so the file has {quoted(safe[name])}")
    return safe, corrections


def _nearest(name: str, text: str) -> object:
    if name == "scanNumber":
        return _nearest_number(text)
    letters = unicodedata.normalize("NFKD", text.strip()[: 2 * CARD_TEXT_LENGTH])
    text = "".join(char for char in letters if not unicodedata.combining(char))
    if name == "projectId":
        folder = re.sub(r"^[.-]|[^A-Za-z0-9_.-]", "_", text)[:_PROJECT_LENGTH]
        return folder or FIELDS[name].default
    text = re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", text).replace("−", "-"))
    while len(text) + text.count("'") > CARD_TEXT_LENGTH:
        text = text[:-1]
    return text


def _nearest_number(text: str) -> int:
    try:
        return min(max(1, round(float(text))), MAX_SCAN_NUMBER)
    except (ValueError, OverflowError):
        return 1
