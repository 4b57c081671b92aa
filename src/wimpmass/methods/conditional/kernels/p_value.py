"""The exact p-value of S from the labels' own distribution, by the quickest route that is safe."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, clip, get_lane, load, magnitude, spread, total, where_at_most
from wimpmass._jit.options import allocating_driver, hot_kernel, inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.methods.conditional.kernels.convolution import convolved_tail, count_phases
from wimpmass.methods.conditional.kernels.enumeration import MOST_EVENTS, enumerated_tail
from wimpmass.methods.conditional.kernels.labels import PROBABILITY, WEIGHT, LabelSums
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
    # Abramowitz and Stegun, 26.2.22, is within 0.003, which leaves two steps.
    t = math.sqrt(-2 * math.log(p_value / 2))
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(30):
        tail = math.erfc(z / math.sqrt(2))
        step = math.log(tail / p_value) * tail * math.sqrt(math.pi / 2) * math.exp(z * z / 2)
        z += step
        if abs(step) < 1e-6:
            break
    return abs(z)


@inline_kernel
def lyapunov_ratio(sums: LabelSums) -> float:
    """Σ p |h|³ / V^(3/2): about one over the root of the number of events that carry S."""
    return sums.third_moment / sums.variance / math.sqrt(sums.variance)


@inline_kernel
def is_gaussian(sums: LabelSums) -> bool:
    return 2 * _BERRY_ESSEEN * lyapunov_ratio(sums) <= GAUSSIAN_ERROR


@hot_kernel
def _survey(table: Floats, length: int, fixed_counts: bool) -> tuple[float, float]:
    """The largest |h| of any possible label, and the number of events whose label matters."""
    largest, undecided = spread(0.0), spread(0.0)
    for column in range(0, length, WIDTH):
        options, weight = spread(0.0), spread(1.0 if fixed_counts else 0.0)
        for d in range(table.shape[1]):
            p, h = load(table[PROBABILITY, d], column), load(table[WEIGHT, d], column)
            size = where_at_most(p, 0.0, 0.0, magnitude(h))
            options += where_at_most(p, 0.0, 0.0, 1.0)
            weight += size
            largest = clip(size, largest, math.inf)
        undecided += where_at_most(options, 1.0, 0.0, where_at_most(weight, 0.0, 0.0, 1.0))
    overall = 0.0
    for lane in range(WIDTH):
        overall = max(overall, get_lane(largest, lane))
    return overall, total(undecided)


@kernel
def _undecided_events(
    table: Floats, starts: Integers, fixed_counts: bool
) -> tuple[Floats, Floats, Integers, Integers, float]:
    """p, h, label and place of the events whose label matters, and their S."""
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
    p, h, observed = np.empty((labels, found)), np.empty((labels, found)), 0.0
    for event in range(found):
        for d in range(labels):
            p[d, event] = table[PROBABILITY, d, places[event]]
            h[d, event] = table[WEIGHT, d, places[event]]
        observed += h[own[event], event]
    return p, h, own[:found], places[:found], observed


@allocating_driver
def exact_deviate(
    table: Floats, starts: Integers, sums: LabelSums, fixed_counts: bool, seed: int
) -> tuple[float, int]:
    """The Gaussian equivalent of P(|S| ≥ |observed|), and the route taken, unless `is_gaussian`."""
    size, variance, labels, length = abs(sums.statistic), sums.variance, table.shape[1], starts[-1]
    largest, undecided = _survey(table, length, fixed_counts)
    # Bernstein's inequality. Fixing the counts raises a chance by at most 1/P(counts).
    prefactor = math.log(2) + ((labels - 1) * math.log(length + 1) if fixed_counts else 0.0)
    exponent = size * size / (2 * (variance + largest * size / 3)) - prefactor
    if exponent > _FAR_TAIL:
        z = _deviate_of(math.exp(-exponent)) if exponent < 500 else math.sqrt(2 * exponent - 8)
        return z, TAIL_BOUND
    if undecided <= MOST_EVENTS:
        p, h, own, places, observed = _undecided_events(table, starts, fixed_counts)
        tail = enumerated_tail(p, h, own, abs(observed), fixed_counts)
        if not math.isnan(tail):
            return _deviate_of(tail), ENUMERATION
    skew = (_FAR_TAIL + prefactor) * largest / 3
    reach = skew + math.sqrt(skew * skew + 2 * (_FAR_TAIL + prefactor) * variance)
    if fixed_counts:
        phases = count_phases(table[PROBABILITY], starts)
    else:
        phases = np.ones((1, labels), np.complex128)
    tail = convolved_tail(table, length, phases, size, reach)
    if not math.isnan(tail):
        return _deviate_of(tail), CONVOLUTION
    p, h, own, places, observed = _undecided_events(table, starts, fixed_counts)
    if fixed_counts:
        return _deviate_of(swapped_tail(p, h, own, observed, seed)), RESAMPLING
    return _deviate_of(resampled_tail(p, h, places, abs(observed), seed)), RESAMPLING
