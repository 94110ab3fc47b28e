"""The history's files: one of JSON lines for each UTC day, and `heartbeat.json`.

An entry is appended to the file of the day on which it ended. So whatever reaches into a period
is in the file of that period's first day or a later one, and last night's report reads two files.

Only the daemon that holds the device's lock writes here. It uses plain writes and renames, and
keeps no file open, so the folder can be on NFS. Every method blocks on the disk.
"""

import contextlib
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, date
from pathlib import Path

import msgspec

from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError, cause_of
from ccbmgr.history.entries import Entry, Heartbeat

MAX_LINE_BYTES = 2**20  # far more than any entry needs; it bounds what a damaged file can cost
# A thread that reads without a break can keep Python's interpreter lock from the daemon's event
# loop for a long time: each read frees the lock, but too briefly for the loop to take it.
_LINES_PER_PAUSE, _PAUSE_S = 200, 50e-6
_LINE_OPENING = b'{"kind":"'
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
_decode_entry = msgspec.json.Decoder(Entry).decode

# For each file that could not be read in full, a sentence that says so.
Damage = dict[Path, str]


def history_folder(data_dir: Path, device: str) -> Path:
    return data_dir / ".ccbmgr" / device / "history"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._heartbeat_path = folder / "heartbeat.json"

    def append(self, entries: Iterable[Entry]) -> tuple[list[Entry], str]:
        """Returns the entries that could not be written, and why. One bad file stops no other.

        It is safe to append those again, since a report ignores duplicates.
        """
        by_file: dict[Path, list[Entry]] = defaultdict(list)
        for entry in entries:
            by_file[self._path_of(entry)].append(entry)
        failed: list[Entry] = []
        problem = ""
        for path, its_entries in by_file.items():
            try:
                _append_lines(path, msgspec.json.Encoder().encode_lines(its_entries))
            except OSError as error:
                failed += its_entries
                problem = f"cannot write {path}: {cause_of(error)}"
        return failed, problem

    def read_from(self, first_day: date, damage: Damage) -> Iterator[Entry]:
        """Every entry that ended on or after `first_day`. What is unreadable goes in `damage`."""
        for day, path in self._day_files():
            if day >= first_day:
                yield from _read_file(path, damage)

    def check_from(self, first_day: date, damage: Damage) -> None:
        for _ in self.read_from(first_day, damage):
            pass

    def write_heartbeat(self, heartbeat: Heartbeat) -> None:
        disk.write_file(self._heartbeat_path, msgspec.json.encode(heartbeat) + b"\n", replace=True)

    def read_heartbeat(self, damage: Damage) -> Heartbeat | None:
        path = self._heartbeat_path
        try:
            return msgspec.json.decode(path.read_bytes(), type=Heartbeat)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, *_UNREADABLE) as error:
            damage[path] = f"{path} cannot be read, so a down time is unknown ({cause_of(error)})"
            return None

    def prune(self, today: date, keep_days: int) -> None:
        """Delete the days that are more than `keep_days` old.

        The newest `keep_days` files stay whatever the date. Otherwise a clock that jumped years
        ahead for a moment would wipe the history.
        """
        for day, path in self._day_files()[:-keep_days]:
            if (today - day).days > keep_days:
                with disk.writing(path):
                    path.unlink(missing_ok=True)

    def _path_of(self, entry: Entry) -> Path:
        return self.folder / f"{entry.until.astimezone(UTC).date()}.jsonl"

    def _day_files(self) -> list[tuple[date, Path]]:
        """Oldest first. Other files in the folder are left alone."""
        try:
            names = os.listdir(self.folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise DiskError(f"cannot read {self.folder}: {cause_of(error)}") from None
        files = []
        for name in names:
            if name.endswith(".jsonl"):
                with contextlib.suppress(ValueError):
                    day = date.fromisoformat(name.removesuffix(".jsonl"))
                    files.append((day, self.folder / name))
        return sorted(files)


def _append_lines(path: Path, lines: bytes) -> None:
    disk.make_folder(path.parent)
    fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        size = os.fstat(fd).st_size
        last_line = _unfinished_line(fd, size)
        if last_line and _is_torn(last_line):
            size -= len(last_line)
            os.ftruncate(fd, size)
        elif last_line:
            lines = b"\n" + lines
        disk.write_at(fd, lines, size)
        os.fsync(fd)
    finally:
        os.close(fd)
    if size == 0:
        disk.sync_folder(path.parent)


def _unfinished_line(fd: int, size: int) -> bytes:
    """Whatever follows the file's last newline."""
    if size == 0 or os.pread(fd, 1, size - 1) == b"\n":
        return b""
    length = min(size, MAX_LINE_BYTES)
    return os.pread(fd, length, size - length).rpartition(b"\n")[2]


def _is_torn(line: bytes) -> bool:
    """Whether this is the start of an entry whose writing was cut short, or is still going on.

    That is no damage: a kill, a full disk or a power cut (which can leave zeros) all do it.
    """
    if line.endswith(b"\n") or len(line) >= MAX_LINE_BYTES:
        return False
    try:
        msgspec.json.decode(line)
    except _UNREADABLE:
        return _LINE_OPENING.startswith(line.rstrip(b"\0")[: len(_LINE_OPENING)])
    return False


def _read_file(path: Path, damage: Damage) -> Iterator[Entry]:
    bad_lines, first_problem = 0, ""
    try:
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), 1):
                if number % _LINES_PER_PAUSE == 0:
                    time.sleep(_PAUSE_S)
                try:
                    yield _decode_entry(line)
                except _UNREADABLE as error:
                    if line.strip() and not _is_torn(line):
                        bad_lines += 1
                        first_problem = first_problem or f"line {number}: {str(error)[:100]}"
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        damage[path] = f"{path} cannot be read ({cause_of(error)})"
    if bad_lines:
        lines = "1 line" if bad_lines == 1 else f"{bad_lines} lines"
        damage[path] = f"{lines} of {path} cannot be read ({first_problem})"
