"""The record that holds one integration, and arithmetic on batches of them.

Integrations always travel in numpy batches, so that no Python code has to run for each one.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_DAY
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, CalStep, Phase

WORDS_PER_PORT = 4  # one 32-bit sum for each state of the two phase switches
NWORDS = NPORTS_MAX * WORDS_PER_PORT
OVERFLOW = 2**32 - 1  # the value of a word whose sum overflowed
INTRA_SCAN = 0  # the tag of integrations between scans

INTEGRATION = np.dtype(
    [
        ("time_ns", "i8"),  # Unix time of its start, by the server's clock
        ("tag", "u4"),  # which scan it belongs to
        ("number", "u4"),  # counted from 0 in each scan
        ("cal_a", "?"),
        ("cal_b", "?"),
        ("usable", "?"),  # false while a cal diode is settling
        ("slave_ok", "?", (NSLAVES,)),
        ("words", "u4", (NWORDS,)),
    ],
    align=True,
)
Batch = NDArray[np.void]  # of INTEGRATION records, in order of arrival


def joined(batches: Sequence[Batch]) -> Batch:
    """Concatenate one or more batches. A single batch is returned without being copied."""
    if len(batches) == 1:
        return batches[0]
    # Copy them as plain bytes, because numpy copies structured records slowly, field by field.
    raw = [np.frombuffer(np.ascontiguousarray(batch), np.uint8) for batch in batches]
    return np.frombuffer(np.concatenate(raw), INTEGRATION)


def regrouped(batches: Sequence[Batch], most: int) -> Iterator[Batch]:
    """Join small batches and split large ones, to give batches of up to `most` integrations."""
    group: list[Batch] = []
    size = 0
    for batch in batches:
        for start in range(0, len(batch), most):
            part = batch[start : start + most]
            if size + len(part) > most:
                yield joined(group)
                group, size = [], 0
            group.append(part)
            size += len(part)
    if group:
        yield joined(group)


def word_index(ports: Sequence[int], phases: Sequence[Phase]) -> NDArray[np.intp]:
    """For each phase and port, the position of its sum among the 64 words of an integration."""
    return np.array(
        [[WORDS_PER_PORT * (port - 1) + phase.word for port in ports] for phase in phases]
    )


def cells(batch: Batch, index: NDArray[np.intp]) -> NDArray[np.uint32]:
    """Pick out the words that a `word_index` names, as an array of (rows, NPHASES, NPORTS)."""
    picked: NDArray[np.uint32] = batch["words"].take(index, axis=1)
    return picked


def dmjd(time_ns: NDArray[np.int64]) -> NDArray[np.float64]:
    """Convert to fractional MJD. The day and its fraction are added last, to round only once."""
    day, rest_ns = np.divmod(time_ns, NS_PER_DAY)
    return np.asarray((day + MJD_OF_UNIX_EPOCH) + rest_ns / NS_PER_DAY)


def unix_ns(dmjd: NDArray[np.float64]) -> NDArray[np.int64]:
    """The inverse of `dmjd`. A NaN or an absurd value becomes a time over a century away."""
    days = np.nan_to_num(dmjd - MJD_OF_UNIX_EPOCH, nan=-np.inf).clip(-50_000, 100_000)
    day, fraction = np.divmod(days, 1)
    rest_ns = np.rint(fraction * NS_PER_DAY).astype(np.int64)
    return np.asarray(day.astype(np.int64) * NS_PER_DAY + rest_ns)


def sig_minus_ref(levels: NDArray[Any], phases: Sequence[Phase]) -> NDArray[np.float64]:
    """The mean of the SIG phases minus the mean of the REF phases, or NaN if there is one phase.

    `levels` has the shape (..., NPHASES, NPORTS), and the result has (..., NPORTS).
    """
    if len(phases) == 1:
        return np.full_like(levels[..., 0, :], np.nan, dtype=np.float64)
    weights = np.array([1.0 if phase.is_sig else -1.0 for phase in phases]) * 2 / len(phases)
    return np.asarray(weights @ levels)


def diodes_on(steps: Sequence[CalStep], numbers: NDArray[np.int64]) -> NDArray[np.uint8]:
    """For each integration number, the mask of the diodes that the cal cycle turns on."""
    step_ends = np.cumsum([step.integrations for step in steps])
    masks = np.array([step.diodes for step in steps], dtype=np.uint8)
    place_in_cycle = numbers % step_ends[-1]
    return np.asarray(masks[np.searchsorted(step_ends, place_in_cycle, side="right")])


def pattern_words(numbers: NDArray[np.int64]) -> NDArray[np.uint32]:
    """For each integration number, the 64 words of the server's test pattern."""
    place = numbers.astype(np.uint32)[:, None] * np.uint32(NWORDS) + np.arange(NWORDS, dtype="u4")
    # Unsigned arithmetic wraps at 2**32, which does not affect the low 31 bits.
    return np.asarray((place * np.uint32(2_654_435_761)) & np.uint32(2**31 - 1))
