"""Finding the files of a project, even after tar, gzip, Windows or macOS has had them."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ccbmgr.archive.gbt import IF_FOLDER
from ccbmgr.base.errors import cause_of
from ccbmgr.fits.reading import FITS_MARK, GZIP_MARK

# Only gzip can be read. The other packings are here so that they get an error, and not silence.
_SUFFIX = re.compile(r"\.(fits?|fts)(\.(gz|bz2|xz|z|zst|zip|fz))?\Z", re.IGNORECASE)
# Where macOS and tar keep a file's attributes, under that file's own name.
_LITTER = re.compile(r"\._.*|__MACOSX|\.AppleDouble|PaxHeaders?(\.\w+)?", re.IGNORECASE | re.DOTALL)
_HOUSEKEEPING = (".ccbmgr", "lost+found")  # they hold no data, and may be closed to the reader
_DRAFT = re.compile(r"\..*\.fits\.part", re.IGNORECASE)
_BUNDLES = (".tar", ".tgz", ".zip", ".7z", ".bz2", ".xz", ".zst")


def stem_of(path: Path) -> str:
    """The name without its .fits or .fits.gz."""
    return _SUFFIX.sub("", path.name) if _SUFFIX.search(path.name) else path.stem


def plain_name(name: str) -> str:
    """What every copy keeps of a name. Windows has no colons, and each tool has its own answer."""
    return re.sub(r"%3a|[\W_]", "", _SUFFIX.sub("", name).lower())


class ProjectFolder:
    """Looks files up by their plain names. A folder that cannot be read has none."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._files: dict[str, dict[str, Path]] = {}

    @classmethod
    def around(cls, device_file: Path) -> "ProjectFolder":
        """A link may lead into a project, or out of one to another disk."""
        real = cls(device_file.resolve().parent.parent)
        named = cls(Path(os.path.abspath(device_file)).parent.parent)
        return named if not real.files(IF_FOLDER) and named.files(IF_FOLDER) else real

    def files(self, device: str) -> dict[str, Path]:
        """A device's files by their plain names, which sort by time."""
        if device not in self._files:
            files = self._files[device] = {}
            for folder in _entries_or_none(self.root):
                if plain_name(folder.name) == plain_name(device):
                    for path in _entries_or_none(folder):
                        if _SUFFIX.search(path.name):
                            files.setdefault(plain_name(path.name), path)
        return self._files[device]

    def find(self, device: str, name: str) -> Path | None:
        if os.path.exists(exact := self.root / device / name):
            return exact
        return self.files(device).get(plain_name(name))


@dataclass
class Found:
    files: dict[Path, bool] = field(default_factory=dict)  # and whether it came from a folder
    errors: dict[Path, str] = field(default_factory=dict)  # folders that gave nothing, and why
    passed_over: list[str] = field(default_factory=list)  # what may be data, and is not in `files`


def find_files(paths: Iterable[Path]) -> Found:
    """Each file that is named, and each FITS file under a folder that is named."""
    found = Found()
    for path in paths:
        if not os.path.isdir(path):
            found.files.setdefault(path, False)
        elif not _walk(path, found, set()):
            found.errors.setdefault(path, f"{path}: there is no FITS file in it")
    return found


def _walk(folder: Path, found: Found, seen: set[Path]) -> int:
    """Returns how many files it found. Links are followed, but to each folder only once."""
    if (real := folder.resolve()) in seen:
        return 0
    seen.add(real)
    try:
        entries = _entries(folder)
    except OSError as error:
        found.errors[folder] = f"{folder}: {cause_of(error)}"
        return 0
    count = 0
    for path in entries:
        if os.path.isdir(path):
            count += _walk(path, found, seen)
        elif _SUFFIX.search(path.name):
            found.files[path] = True
            count += 1
        elif doubt := _doubt_about(path):
            found.passed_over.append(f"{path} was passed over: {doubt}")
    return count


def _doubt_about(path: Path) -> str | None:
    if _DRAFT.fullmatch(path.name):
        return "it is the draft of a file that was never put in place"
    try:
        os.stat(path)
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(len(FITS_MARK))
    except OSError as error:
        return cause_of(error)
    if start == FITS_MARK:
        return "it holds FITS, but its name does not end in .fits"
    if start.startswith(GZIP_MARK) or path.suffix.lower() in _BUNDLES:
        return "it is packed, and is not named .fits.gz"
    return None


def _entries(folder: Path) -> list[Path]:
    entries = (
        path
        for path in folder.iterdir()
        if not (_LITTER.fullmatch(path.name) or path.name in _HOUSEKEEPING)
    )
    return sorted(entries, key=lambda path: (plain_name(path.name), path.name))


def _entries_or_none(folder: Path) -> list[Path]:
    try:
        return _entries(folder)
    except OSError:
        return []
