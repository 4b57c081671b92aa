"""Monte Carlo p-values of S. They are valid for any number of draws, as the data count as one."""

from __future__ import annotations

import numpy as np

from wimpmass._jit.options import kernel
from wimpmass._jit.random import substream, uniform
from wimpmass._util.arrays import Floats, Integers

DRAWS = 4095


@kernel
def resampled_tail(p: Floats, h: Floats, places: Integers, size: float, seed: int) -> float:
    """P(|S| ≥ size) from independent labels.

    Each event draws by its place in the pool, so all masses share their random numbers.
    """
    sums, chances = np.zeros(DRAWS), np.empty(DRAWS)
    for event in range(len(places)):
        stream, high = substream(seed, places[event]), 0.0
        for draw in range(DRAWS):  # innermost and without branches, these loops are vectorised
            chances[draw] = uniform(stream, draw)
        for label in range(len(p)):
            low, high, value = high, high + p[label, event], h[label, event]
            for draw in range(DRAWS if high > low else 0):
                chance = chances[draw]
                sums[draw] += value * ((low <= chance) & (chance < high))
    extreme = 0
    for draw in range(DRAWS):
        extreme += int(abs(sums[draw]) >= size * (1 - 1e-12))
    return (1 + extreme) / (1 + DRAWS)


@kernel
def swapped_tail(p: Floats, h: Floats, own: Integers, observed: float, seed: int) -> float:
    """P(|S| ≥ |observed|) with the counts fixed, from a Metropolis chain that swaps labels.

    The data sit at a random place in the chain, which runs both ways from them. That makes the
    p-value valid however slowly the chain mixes (Besag and Clifford, Biometrika 76, 633).
    """
    stream, events = substream(seed, 0), len(own)
    backward = int(uniform(stream, 0) * (DRAWS + 1))
    extreme, position = 0, 1
    firsts, seconds = np.empty(events, np.uint64), np.empty(events, np.uint64)
    chances = np.empty(events)
    for length in (backward, DRAWS - backward):
        labels, value = own.astype(np.uint64), observed
        for _ in range(length):
            for step in range(events):  # on their own, the draws are vectorised
                firsts[step] = uniform(stream, position + 3 * step) * events
                seconds[step] = uniform(stream, position + 3 * step + 1) * events
                chances[step] = uniform(stream, position + 3 * step + 2)
            position += 3 * events
            for step in range(events):
                a, b = firsts[step], seconds[step]
                x, y = labels[a], labels[b]
                # Arithmetic instead of a branch, which no processor could predict.
                taken = chances[step] * p[x, a] * p[y, b] < p[y, a] * p[x, b]
                value += taken * ((h[y, a] - h[x, a]) + (h[x, b] - h[y, b]))
                change = (x ^ y) * np.uint64(taken)
                labels[a], labels[b] = x ^ change, y ^ change
            extreme += abs(value) >= abs(observed) * (1 - 1e-9)
    return (1 + extreme) / (1 + DRAWS)
