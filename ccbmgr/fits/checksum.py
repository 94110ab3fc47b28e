"""The FITS checksum convention, in pieces that can be summed as a file grows."""

import os

import numpy as np

ALL_ONES = 2**32 - 1
_READ_BYTES = 2**22
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def add(*sums: int) -> int:
    """Ones' complement addition in 32 bits."""
    total = sum(sums)
    while total > ALL_ONES:
        total = (total & ALL_ONES) + (total >> 32)
    return total


def sum_bytes(data: bytes | memoryview, offset: int = 0) -> int:
    """What `data` adds to the sum of a unit in which it starts at byte `offset`."""
    whole = len(data) // 4
    total = int(np.frombuffer(data, ">u4", whole).sum(dtype=np.uint64))
    total += int.from_bytes(bytes(data[4 * whole :]).ljust(4, b"\0"))
    # Moving every byte along its word rotates the sum. `add` wraps the carry, so a shift does that.
    return add(total << 8 * (-offset % 4))


def sum_file(fd: int, start: int, length: int) -> int:
    total = 0
    for done in range(0, length, _READ_BYTES):
        total = add(total, sum_bytes(os.pread(fd, min(_READ_BYTES, length - done), start + done)))
    return total


def encode(hdu_sum: int) -> str:
    """The CHECKSUM value that makes an HDU sum to all ones, given its sum with sixteen '0's."""
    # The convention spreads each byte of the complement over four letters or digits that add up to
    # it. Where one would be punctuation, it borrows from its neighbour, which keeps the sum.
    columns = []
    for byte in (hdu_sum ^ ALL_ONES).to_bytes(4):
        quarter, rest = divmod(byte, 4)
        column = [ord("0") + quarter + extra for extra in (rest, 0, 0, 0)]
        for first in (0, 2):
            while not _PUNCTUATION.isdisjoint(column[first : first + 2]):
                column[first] += 1
                column[first + 1] -= 1
        columns.append(column)
    text = bytes(column[row] for row in range(4) for column in columns).decode()
    return text[-1] + text[:-1]  # the value starts one byte before a word boundary
