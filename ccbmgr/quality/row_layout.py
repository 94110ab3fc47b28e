"""How to read a run of integrations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import word_index
from ccbmgr.instrument.setup import CalStep, Diode, Setup


class Input(NamedTuple):
    """As much of a port as the checks need, which a file can tell too."""

    number: int
    slave: int
    diode: Diode | None  # of its own feed, if that is known


@dataclass(frozen=True)
class RowLayout:
    setup: Setup
    inputs: tuple[Input, ...]
    cal_a: Diode

    @classmethod
    def of(cls, setup: Setup, ports: tuple[Port, ...], cal_a: Diode) -> Self:
        inputs = (Input(p.number, p.slave, p.signal.diode if p.signal else None) for p in ports)
        return cls(setup, tuple(inputs), cal_a)

    @classmethod
    def of_file(
        cls,
        setup: Setup,
        ports: NDArray[np.int64],
        slaves: NDArray[np.int64],
        cal_a: Diode,
        diodes: Mapping[int, Diode],
    ) -> Self:
        pairs = zip(ports.tolist(), slaves.tolist(), strict=True)
        return cls(setup, tuple(Input(p, slave, diodes.get(p)) for p, slave in pairs), cal_a)

    @cached_property
    def ports(self) -> list[int]:
        return [port.number for port in self.inputs]

    @cached_property
    def slaves(self) -> NDArray[np.intp]:
        return np.array([port.slave for port in self.inputs])

    @cached_property
    def index(self) -> NDArray[np.intp]:
        return word_index(self.ports, self.setup.phases)

    @cached_property
    def cal_steps(self) -> tuple[CalStep, ...]:
        return self.setup.cal_steps(self.cal_a)
