import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ccbmgr.fits import checksum


def test_the_worked_example_of_the_checksum_convention():
    assert checksum.encode(868229149) == "hcHjjc9ghcEghc9g"


@given(st.lists(st.binary(max_size=9), max_size=6))
def test_a_sum_in_pieces_is_the_sum_of_the_whole(pieces):
    offsets = itertools.accumulate(map(len, pieces), initial=0)
    whole = b"".join(pieces)
    words = np.frombuffer(whole + bytes(-len(whole) % 4), ">u4").tolist()
    assert checksum.add(*map(checksum.sum_bytes, pieces, offsets)) == checksum.add(*words)
