"""The ways in which the observatory's undamaged files are known to depart from Note 4."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ccbmgr.archive import gbt
from ccbmgr.verify.model import Finding, Rule


def marked_if_known(finding: Finding, primary: Mapping[str, Any]) -> Finding:
    """Mark a known departure, and word it the same for every file so that it is listed once."""
    if gbt.is_ours(primary.get("GBTMCVER")):
        return finding
    if finding.rule is Rule.KEYWORD_ORDER and primary.get("INSTRUME") == "Turtle":
        return replace(finding, item="", text="the keywords are not in Note 4's order", known=True)
    no_obsid = (finding.rule, finding.item) == (Rule.KEYWORD_MISSING, "OBSID")
    return replace(finding, known=no_obsid or finding.rule is Rule.DEPARTURE)
