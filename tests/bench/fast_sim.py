"""`ccbmgr`, with a simulator that reuses its noise, so that the source is not the bottleneck.

With RESTLESS set, flags and overflows change at random in every batch.
"""

import os

import numpy as np

from ccbmgr.cli.main import main
from ccbmgr.instrument.integrations import OVERFLOW
from ccbmgr.sim.signal_model import Signal

RESTLESS = bool(os.environ.get("RESTLESS"))
_fresh_words = Signal.words
_random = np.random.default_rng(0)
_made = {}


def _reused_words(signal, batch, setup, faults):
    if len(batch) < 100:  # in real time, where a repeat would be taken for stuck data
        return _fresh_words(signal, batch, setup, faults)
    key = (setup, batch["cal_a"].tobytes(), batch["cal_b"].tobytes())
    if key not in _made:
        _made[key] = _fresh_words(signal, batch, setup, faults)
    if not RESTLESS:
        return _made[key]
    words, rows = _made[key].copy(), _random.integers(0, len(batch), (3, len(batch) // 10))
    words[rows[0], _random.integers(0, 64, len(rows[0]))] = OVERFLOW
    batch["slave_ok"][rows[1], _random.integers(0, 4, len(rows[1]))] = False
    batch["usable"][rows[2]] = False
    return words


if __name__ == "__main__":
    Signal.words = _reused_words
    main()
