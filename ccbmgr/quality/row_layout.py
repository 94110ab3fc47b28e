"""What the checks need to know in order to read the rows of one scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.feeds import PortFeed, feeds_of
from ccbmgr.instrument.integrations import word_index
from ccbmgr.instrument.setup import CalStep, Diode, Setup


class Input(NamedTuple):
    """The facts about a port that both the cabling and a CCB file can supply."""

    number: int
    slave: int
    feed: PortFeed


@dataclass(frozen=True)
class RowLayout:
    setup: Setup
    inputs: tuple[Input, ...]
    cal_a: Diode

    @classmethod
    def of(cls, setup: Setup, ports: Sequence[Port], cal_a: Diode) -> Self:
        pairs = zip(ports, feeds_of(ports), strict=True)
        return cls(setup, tuple(Input(p.number, p.slave, feed) for p, feed in pairs), cal_a)

    @cached_property
    def ports(self) -> list[int]:
        return [port.number for port in self.inputs]

    @cached_property
    def slaves(self) -> NDArray[np.intp]:
        return np.array([port.slave for port in self.inputs])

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
