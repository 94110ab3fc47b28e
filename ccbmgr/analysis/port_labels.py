"""Says what signal each port of a backend carries, from the scan's IF file."""

import contextlib
from pathlib import Path
from typing import Any

from ccbmgr.archive import gbt
from ccbmgr.archive.file_kinds import device_of, part_of, project_of, scheduled_start
from ccbmgr.archive.if_file import SignalPath, read_paths
from ccbmgr.archive.project_folder import ProjectFolder, plain_name
from ccbmgr.base.errors import FileError
from ccbmgr.fits.reading import FitsFile, open_fits
from ccbmgr.instrument.setup import Diode


class PortLabels:
    """Reads `if_path`, or else looks for the scan's IF file in its project folder.

    A named file that cannot be read raises FileError. Any other problem goes into `notes`.
    """

    def __init__(self, backend: FitsFile, if_path: Path | None = None) -> None:
        self.if_path = if_path or _find_if_file(backend)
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

    @property
    def diodes(self) -> dict[int, Diode]:
        """The diode that shines into each port's own feed, for the ports where that is known."""
        return {path.port: path.diode for path in self._paths.values() if path.diode}

    def describe(self, bank: str, port: int) -> dict[str, Any]:
        """The port's label as `inspect --json` prints it."""
        path = self.of(bank, port)
        names = ("label", "receiver", "feed", "polarization", "center_hz", "bandwidth_hz")
        return {"bank": bank, "port": port, **{name: getattr(path, name, None) for name in names}}

    def _read(self, primary: dict[str, Any], if_path: Path) -> None:
        with open_fits(if_path) as file:
            paths = read_paths(file)
            project, scan = file.primary.get("PROJID"), file.primary.get("SCAN")
        if (project, scan) != (project_of(primary), primary.get("SCAN")):
            self.notes.append(
                f"The labels may be wrong: {if_path} describes scan {scan} of {project}, "
                "which is not this one."
            )
        backend = device_of(primary)
        # A CCB file from other software may say only CCB, where the IF file says CCB26_40.
        ccb_devices = {path.backend for path in paths if path.backend.startswith("CCB")}
        if backend == "CCB" and len(ccb_devices) == 1:
            (backend,) = ccb_devices
        self._paths = {(path.bank, path.port): path for path in paths if path.backend == backend}
        if not self._paths:
            self.notes.append(f"The ports are not labelled: {if_path} has no path to {backend}.")


def _find_if_file(backend: FitsFile) -> Path | None:
    """It has the same name as the backend's file, or is named for the scan's start."""
    names = [backend.path.name]
    if (start_s := scheduled_start(backend.primary)) is not None:
        names.append(gbt.file_name(start_s))
    project = ProjectFolder.around(backend.path)
    found = next(filter(None, (project.find(gbt.IF_FOLDER, name) for name in names)), None)
    if not found and part_of(backend.primary) > 1:
        return _if_file_of_first_part(project, backend.primary.get("SCAN"), names[-1])
    return found


def _if_file_of_first_part(project: ProjectFolder, scan: object, part_name: str) -> Path | None:
    """The observatory writes one IF file, as a scan starts: the latest before a further part."""
    for name, path in sorted(project.files(gbt.IF_FOLDER).items(), reverse=True):
        if name < plain_name(part_name):
            with contextlib.suppress(FileError), open_fits(path) as file:
                if file.primary.get("SCAN") == scan:
                    return path
    return None
