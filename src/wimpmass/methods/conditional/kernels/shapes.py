"""The statistic given each detector's count, from which exposures and couplings drop out."""

from __future__ import annotations

import math
from typing import Any

from wimpmass._jit.lanes import (
    WIDTH,
    load,
    magnitude,
    multiply_add,
    spread,
    stack_array,
    store,
    total,
)
from wimpmass._jit.linear import dot, solve
from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats
from wimpmass.methods.conditional.kernels.labels import (
    MOST_DETECTORS,
    PROBABILITY,
    WEIGHT,
    LabelSums,
    Pool,
    label_statistic,
)

_SYSTEM_SIZE = MOST_DETECTORS * (MOST_DETECTORS + 1)


@hot_kernel
def count_covariance(probabilities: Floats, length: int, system: Floats) -> None:
    """The covariance of the counts of all labels but the last, into the left part of `system`."""
    size = len(probabilities) - 1
    for d in range(size):
        system[d, d] = 0.0
        for other in range(size + 1):
            if other != d:
                # Summing p_d p_other avoids the cancellation in p_d (1 − p_d).
                shared = dot(probabilities[d][:length], probabilities[other])
                system[d, d] += shared
                if other < size:
                    system[d, other] = -shared


@inline_kernel
def _match_counts(pool: Pool, mass: float, scales: Floats, table: Floats, system: Any) -> None:
    """Newton's method for the scales at which each detector expects the count that it has."""
    size, length = len(pool.counts) - 1, pool.starts[-1]
    pivots = stack_array(MOST_DETECTORS, (size,))
    for d, record in enumerate(pool.detectors.records):
        scales[d] = (pool.counts[d] + 0.5) / record.strength
    for attempt in range(40):
        label_statistic(pool, mass, scales, table, 1, False)
        count_covariance(table[PROBABILITY], length, system)
        largest = 0.0
        for d in range(size):
            expected = spread(0.0)
            for column in range(0, length, WIDTH):
                expected += load(table[PROBABILITY, d], column)
            system[d, size] = pool.starts[d + 1] - pool.starts[d] - total(expected)
            largest = max(largest, abs(system[d, size]))
        if largest < 1e-7 or attempt == 39:
            return
        solve(system, pivots)
        longest = 0.0
        for d in range(size):
            longest = max(longest, abs(system[d, size]))
        for d in range(size):
            scales[d] *= math.exp(system[d, size] * min(1.0, 1.5 / longest))


@hot_kernel
def shape_statistic(pool: Pool, mass: float, scales: Floats, table: Floats) -> LabelSums:
    """The sums given each detector's count, with the scales fitted to the counts.

    The part of h that the counts predict is regressed out, so V is the conditional variance.
    """
    size, length = len(pool.counts) - 1, pool.starts[-1]
    system = stack_array(_SYSTEM_SIZE, (size, size + 1))
    _match_counts(pool, mass, scales, table, system)
    probabilities, weights = table[PROBABILITY], table[WEIGHT]
    for d in range(size):
        system[d, size] = dot(probabilities[d][:length], weights[d])
    solve(system, stack_array(MOST_DETECTORS, (size,)))
    statistic, variance, third_moment = spread(0.0), spread(0.0), spread(0.0)
    for own in range(size + 1):
        for column in range(pool.starts[own], pool.starts[own + 1], WIDTH):
            predicted = spread(0.0)
            for d in range(size):
                predicted += load(probabilities[d], column) * system[d, size]
            for d in range(size + 1):
                h = load(weights[d], column) + (predicted - (system[d, size] if d < size else 0.0))
                store(weights[d], column, h)
                square = load(probabilities[d], column) * h * h
                variance += square
                third_moment = multiply_add(square, magnitude(h), third_moment)
                if d == own:
                    statistic += h
    # If the counts alone fix the labels, only the fit's rounding is left of V.
    count_covariance(probabilities, length, system)
    freedom = 0.0
    for d in range(size):
        freedom += system[d, d]
    return LabelSums(
        total(statistic), total(variance) if freedom > 1e-5 else 0.0, total(third_moment)
    )
