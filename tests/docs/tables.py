"""The parts of the docs that are drawn from the code. `make docs` rewrites them.

Each stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import collections
import inspect
import json
import re

import msgspec

from ccbmgr import catalogue
from ccbmgr.base.fields import fields_of
from ccbmgr.control.protocol import Methods
from ccbmgr.daemon.calls import Calls
from ccbmgr.daemon.config import Config
from ccbmgr.health.sensor_limits import SensorLimits
from ccbmgr.scan.parameters import FIELDS, Parameters, values_of
from ccbmgr.scan.states import TRANSITIONS
from tests.support.tools import REPO

PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md"))]


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def states():
    triggers = collections.defaultdict(list)
    for (state, trigger), target in TRANSITIONS.items():
        triggers[state, target].append(trigger)
    arrows = [f"    {a} --> {b}: {', '.join(names)}" for (a, b), names in triggers.items()]
    return "\n".join(["```mermaid", "stateDiagram-v2", "    [*] --> Off", *arrows, "```"])


def calls():
    methods = {name: getattr(Calls, name) for name in vars(Calls) if not name.startswith("_")}
    rows = []
    for name, method in ({"list_methods": Methods.list_methods} | methods).items():
        _, *parameters = inspect.signature(method).parameters.values()
        bare = ", ".join(str(p.replace(annotation=p.empty)) for p in parameters)
        rows.append([f"`{name}({bare})`", inspect.getdoc(method)])
    return table(["Call", "What it does"], rows)


def as_range(legal):
    """A cell needs only "1 to 9" of "a whole number from 1 up to 9"."""
    return re.sub(r"^a (?:whole )?number from (\S+) up to", r"\1 to", legal)


def parameters():
    defaults = values_of(Parameters(), []) | {"ports": "all"}
    rows = [
        [
            f"`{name}`",
            json.dumps(defaults[name]).strip('"'),
            field.description,
            as_range(field.legal),
        ]
        for name, field in FIELDS.items()
    ]
    return table(["Name", "Default", "Meaning", "Legal"], rows)


def keys_of(struct, prefix=""):
    for name, field in fields_of(struct).items():
        if isinstance(field.kind, msgspec.inspect.StructType):
            yield from keys_of(field.kind.cls, f"{name}.")
        elif name == "sensors":
            yield from keys_of(SensorLimits, "sensors.NAME.")
        else:
            default = "" if field.default in (None, "", ()) else f"`{json.dumps(field.default)}`"
            values = getattr(field.kind, "values", ())  # of a Literal
            choices = f" Either {' or '.join(f'`{value}`' for value in values)}." if values else ""
            yield [f"`{prefix}{name}`", default, field.description + choices]


def configuration():
    return table(["Key", "Default", "Meaning"], keys_of(Config))


def messages():
    rows = [
        [
            f"`{kind.id}`",
            ", ".join(severity.label for severity in (kind.severity, kind.at_worst) if severity),
            kind.effect if kind.id in catalogue.TROUBLES else "",
            kind.meaning,
        ]
        for kind in catalogue.KINDS
    ]
    return table(["Id", "Level", "Effect", "Meaning"], rows)


DRAWN = {f.__name__: f for f in (states, calls, parameters, configuration, messages)}


def redrawn(text):
    def draw(found):
        return f"<!-- {found[1]} -->\n{DRAWN[found[1]]()}\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", draw, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(redrawn(page.read_text()))
