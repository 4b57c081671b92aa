"""Seeded random draws. SplitMix64 (Steele, Lea and Flood, 2014) makes a stream cost two hashes,
where starting a NumPy generator would take longer than a whole toy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wimpmass._jit.options import inline_kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# Above this mean, a Gaussian with Poisson's skew (Cornish and Fisher) errs by 10⁻⁴ in probability.
_NEARLY_GAUSSIAN = 150.0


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


@inline_kernel
def normal(stream: Any, position: int) -> float:
    """The same from a unit Gaussian (Box and Muller). It uses up two of the stream's numbers."""
    radius = math.sqrt(-2 * math.log(uniform(stream, 2 * position)))
    return radius * math.cos(2 * math.pi * uniform(stream, 2 * position + 1))


@inline_kernel
def poisson(stream: Any, position: int, mean: float, chance_of_none: float) -> float:
    """The same from a Poisson distribution. `chance_of_none` is exp(−mean).

    The count grows with the mean, so that toys of one stream change smoothly with their model.
    """
    if mean > _NEARLY_GAUSSIAN:
        z = normal(stream, position)
        return float(max(math.floor(mean + math.sqrt(mean) * z + (z * z + 2) / 6), 0))
    left, chance, count = uniform(stream, 2 * position), chance_of_none, 0.0
    while left > chance > 0:
        left, count = left - chance, count + 1
        chance *= mean / count
    return count
