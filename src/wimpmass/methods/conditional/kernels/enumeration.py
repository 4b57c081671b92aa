"""The distribution of S over all labellings of a small sample, by meeting in the middle."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers

SUM, CHANCE = range(2)  # the columns of a list of labellings

MOST_EVENTS = 22  # that have a choice of label
_MOST_LABELLINGS = 2.0**MOST_EVENTS
_MOST_COUNT_CODES = 1e4


@inline_kernel
def _merge(first: Floats, second: Floats, shift: float, chance: float, out: Floats) -> None:
    """Merge sorted (sum, probability) rows; the second are shifted and scaled on the way."""
    i = j = 0
    for slot in range(len(first) + len(second)):
        if j == len(second) or (i < len(first) and first[i, SUM] <= second[j, SUM] + shift):
            out[slot, SUM], out[slot, CHANCE] = first[i, SUM], first[i, CHANCE]
            i += 1
        else:
            out[slot, SUM], out[slot, CHANCE] = second[j, SUM] + shift, second[j, CHANCE] * chance
            j += 1


@kernel
def _all_sums(p: Floats, h: Floats, first: int, last: int) -> Floats:
    """Rows of (sum, probability), sorted, for every labelling of events `first` to `last`."""
    sums = np.empty((1, 2))
    sums[0, SUM], sums[0, CHANCE] = 0.0, 1.0
    for event in range(first, last):
        grown = sums[:0]
        for label in range(len(p)):
            if p[label, event] > 0:
                merged = np.empty((len(grown) + len(sums), 2))
                _merge(grown, sums, h[label, event], p[label, event], merged)
                grown = merged
        sums = grown
    return sums


@inline_kernel
def _chance_between(left: Floats, right: Floats, low: float, high: float) -> float:
    """P(low < left + right < high), where `right` holds cumulative probabilities."""
    chance, begin, end = 0.0, len(right), len(right)
    for row in range(len(left)):
        while begin > 0 and left[row, SUM] + right[begin - 1, SUM] > low:
            begin -= 1
        while end > 0 and left[row, SUM] + right[end - 1, SUM] >= high:
            end -= 1
        if end > begin:
            below = right[begin - 1, CHANCE] if begin else 0.0
            chance += left[row, CHANCE] * (right[end - 1, CHANCE] - below)
    return chance


@kernel
def enumerated_tail(p: Floats, h: Floats, own: Integers, size: float, fixed_counts: bool) -> float:
    """P(|S| ≥ size) over the first len(own) events, or NaN if they have too many labellings."""
    labels, events = len(p), len(own)
    labellings, span = 1.0, 0.0
    options, takers = np.zeros(events), np.zeros(labels)
    for event in range(events):
        largest = 0.0
        for label in range(labels):
            if p[label, event] > 0:
                options[event] += 1
                takers[label] += 1
                largest = max(largest, abs(h[label, event]))
        labellings *= options[event]
        span += largest
        if labellings > _MOST_LABELLINGS:
            return math.nan
    # To fix the counts, each label but the last adds a step so large that the sums of different
    # counts cannot overlap. The steps form a number whose digits are the counts.
    coded, code, step = h.copy(), 0.0, 4 * span
    for label in range(labels - 1 if fixed_counts else 0):
        for event in range(events):
            coded[label, event] += step
            code += step * (own[event] == label)
        step *= takers[label] + 1
    if step > 4 * span * _MOST_COUNT_CODES:
        return math.nan
    middle, listed = 0, 1.0
    while middle < events and listed * listed < labellings:
        listed *= options[middle]
        middle += 1
    left, right = _all_sums(p, coded, 0, middle), _all_sums(p, coded, middle, events)
    for row in range(1, len(right)):
        right[row, CHANCE] += right[row - 1, CHANCE]
    inner = size - 1e-13 * step  # labellings that tie with the observed one count as extreme
    inside = _chance_between(left, right, code - inner, code + inner)
    everything = _chance_between(left, right, code - 2 * span, code + 2 * span)
    return max(1 - inside / everything, 1e-14)
