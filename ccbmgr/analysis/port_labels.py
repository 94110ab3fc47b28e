"""Labelling a backend's ports from the scan's IF file."""

from pathlib import Path
from typing import Any

from ccbmgr.archive import gbt
from ccbmgr.archive.file_kinds import device_of, project_of, scheduled_start
from ccbmgr.archive.if_file import SignalPath, read_paths
from ccbmgr.archive.project_folder import ProjectFolder
from ccbmgr.base.errors import FileError
from ccbmgr.fits.reading import FitsFile, open_fits


class Labels:
    """With no `if_path`, it looks in the project folder. `notes` has any doubts."""

    def __init__(self, backend: FitsFile, if_path: Path | None = None) -> None:
        self.if_path = if_path or _find(backend)
        self.notes: list[str] = []
        self._paths: dict[tuple[str, int], SignalPath] = {}
        if self.if_path is None:
            self.notes.append("No IF file was found to label the ports; name one with --if-file.")
            return
        try:
            self._read(backend.primary, self.if_path)
        except FileError as error:
            if if_path:
                raise
            self.notes.append(f"The ports are not labelled: {error}")

    def of(self, bank: str, port: int) -> SignalPath | None:
        return self._paths.get((bank, port))

    def describe(self, bank: str, port: int) -> dict[str, Any]:
        path = self.of(bank, port)
        names = ("label", "receiver", "feed", "polarization", "center_hz", "bandwidth_hz")
        return {"bank": bank, "port": port, **{name: getattr(path, name, None) for name in names}}

    def _read(self, primary: dict[str, Any], if_path: Path) -> None:
        with open_fits(if_path) as file:
            paths, theirs = read_paths(file), file.primary
        ours = (project_of(primary), primary.get("SCAN"))
        if (theirs.get("PROJID"), theirs.get("SCAN")) != ours:
            self.notes.append(
                f"The labels may be wrong: {if_path} describes scan {theirs.get('SCAN')} of "
                f"{theirs.get('PROJID')}, which is not this one."
            )
        backend = device_of(primary)
        names = {path.backend for path in paths}
        # A CCB file from elsewhere may say only CCB, where the IF file names the device.
        alike = [name for name in names if name.startswith(backend)]
        if backend == "CCB" and len(alike) == 1:
            backend = alike[0]
        self._paths = {(path.bank, path.port): path for path in paths if path.backend == backend}
        if not self._paths:
            self.notes.append(f"The ports are not labelled: {if_path} has no path to {backend}.")


def _find(backend: FitsFile) -> Path | None:
    start_s = scheduled_start(backend.primary)
    names = [backend.path.name, *([gbt.file_name(start_s)] if start_s is not None else [])]
    project = ProjectFolder.around(backend.path)
    return next(filter(None, (project.find(gbt.IF_FOLDER, name) for name in names)), None)
