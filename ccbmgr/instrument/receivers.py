"""Reads the `receivers.toml` files, which say what each receiver output carries."""

import os
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ccbmgr.base.shipped_files import SHIPPED
from ccbmgr.base.toml import TomlFile
from ccbmgr.instrument.setup import Diode

FILE_NAME = "receivers.toml"

Name = Annotated[
    str, Meta(pattern=r"^[!-~]{0,8}\Z", extra={"legal": "up to 8 ASCII characters, no spaces"})
]
Feed = Annotated[int, Meta(ge=0, le=999)]
Gigahertz = Annotated[float, Meta(gt=0, le=1000)]


class Output(Struct, frozen=True):
    """The signal on one output of a receiver."""

    feed: Feed
    receptor: Name
    polarization: Literal["R", "L", "X", "Y"]
    center_ghz: Gigahertz
    bandwidth_ghz: Gigahertz
    filter: Name = ""
    tone: Name = ""  # the coupler at which a test tone could enter

    @property
    def diode(self) -> Diode:
        """The cal diode in this output's own feed."""
        return "XL" if self.polarization in "XL" else "YR"


class Receiver(Struct, frozen=True):
    """One top-level table of `receivers.toml`."""

    band_ghz: Annotated[
        tuple[Gigahertz, Gigahertz] | None, Meta(extra={"legal": "the two edges of the band"})
    ] = None
    sig_ref_feeds: Annotated[tuple[Feed, Feed], Meta(extra={"legal": "two feed numbers"})] = (0, 0)
    outputs: dict[str, Output] = {}

    def output(self, name: str) -> Output | None:
        """Look up an output by its name, in any letter case."""
        matches = (output for key, output in self.outputs.items() if key.upper() == name.upper())
        return next(matches, None)


def load_receivers(folder: Path) -> dict[str, Receiver]:
    """The shipped receivers and those in `folder`, which replace shipped ones of the same name."""
    receivers: dict[str, Receiver] = {}
    for path in (SHIPPED / "cabling" / FILE_NAME, folder / FILE_NAME):
        if os.path.lexists(path):
            file = TomlFile(path)
            for name, table in file.table.items():
                receivers[name] = file.build(Receiver, table, (name,))
    return receivers
