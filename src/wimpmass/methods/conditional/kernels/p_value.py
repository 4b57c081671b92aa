"""The exact p-value of S from the labels' own distribution, by the quickest route that is safe."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, clip, get_lane, load, spread, total, where_at_most
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.methods.conditional.kernels.convolution import convolved_tail
from wimpmass.methods.conditional.kernels.enumeration import enumerated_tail
from wimpmass.methods.conditional.kernels.labels import PROBABILITY, WEIGHT
from wimpmass.methods.conditional.kernels.resampling import resampled_tail, swapped_tail

ROUTES = ("enumeration", "convolution", "resampling", "gaussian limit", "tail bound")
ENUMERATION, CONVOLUTION, RESAMPLING, GAUSSIAN_LIMIT, TAIL_BOUND = range(5)

# The Gaussian p-value is used where the Berry–Esseen bound puts it this close to the exact one.
GAUSSIAN_ERROR = 0.005
_BERRY_ESSEEN = 0.56  # for unequal summands: Shevtsova, Doklady Mathematics 82, 862 (2010)
_FAR_TAIL = 23.0  # −ln of a p-value below which a bound will do


@inline_kernel
def _deviate_of(p_value: float) -> float:
    """The z with erfc(z/√2) = p, by Newton's method on the logarithm."""
    if p_value >= 1:
        return 0.0
    z = math.sqrt(-2 * math.log(p_value))
    for _ in range(30):
        tail = math.erfc(z / math.sqrt(2))
        step = math.log(tail / p_value) * tail * math.sqrt(math.pi / 2) * math.exp(z * z / 2)
        z += step
        if abs(step) < 1e-12:
            break
    return z


@inline_kernel
def _third_moment_and_largest(table: Floats, length: int) -> tuple[float, float]:
    third, largest = spread(0.0), spread(0.0)
    for d in range(table.shape[1]):
        for column in range(0, length, WIDTH):
            p, h = load(table[PROBABILITY, d], column), load(table[WEIGHT, d], column)
            size = where_at_most(p, 0.0, 0.0, where_at_most(h, 0.0, 0.0 - h, h))
            third += p * size * size * size
            largest = clip(size, largest, math.inf)
    overall = 0.0
    for lane in range(WIDTH):
        overall = max(overall, get_lane(largest, lane))
    return total(third), overall


@kernel
def _undecided_events(
    table: Floats, starts: Integers, fixed_counts: bool
) -> tuple[Floats, Floats, Integers, Integers]:
    """p, h (both padded to whole lanes), label and place of the events whose label matters."""
    labels = table.shape[1]
    own, places, found = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.int64), 0
    for detector in range(labels):
        for place in range(starts[detector], starts[detector + 1]):
            options, weighted = 0, fixed_counts
            for d in range(labels):
                if table[PROBABILITY, d, place] > 0:
                    options += 1
                    weighted |= table[WEIGHT, d, place] != 0
            if options > 1 and weighted:
                own[found], places[found] = detector, place
                found += 1
    padded = -(-found // WIDTH) * WIDTH
    p, h = np.zeros((labels, padded)), np.zeros((labels, padded))
    for event in range(found, padded):
        p[0, event] = 1.0
    for d in range(labels):
        for event in range(found):
            p[d, event] = table[PROBABILITY, d, places[event]]
            h[d, event] = table[WEIGHT, d, places[event]]
    return p, h, own[:found], places[:found]


@kernel
def exact_deviate(
    table: Floats,
    starts: Integers,
    statistic: float,
    variance: float,
    fixed_counts: bool,
    seed: int,
) -> tuple[float, int]:
    """The Gaussian equivalent of P(|S| ≥ |observed|), with S's sign, and the route taken."""
    third, largest = _third_moment_and_largest(table, starts[-1])
    if 2 * _BERRY_ESSEEN * third <= GAUSSIAN_ERROR * variance**1.5:
        return statistic / math.sqrt(variance), GAUSSIAN_LIMIT
    # Bernstein's inequality. Fixing the counts raises a chance by at most 1/P(counts).
    prefactor = math.log(2) + fixed_counts * (table.shape[1] - 1) * math.log(starts[-1] + 1)
    exponent = statistic**2 / (2 * (variance + largest * abs(statistic) / 3)) - prefactor
    if exponent > _FAR_TAIL:
        z = _deviate_of(math.exp(-exponent)) if exponent < 500 else math.sqrt(2 * exponent - 8)
        return math.copysign(z, statistic), TAIL_BOUND
    p, h, own, places = _undecided_events(table, starts, fixed_counts)
    observed = 0.0
    for event in range(len(own)):
        observed += h[own[event], event]
    tail, route = enumerated_tail(p, h, own, abs(observed), fixed_counts), ENUMERATION
    if math.isnan(tail):
        skew = (_FAR_TAIL + prefactor) * largest / 3
        reach = skew + math.sqrt(skew**2 + 2 * (_FAR_TAIL + prefactor) * variance)
        tail, route = convolved_tail(p, h, own, abs(observed), reach, fixed_counts), CONVOLUTION
    if math.isnan(tail):
        route = RESAMPLING
        if fixed_counts:
            tail = swapped_tail(p, h, own, observed, seed)
        else:
            tail = resampled_tail(p, h, places, abs(observed), seed)
    return math.copysign(_deviate_of(tail), statistic), route
