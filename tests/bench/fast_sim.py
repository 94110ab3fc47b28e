"""`ccbmgr`, with a simulator that reuses its noise, so that the source is not the bottleneck."""

from ccbmgr.cli.main import main
from ccbmgr.sim.signal import Signal

_fresh_words = Signal.words
_made = {}


def _reused_words(signal, batch, setup, faults):
    key = (setup, batch["cal_a"].tobytes(), batch["cal_b"].tobytes())
    if key not in _made:
        _made[key] = _fresh_words(signal, batch, setup, faults)
    return _made[key]


if __name__ == "__main__":
    Signal.words = _reused_words
    main()
