"""Integrations in batches: the record that the link delivers, and arithmetic over many of them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_DAY
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, CalStep, Phase

WORDS_PER_PORT = 4
NWORDS = NPORTS_MAX * WORDS_PER_PORT
OVERFLOW = 2**32 - 1
INTRA_SCAN = 0  # the tag of integrations between scans

INTEGRATION = np.dtype(
    [
        ("time_ns", "i8"),  # Unix time of its start, by the server's clock
        ("tag", "u4"),
        ("number", "u4"),
        ("cal_a", "?"),
        ("cal_b", "?"),
        ("usable", "?"),
        ("slave_ok", "?", (NSLAVES,)),
        ("words", "u4", (NWORDS,)),
    ],
    align=True,
)
Batch = NDArray[np.void]  # of INTEGRATION records, in order of arrival


def joined(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    # As plain bytes, because numpy copies structured records a field at a time.
    opaque = np.dtype((np.void, INTEGRATION.itemsize))
    return np.concatenate([batch.view(opaque) for batch in batches]).view(INTEGRATION)


def regrouped(batches: Sequence[Batch], most: int) -> Iterator[Batch]:
    """The same integrations in batches of up to `most`: small ones joined, and large ones cut."""
    group: list[Batch] = []
    size = 0
    for batch in batches:
        for at in range(0, len(batch), most):
            part = batch[at : at + most]
            if size + len(part) > most:
                yield joined(group)
                group, size = [], 0
            group.append(part)
            size += len(part)
    if group:
        yield joined(group)


def word_index(ports: Sequence[int], phases: Sequence[Phase]) -> NDArray[np.intp]:
    """Which word fills each place of a (NPHASES, NPORTS) cell."""
    return np.array(
        [[WORDS_PER_PORT * (port - 1) + phase.word for port in ports] for phase in phases]
    )


def cells(batch: Batch, index: NDArray[np.intp]) -> NDArray[np.uint32]:
    """The 64-word bundles of a batch as (rows, NPHASES, NPORTS), for a `word_index`."""
    picked: NDArray[np.uint32] = batch["words"].take(index, axis=1)
    return picked


def dmjd(time_ns: NDArray[np.int64]) -> NDArray[np.float64]:
    """Fractional MJD. The day and its fraction are summed last, so it is rounded only once."""
    day, rest_ns = np.divmod(time_ns, NS_PER_DAY)
    return np.asarray((day + MJD_OF_UNIX_EPOCH) + rest_ns / NS_PER_DAY)


def unix_ns(dmjd: NDArray[np.float64]) -> NDArray[np.int64]:
    """The reverse of `dmjd`. What is no time at all becomes one that is a century off."""
    days = np.nan_to_num(dmjd - MJD_OF_UNIX_EPOCH, nan=-np.inf).clip(-50_000, 100_000)
    day, fraction = np.divmod(days, 1)
    rest_ns = np.rint(fraction * NS_PER_DAY).astype(np.int64)
    return np.asarray(day.astype(np.int64) * NS_PER_DAY + rest_ns)


def sig_minus_ref(levels: NDArray[Any], phases: Sequence[Phase]) -> NDArray[np.float64]:
    """Mean SIG less mean REF, from (..., NPHASES, NPORTS) to (..., NPORTS). NaN with one phase."""
    if len(phases) == 1:
        return np.full_like(levels[..., 0, :], np.nan, dtype=np.float64)
    weights = np.array([1.0 if phase.is_sig else -1.0 for phase in phases]) * 2 / len(phases)
    return np.asarray(weights @ levels)


def diodes_on(steps: Sequence[CalStep], numbers: NDArray[np.int64]) -> NDArray[np.uint8]:
    """The mask of diodes that a cal cycle has on during each numbered integration."""
    ends = np.cumsum([step.integrations for step in steps])
    masks = np.array([step.diodes for step in steps], dtype=np.uint8)
    return np.asarray(masks[np.searchsorted(ends, numbers % ends[-1], side="right")])


def pattern_words(numbers: NDArray[np.int64]) -> NDArray[np.uint32]:
    """All 64 words of the server's test pattern for each numbered integration."""
    place = numbers.astype(np.uint32)[:, None] * np.uint32(NWORDS) + np.arange(NWORDS, dtype="u4")
    # Unsigned arithmetic wraps at 2**32, which leaves the low 31 bits right.
    return np.asarray((place * np.uint32(2_654_435_761)) & np.uint32(2**31 - 1))
