"""Poisson's deviance, and groups of bins that expect enough events for its χ² distribution."""

from __future__ import annotations

import numpy as np

from wimpmass._jit.lanes import WIDTH, clip, load_within, logarithm, spread, total
from wimpmass._jit.options import inner_kernel
from wimpmass._util.arrays import Floats, Integers


@inner_kernel
def poisson_deviance(counts: Floats, expected: Floats, floor: float) -> float:
    """2 Σ [λ − n + n ln(n/λ)] over the bins of `expected`. In the logarithm λ gains `floor`."""
    sums, counts = spread(0.0), counts[: len(expected)]
    for i in range(0, len(expected), WIDTH):
        count, mean = load_within(counts, i, 0.0), load_within(expected, i, 0.0)
        sums += mean - count + count * logarithm(clip(count / (mean + floor), 1e-300, 1e300))
    return 2 * total(sums)


def group_starts(expected: Floats, least: float) -> Integers:
    """The first bin of each group of one detector, so that each expects at least this many events.

    They are formed from the top, where a spectrum is sparse. Too few events make one group.
    """
    below, starts = np.append(0.0, np.cumsum(expected)).tolist(), [len(expected)]
    for start in range(len(expected) - 1, 0, -1):
        if below[starts[-1]] - below[start] >= least and below[start] >= least:
            starts.append(start)
    return np.array([0, *starts[:0:-1]])


def grouped_deviance(counts: Floats, expected: Floats, least: float) -> tuple[float, int]:
    """The Poisson deviance of one detector's groups, and their number."""
    from scipy.special import kl_div

    starts = group_starts(expected, least)
    found, means = np.add.reduceat(counts, starts), np.add.reduceat(expected, starts)
    return float(2 * kl_div(found, np.maximum(means, 1e-9)).sum()), len(starts)
