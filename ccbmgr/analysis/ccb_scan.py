"""A CCB file with what the files around it add. Each part is worked out when it is first used."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from ccbmgr.analysis.calibration import Calibration
from ccbmgr.analysis.ccb_statistics import CcbStatistics
from ccbmgr.analysis.port_labels import Labels
from ccbmgr.analysis.robust_statistics import Flags
from ccbmgr.analysis.troubles import troubles_of
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.base.text import name_ports
from ccbmgr.base.times import TICKS_PER_S
from ccbmgr.fits.reading import FitsFile
from ccbmgr.health.data_catalogue import DATA_OVERFLOW, DATA_SLAVE
from ccbmgr.instrument.troubles import Trouble


class CcbScan:
    """Its lists have an entry for each port. A figure that cannot be had is NaN."""

    def __init__(self, file: FitsFile, if_path: Path | None, cal_path: Path | None) -> None:
        self.reader = CcbReader(file)
        self.labels = Labels(file, if_path)
        self.ports: list[int] = self.reader.ports.tolist()
        self.paths = [self.labels.of("A", port) for port in self.ports]
        self._cal_path = cal_path

    def chunks(self) -> Iterator[tuple[ScanData, Flags]]:
        """All rows, a few megabytes at a time, each chunk with its (rows, NPORTS) clean mask."""
        return ((rows, rows.good) for rows in self.reader.chunks())

    @cached_property
    def statistics(self) -> CcbStatistics:
        return CcbStatistics(self.reader)

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.reader, self.statistics, self.paths, self._cal_path)

    @cached_property
    def troubles(self) -> dict[str, Trouble]:
        return troubles_of(self.reader, {p.port: p.diode for p in self.paths if p and p.diode})

    @cached_property
    def radiometer(self) -> list[float]:
        """The rms in one integration that the radiometer equation gives, in counts a sample."""
        setup = self.reader.setup
        # SIG and REF are each the mean of two phases if there are four, and of one if two.
        factor = math.sqrt(2) if len(self.reader.phases) == 2 else 1
        return [
            factor * port.level / math.sqrt(path.bandwidth_hz * setup.samples / TICKS_PER_S)
            if path and 0 < path.bandwidth_hz < math.inf and port.level > 0 and not setup.selftest
            else math.nan
            for port, path in zip(self.statistics.ports, self.paths, strict=True)
        ]

    @property
    def notes(self) -> list[str]:
        """What the figures lack, and why not to trust them."""
        left_out = (DATA_OVERFLOW.id, DATA_SLAVE.id)  # the statistics have none of those rows
        ports = {p for name, t in self.troubles.items() if name not in left_out for p in t.ports}
        doubt = f"The figures of {name_ports(sorted(ports))} take in rows that had trouble."
        notes = self.labels.notes + self.calibration.notes + ([doubt] if ports else [])
        curved = self.reader.ports[self.statistics.noise_doubts].tolist()
        if curved and not self.reader.setup.selftest:
            notes.append(
                f"The noise of {name_ports(curved)} takes in a source or a line that changes "
                "within a few integrations. Blank sky or a shorter tint gives the true figure."
            )
        samples = self.reader.setup.samples
        if (stated := self.reader.file.primary.get("INTEGRAT", samples)) != samples:
            notes.append(
                f"INTEGRAT is {stated}, but the figures take the {samples} samples that the other "
                "keywords give. All but Tsys depend on that."
            )
        return notes

    def noise_ratio(self, column: int) -> float:
        return self.statistics.ports[column].noise / self.radiometer[column]

    def figures(self, column: int) -> dict[str, Any]:
        port, counts_per_k = self.statistics.ports[column], self.calibration.counts_per_k[column]
        return {
            **asdict(port),
            "noise_ratio": self.noise_ratio(column),
            "counts_per_k": counts_per_k,
            "tsys_k": port.level_off_source / counts_per_k,
        }
