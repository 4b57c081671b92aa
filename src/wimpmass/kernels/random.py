"""Seeded random draws. SplitMix64 (Steele, Lea and Flood, 2014) makes a stream cost two hashes,
where starting a NumPy generator would take longer than a whole toy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from wimpmass.kernels.jit import Floats, Integers, hot_kernel, inline_kernel, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)

# The columns of a triangle: half of one trapezoid of a piecewise linear spectrum.
KEEP, ALIAS, TIP, SPAN = range(4)


class Spectra(NamedTuple):
    """For each detector: its alias table of triangles, and its Poisson distribution function."""

    triangles: Floats
    count_cdf: Floats
    least_count: Integers


@inline_kernel
def _scramble(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline_kernel
def substream(stream: Any, index: int) -> Any:
    """An independent stream that depends only on its parent (or a seed) and its index."""
    return _scramble(_scramble(np.uint64(stream) + _INCREMENT) + np.uint64(index) * _INCREMENT)


@inline_kernel
def uniform(stream: Any, position: int) -> float:
    """The stream's number at `position`, strictly between 0 and 1."""
    bits = _scramble(stream + np.uint64(position + 1) * _INCREMENT)
    return float((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52)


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
    low, high = 0, len(cdf) - 1
    while low < high:
        middle = (low + high) // 2
        if cdf[middle] < chance:
            low = middle + 1
        else:
            high = middle
    count = spectra.least_count[detector] + low
    triangles = spectra.triangles[detector]
    for event in range(count):
        place = uniform(stream, 2 * event + 1) * len(triangles)
        first = np.uint64(place)
        alias = np.uint64(triangles[first, ALIAS])
        chosen = first if place - first < triangles[first, KEEP] else alias
        depth = np.sqrt(uniform(stream, 2 * event + 2))
        energies[event] = triangles[chosen, TIP] + triangles[chosen, SPAN] * depth
    return int(count)
