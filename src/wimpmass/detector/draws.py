"""Drawing a toy's events from tabulated spectra, in compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import hot_kernel, kernel
from wimpmass._jit.random import substream, uniform
from wimpmass._util.arrays import Floats, Integers

# The columns of a triangle: half of one trapezoid of a piecewise linear spectrum.
KEEP, ALIAS, TIP, SPAN = range(4)


class Spectra(NamedTuple):
    """For each detector: its alias table of triangles, and its Poisson distribution function."""

    triangles: Floats
    count_cdf: Floats
    least_count: Integers


@kernel
def fill_alias_table(shares: Floats, triangles: Floats) -> None:
    """Vose's alias method: afterwards one uniform number picks a triangle by its share."""
    size = len(shares)
    order = np.empty(size, np.int64)  # light entries grow from the front, heavy from the back
    light, heavy = 0, size
    for i in range(size):
        triangles[i, KEEP], triangles[i, ALIAS] = shares[i] * size, i
        if triangles[i, KEEP] < 1:
            order[light] = i
            light += 1
        else:
            heavy -= 1
            order[heavy] = i
    for position in range(size):
        if position >= heavy or heavy == size:
            break
        receiver, donor = order[position], order[heavy]
        triangles[receiver, ALIAS] = donor
        triangles[donor, KEEP] -= 1 - triangles[receiver, KEEP]
        if triangles[donor, KEEP] < 1:
            heavy += 1


@hot_kernel
def draw_events(spectra: Spectra, detector: int, seed: int, toy: int, energies: Floats) -> int:
    """Write one toy's energies for one detector to the front of `energies`; return how many."""
    stream = substream(substream(seed, toy), detector)
    cdf, chance = spectra.count_cdf[detector], uniform(stream, 0)
    count = spectra.least_count[detector] + min(search_sorted(cdf, chance, False), len(cdf) - 1)
    triangles = spectra.triangles[detector]
    for event in range(count):
        place = uniform(stream, 2 * event + 1) * len(triangles)
        first = np.uint64(place)
        alias = np.uint64(triangles[first, ALIAS])
        chosen = first if place - first < triangles[first, KEEP] else alias
        depth = np.sqrt(uniform(stream, 2 * event + 2))
        energies[event] = triangles[chosen, TIP] + triangles[chosen, SPAN] * depth
    return int(count)
