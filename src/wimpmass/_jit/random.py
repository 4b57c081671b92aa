"""Seeded random draws. SplitMix64 (Steele, Lea and Flood, 2014) makes a stream cost two hashes,
where starting a NumPy generator would take longer than a whole toy."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass._jit.options import inline_kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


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
