"""Goodness of fit, in groups of bins that expect enough events for a χ² distribution."""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats, Integers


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
