"""What the checks need to know in order to read the rows of one scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.feeds import PortFeed, feeds_of
from ccbmgr.instrument.integrations import word_index
from ccbmgr.instrument.setup import CalStep, Diode, Setup


@dataclass(frozen=True, eq=False)
class RowLayout:
    """Both the cabling and a CCB file can supply these. Each list has an entry for each port."""

    setup: Setup
    ports: list[int]
    slaves: NDArray[np.int64]
    feeds: list[PortFeed]
    cal_a: Diode

    @classmethod
    def of(cls, setup: Setup, ports: Sequence[Port], cal_a: Diode) -> Self:
        slaves = np.array([port.slave for port in ports])
        return cls(setup, [port.number for port in ports], slaves, feeds_of(ports), cal_a)

    @cached_property
    def index(self) -> NDArray[np.intp]:
        """Which of an integration's 64 words holds each phase of each port."""
        return word_index(self.ports, self.setup.phases)

    @cached_property
    def cal_steps(self) -> tuple[CalStep, ...]:
        return self.setup.cal_steps(self.cal_a)

    @cached_property
    def switched(self) -> bool:
        """Whether each port looks through both feeds. With one phase, it stays on one."""
        return len(self.setup.phases) > 1
