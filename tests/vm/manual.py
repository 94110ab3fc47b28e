"""The code blocks of docs/install.md, which the virtual machine runs as they are written."""

import re

from tests.support.tools import REPO


def blocks(heading):
    """The code blocks between `heading` and the next heading."""
    page = (REPO / "docs" / "install.md").read_text()
    section = re.search(rf"(?ms)^#+ {heading}\n(.*?)(?=^##|\Z)", page)[1]
    return re.findall(r"(?ms)^```\w+\n(.*?)^```", section)
