"""How far in energy a detector shows a signal, whatever its spectrum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.mixture import fit_mixture

# In σ. Of some ten widths at one edge, chance passes this in under 3 of 10,000 data sets.
_EXCESS = 4.0
MEDIAN_BEYOND = math.log(2)  # events expected beyond the last one, in half of all experiments
_FLOOR = 1e-30  # events in a bin, so that one which no background explains has a finite price
_MOST_BINS, _STRIDE = 14, 10


class Noise(NamedTuple):
    """A detector's backgrounds.

    Attributes:
        sums: up to each edge, the events of the known ones, then each uncertain one's share.
        centres, precisions: of the uncertain ones' constraints, in events.
    """

    sums: Floats
    centres: Floats
    precisions: Floats


@kernel
def _is_excess(below: Floats, noise: Noise, edge: int, width: int) -> bool:
    """Whether `width` cells from `edge` hold more than the backgrounds, if all beyond are those.

    The bins are the cells before the edge, which may hold any signal, the tested cells, and
    sidebands that double in width.
    """
    size, cells = len(noise.centres), len(below) - 1
    counts, fixed = np.zeros(_MOST_BINS), np.ones(_MOST_BINS)
    components, start, stop = np.zeros((size + 2, _MOST_BINS)), 0, edge
    for b in range(_MOST_BINS):
        counts[b] = below[stop] - below[start]
        fixed[b] = max(noise.sums[0, stop] - noise.sums[0, start], 0.0) + _FLOOR
        for k in range(size):
            components[k, b] = max(noise.sums[1 + k, stop] - noise.sums[1 + k, start], 0.0)
        start, stop = stop, min(edge + (width << b), cells)
    counts[1] -= 0.5  # else the likelihood ratio overrates a few events
    centres, precisions, amounts = np.zeros(size + 2), np.zeros(size + 2), np.zeros(size + 2)
    for k in range(size):
        centres[k], precisions[k] = noise.centres[k], noise.precisions[k]
        amounts[k] = centres[k] + 1
    if counts[1] <= fixed[1]:
        return False
    totals = np.ones(size + 2)
    components[size, 0], amounts[size] = 1.0, counts[0]
    without = fit_mixture(components, fixed, counts, totals, centres, precisions, amounts)
    components[size + 1, 1], amounts[size + 1] = 1.0, counts[1]
    fall = without - fit_mixture(components, fixed, counts, totals, centres, precisions, amounts)
    return 2 * fall > _EXCESS**2


@kernel
def _excess_width(below: Floats, noise: Noise, edge: int, likely: int) -> int:
    """The width of a range from this edge that shows a signal, `likely` if it does; or else 0."""
    cells, expected = len(below) - 1, 0.0
    if edge >= cells or below[cells] - below[edge] < MEDIAN_BEYOND:
        return 0
    for k in range(len(noise.sums)):
        expected += noise.sums[k, cells] - noise.sums[k, edge]
    if expected == 0 or _is_excess(below, noise, edge, likely):
        return likely
    width = 1
    while width < 2 * (cells - edge):
        if width != likely and _is_excess(below, noise, edge, width):
            return width
        width *= 2
    return 0


@kernel
def last_signal_cells(below: Floats, noise: Noise) -> Integers:
    """For each row of counts up to each edge: the last cell from which on there is a signal, or −1.

    A coarse walk and then a fine one each stop at the first edge that shows none. To pass a true
    end point, one must err at its first edge beyond it, so the other edges add no chance of error.
    """
    found = np.full(len(below), -1)
    for row in range(len(below)):
        likely = 1
        for stride in (_STRIDE, 1):
            while True:
                width = _excess_width(below[row], noise, found[row] + stride, likely)
                if width == 0:
                    break
                found[row], likely = found[row] + stride, width
    return found
