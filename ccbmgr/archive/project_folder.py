"""Finding the files of a project, even after tar, gzip, Windows or macOS has renamed them."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from ccbmgr.archive.gbt import IF_FOLDER, SCAN_LOG_NAME
from ccbmgr.base.errors import cause_of
from ccbmgr.fits.reading import FITS_MARK, GZIP_MARK

# Only gzip can be read. The other kinds are listed so that they get an error and are not ignored.
_SUFFIX = re.compile(r"\.(fits?|fts)(\.(gz|bz2|xz|z|zst|zip|fz))?\Z", re.IGNORECASE)
# Where macOS and tar keep a file's attributes, under that file's own name.
_LITTER = re.compile(r"\._.*|__MACOSX|\.AppleDouble|PaxHeaders?(\.\w+)?", re.IGNORECASE | re.DOTALL)
_HOUSEKEEPING = (".ccbmgr", "lost+found")  # they hold no data, and may be unreadable
_DRAFT = re.compile(r"\..*\.fits\.part", re.IGNORECASE)
_BUNDLES = (".tar", ".tgz", ".zip", ".7z", ".bz2", ".xz", ".zst")
# YYYY_MM_DD_HH:MM:SS, with whatever a copy has put for the colons. A bank's letter may follow.
_TIME_STAMP = re.compile(
    r"(\d{4})_(\d\d)_(\d\d)_(\d\d)(?:%3a|[\W_])?(\d\d)(?:%3a|[\W_])?(\d\d)[a-h]?", re.IGNORECASE
)


def stem_of(path: Path) -> str:
    """The name without its .fits or .fits.gz."""
    return _SUFFIX.sub("", path.name) if _SUFFIX.search(path.name) else path.stem


def plain_name(name: str) -> str:
    """A name's letters and digits, which survive any copy.

    Windows allows no colon in a name, and each copying tool replaces it with something different.
    """
    return re.sub(r"%3a|[\W_]", "", _SUFFIX.sub("", name).lower())


def time_in_name(path: Path) -> int | None:
    """The Unix time that a name like 2026_01_05_03:00:00.fits gives. None for any other name."""
    if not (found := _TIME_STAMP.fullmatch(stem_of(path))):
        return None
    year, month, day, hour, minute, second = map(int, found.groups())
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        return None


def is_project_folder(folder: Path) -> bool:
    """Whether it has a ScanLog or an IF folder, whatever it is called itself."""
    marks = {plain_name(SCAN_LOG_NAME), plain_name(IF_FOLDER)}
    return any(plain_name(entry.name) in marks for entry in _entries_or_none(folder))


class ProjectFolder:
    """Looks up files by `plain_name`. A folder that cannot be read counts as empty."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._files: dict[str, dict[str, Path]] = {}

    @classmethod
    def around(cls, device_file: Path) -> "ProjectFolder":
        """The project of a device's file. A link may lead into a project, or out of one."""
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
    """The result of searching files and folders for FITS files."""

    files: dict[Path, bool] = field(default_factory=dict)  # and whether it came from a folder
    errors: dict[Path, str] = field(default_factory=dict)  # folders that gave nothing, and why
    ignored: list[str] = field(default_factory=list)  # notes on ignored files that may be data


def find_files(paths: Iterable[Path]) -> Found:
    """Each file that is named, and each FITS file under a folder that is named.

    Links are followed, but a file is listed only once, however many of `paths` lead to it.
    """
    found = Found()
    files_under: dict[Path, int] = {}
    for path in paths:
        if not os.path.isdir(path):
            found.files.setdefault(path, False)
        elif not _walk(path, found, files_under):
            found.errors.setdefault(path, f"{path}: there is no FITS file in it")
    found.files = _without_repeats(found.files)
    return found


def _walk(folder: Path, found: Found, files_under: dict[Path, int]) -> int:
    """Returns how many files are under `folder`. `files_under` has that for each folder visited."""
    if (real := folder.resolve()) in files_under:
        return files_under[real]
    files_under[real] = 0
    try:
        entries = _entries(folder)
    except OSError as error:
        found.errors[folder] = f"{folder}: {cause_of(error)}"
        return 0
    for path in entries:
        if os.path.isdir(path):
            count = _walk(path, found, files_under)
            files_under[real] += count
        elif _SUFFIX.search(path.name):
            found.files[path] = True
            files_under[real] += 1
        elif doubt := _doubt_about(path):
            found.ignored.append(f"{path} was ignored: {doubt}")
    return files_under[real]


def _without_repeats(files: dict[Path, bool]) -> dict[Path, bool]:
    """One path for each entry of a folder. A path that came from a folder is preferred."""
    chosen: dict[tuple[str, str], Path] = {}
    for path, from_folder in files.items():
        entry = os.path.realpath(path.parent), path.name
        if from_folder or entry not in chosen:
            chosen[entry] = path
    return {path: files[path] for path in chosen.values()}


def _doubt_about(path: Path) -> str | None:
    """Why a file that is not named as FITS may still hold data, if there is a reason."""
    if _DRAFT.fullmatch(path.name):
        return "it is an unfinished draft, left by a crash"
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
        return "it is compressed, but its name does not end in .fits.gz"
    return None


def _entries(folder: Path) -> list[Path]:
    entries = (
        path
        for path in folder.iterdir()
        if not (_LITTER.fullmatch(path.name) or path.name in _HOUSEKEEPING)
    )
    return sorted(entries, key=lambda path: (plain_name(path.name), len(path.name), path.name))


def _entries_or_none(folder: Path) -> list[Path]:
    try:
        return _entries(folder)
    except OSError:
        return []
