"""Measures `fit_nod` on random nods: its bias, its errors, and whether it notices a spoiled one.

Run it with `python -m tests.bench.nods [SEED [GOOD_NODS [NODS_PER_FAULT]]]`. The nods come from the
receiver's formulas, not from the simulator. The limits of the fit were tuned on TUNING_SEED, and
the manual reports REPORTING_SEED.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import ccbmgr
from tests.bench.campaign_sky import log_uniform, pick
from tests.support.known_scans import (
    BANDWIDTH_HZ,
    COUNTS_PER_K,
    FEED,
    GIGAHERTZ,
    TSYS_K,
    real_nod,
    sky_scan,
)

TUNING_SEED, REPORTING_SEED = 1, 52_903
GOOD_NODS, NODS_PER_FAULT = 200, 300
FAULT_SIZES_K = (0.001, 1)  # from a quarter of the noise of one bin
FEED_1_MINUS_2 = np.where(FEED == 1, 1, -1)
# 40 s on source is 8,000 rows, of which 20 in 26 have no diode on. SIG − REF has the noise of one
# phase, which sums 10,000 samples of 100 ns in each row.
RADIOMETER_K = TSYS_K / np.sqrt(BANDWIDTH_HZ * 10_000 * 1e-7 * 8000 * 20 / 26)


def cloud(random, seconds):
    """Turbulence with a power-law spectrum, or one passing cloud. It is brighter at high bands."""
    if random.random() < 0.5:
        count = 4 * len(seconds)  # so that it holds waves that are longer than the scan
        power = np.arange(1, count // 2 + 2) ** -random.uniform(1, 11 / 3)
        shape = np.fft.irfft(np.fft.rfft(random.normal(size=count)) * power**0.5)[: len(seconds)]
        shape = (shape - shape.mean()) / shape.std()
    else:
        shape = 0.5 ** ((2 * (seconds - random.uniform(0, 70)) / log_uniform(random, 2, 40)) ** 2)
    return np.outer(shape, FEED_1_MINUS_2 * (GIGAHERTZ / 33) ** 2)


def interference(random, seconds):
    """Up to five bursts, from 10 ms to 15 s long, in one band of one feed."""
    starts_s = random.uniform(0, 70, random.integers(1, 6))
    bursts = sum((at < seconds) & (seconds < at + log_uniform(random, 0.01, 15)) for at in starts_s)
    return np.outer(bursts, FEED_1_MINUS_2 * np.equal(GIGAHERTZ, random.choice(GIGAHERTZ)))


def jump(random, seconds):
    """A lasting step: on one port, on one feed's ports, on all alike, or on the sky."""
    one_port = np.arange(8) == random.integers(8)
    ports = pick(random, [one_port, FEED == 1, np.ones(8), FEED_1_MINUS_2])
    return np.outer(seconds > random.uniform(0, 70), ports)


FAULTS = (cloud, interference, jump)


def fit_random_nod(seed, fault=None, source_k=None):
    """The fit, and how far it is from the truth on each port."""
    random = np.random.default_rng(seed)
    source_k = random.uniform(0, 0.015) if source_k is None else source_k

    def offset_k(seconds):
        drift = np.outer(seconds / 60, random.normal(0, 0.2, 8) / COUNTS_PER_K)  # twice the usual
        size_k = log_uniform(random, *FAULT_SIZES_K) * pick(random, [1, -1])
        return drift + size_k * fault(random, seconds) if fault else drift

    with tempfile.TemporaryDirectory(prefix="ccbmgr-nod-") as folder:
        source, noise_seed = real_nod(source_k), random.integers(2**32)
        nod = ccbmgr.fit_nod(
            sky_scan(Path(folder), source=source, offset_k=offset_k, seed=noise_seed)
        )
    return nod, nod.kelvin - source_k


def good_nods(seed, count):
    """Rows of (measure, figure, lowest and highest allowed)."""
    nods, misses_k = zip(*(fit_random_nod([seed, 0, n]) for n in range(count)), strict=True)
    errors_k = np.array([nod.error_k for nod in nods])
    _, bright_miss_k = fit_random_nod([seed, 0, count], source_k=3.7)
    return [
        ("Bias, mK", 1000 * np.mean(misses_k), -0.1, 0.1),
        ("Scatter over the stated error", np.std(misses_k / errors_k), 0.8, 1.25),
        ("Mean stated error over the radiometer's", np.mean(errors_k / RADIOMETER_K), 1 / 1.2, 1.2),
        ("Share that are steady", np.mean([nod.steady for nod in nods]), 0.99, 1),
        ("Worst port of a 3.7 K nod, %", 100 * np.abs(bright_miss_k).max() / 3.7, 0, 1),
    ]


def spoiled_nods(seed, count):
    """A nod misleads if it is called steady, but any port is wrong by four times its error."""
    misleading = 0
    for kind, fault in enumerate(FAULTS, start=1):
        fits = [fit_random_nod([seed, kind, n], fault) for n in range(count)]
        wrong = [any(np.abs(miss_k) > 4 * nod.error_k) for nod, miss_k in fits if nod.steady]
        print(
            f"{count} nods with {fault.__name__}: {len(wrong)} steady, {sum(wrong)} of them wrong"
        )
        misleading += sum(wrong)
    return [
        ("Share of spoiled nods that do not mislead", 1 - misleading / count / len(FAULTS), 0.99, 1)
    ]


def run(seed=REPORTING_SEED, good=GOOD_NODS, per_fault=NODS_PER_FAULT):
    """Prints the figures, and returns whether they all meet their targets."""
    rows = good_nods(seed, good) + spoiled_nods(seed, per_fault)
    for measure, figure, lowest, highest in rows:
        print(f"Nods, seed {seed}: {measure}: {figure:.4g} (target {lowest:.3g} to {highest:.3g})")
    return all(lowest <= figure <= highest for _, figure, lowest, highest in rows)


if __name__ == "__main__":
    sys.exit(not run(*map(int, sys.argv[1:])))
