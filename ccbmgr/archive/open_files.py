"""The list of files that are open for writing, so that recovery need not search the archive."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError, cause_of
from ccbmgr.base.text import command_line

log = logging.getLogger(__name__)


class OpenFiles:
    """A folder with a small note for each open file, which holds that file's path.

    The note is written before the file is created, and removed after the file is sealed.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def creating(self, path: Path) -> Iterator[None]:
        """List a file that the block will create. If the block fails to, it is taken off again."""
        # Relative, so that the note still holds if the data folder is mounted somewhere else.
        target = os.fsencode(os.path.relpath(path, self._folder))
        note = self._folder / hashlib.sha256(target).hexdigest()[:16]
        try:
            disk.write_file(note, target, replace=True)
        except DiskError as error:  # the file's own volume may still have room
            command = command_line("recover", path)
            log.warning("If the manager is killed, run %s: %s", command, error)
        try:
            yield
        finally:
            if not os.path.lexists(path):
                self.forget(path)

    def forget(self, path: Path) -> None:
        with disk.writing(self._folder):
            for note, noted in self._notes():
                if noted == path:
                    note.unlink()

    def paths(self) -> list[Path]:
        return sorted(path for _, path in self._notes())

    def _notes(self) -> list[tuple[Path, Path]]:
        """Each note, with the path that it holds."""
        notes = []
        for note in self._folder.glob("[0-9a-f]*"):
            try:
                target = os.fsdecode(note.read_bytes())
                if not target or "\0" in target:
                    note.unlink()
                    raise OSError("it is damaged")
            except FileNotFoundError:  # another thread has just finished with that file
                continue
            except OSError as error:
                advice = "`ccbmgr recover` will finish any file that was left open"
                log.warning("Ignored the note %s: %s; %s", note, cause_of(error), advice)
                continue
            notes.append((note, Path(os.path.normpath(self._folder / target))))
        return notes
