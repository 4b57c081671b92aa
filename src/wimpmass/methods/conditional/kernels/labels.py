"""The conditional method's statistic: given the pooled speeds, which detector saw each event?

The compiled form of `equations.labels`, which defines the probabilities p and the weights h.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    clip,
    load,
    multiply_add,
    spread,
    square_root,
    stack_array,
    stack_lanes,
    store,
    total,
    where_at_most,
)
from wimpmass._jit.linear import dot, solve
from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.ideal_kernels import (
    Detectors,
    efficiency,
    form_squared,
    is_plain,
    load_energies,
)
from wimpmass.physics.kinematics import TYPICAL_SPEED, speed_per_root_energy

MOST_DETECTORS = 64

# Rows of `Pool.columns`: what does not depend on the mass. Padding has energy −1 and root 0.
ENERGY, ROOT, OWN_RESPONSE, OWN_TAPER = range(4)
# Planes of a table of labels.
PROBABILITY, WEIGHT = range(2)

_TINY = 1e-300
_SYSTEM_SIZE = MOST_DETECTORS * (MOST_DETECTORS + 1)


class Pool(NamedTuple):
    """All events, detector d's from `starts[d]`, each group padded to whole lanes.

    `inverse_edges[d]` holds 1/√q_min and 1/√q_max; `taper` is a width relative to the edge.
    """

    detectors: Detectors
    columns: Floats
    starts: Integers
    counts: Integers
    inverse_edges: Floats
    taper: float


class _AtMass(NamedTuple):
    """For each detector at a trial mass: α in units of 300 km/s, 1/α, strength/α², dln α/dln m."""

    alphas: Floats
    inverse_alphas: Floats
    strengths: Floats
    slopes: Floats


@inline_kernel
def _smoothstep(x: Lanes) -> Lanes:
    y = clip(x, 0.0, 1.0)
    return y * y * multiply_add(y, -2.0, 3.0)


@inline_kernel
def _taper(pool: Pool, detector: int, root: Lanes) -> Lanes:
    steepness = 1 / pool.taper
    inverse_low, inverse_high = pool.inverse_edges[detector, 0], pool.inverse_edges[detector, 1]
    taper = _smoothstep(steepness - root * (steepness * inverse_high))
    if inverse_low < math.inf:
        taper *= _smoothstep(root * (steepness * inverse_low) - steepness)
    return taper


@inline_kernel
def _response(detectors: Detectors, detector: int, energy: Lanes, plain: bool) -> Lanes:
    record = detectors.records[detector]
    response = form_squared(detectors, detector, energy, plain)
    response *= efficiency(detectors, detector, energy, plain)
    return where_at_most(
        record.q_min, energy, where_at_most(energy, record.q_max, response, 0.0), 0.0
    )


@hot_kernel
def add_detector(pool: Pool, detector: int, energies: Floats) -> None:
    """Enter one detector's events. Detectors must be entered in order."""
    column = pool.starts[detector]
    for start in range(0, len(energies), WIDTH):
        energy = load_energies(energies, start)
        root = square_root(clip(energy, 0.0, math.inf))
        # The floor keeps an event's own label possible, and gives padding that label for sure.
        response = clip(_response(pool.detectors, detector, energy, False), 1e-200, math.inf)
        store(pool.columns[ENERGY], column, energy)
        store(pool.columns[ROOT], column, root)
        store(pool.columns[OWN_RESPONSE], column, response)
        store(pool.columns[OWN_TAPER], column, _taper(pool, detector, root))
        column += WIDTH
    pool.starts[detector + 1], pool.counts[detector] = column, len(energies)


@inline_kernel
def _own_events(
    pool: Pool, own: int, count: int, plain: bool, at_mass: _AtMass, table: Floats, keep: bool
) -> tuple[Lanes, Lanes]:
    alphas, inverse_alphas, strengths, slopes = at_mass
    intensities, tapers = stack_lanes(MOST_DETECTORS), stack_lanes(MOST_DETECTORS)
    statistic, variance = spread(0.0), spread(0.0)
    for column in range(pool.starts[own], pool.starts[own + 1], WIDTH):
        energy, root = load(pool.columns[ENERGY], column), load(pool.columns[ROOT], column)
        rate, tapered, slope_sum = spread(0.0), spread(_TINY), spread(0.0)
        for d in range(count):
            if d == own:
                intensity = load(pool.columns[OWN_RESPONSE], column) * strengths[d]
                taper = load(pool.columns[OWN_TAPER], column)
            else:
                ratio = alphas[own] * inverse_alphas[d]
                intensity = (
                    _response(pool.detectors, d, energy * (ratio * ratio), plain) * strengths[d]
                )
                taper = _taper(pool, d, root * ratio)
                # Slopes count from the own detector's, so h is exactly 0 where it is alone.
                slope_sum += intensity * taper * (slopes[d] - slopes[own])
            rate += intensity
            tapered += intensity * taper
            intensities[d], tapers[d] = intensity, taper
        mean_slope, inverse_rate = slope_sum / tapered, 1.0 / rate
        speed_squared = root * root * (alphas[own] * alphas[own])
        for d in range(count):
            probability = intensities[d] * inverse_rate
            h = tapers[d] * speed_squared * ((slopes[d] - slopes[own]) - mean_slope)
            variance += probability * h * h
            if d == own:
                statistic += h
            if keep:
                store(table[PROBABILITY, d], column, probability)
                store(table[WEIGHT, d], column, h)
    return statistic, variance


@hot_kernel
def label_statistic(pool: Pool, mass: float, scales: Floats, table: Floats) -> tuple[float, float]:
    """S and V, with each detector's strength times its scale. Fills `table` unless it is empty."""
    count, keep = len(pool.counts), table.shape[2] > 0
    at_mass = _AtMass(
        alphas=stack_array(MOST_DETECTORS, (count,)),
        inverse_alphas=stack_array(MOST_DETECTORS, (count,)),
        strengths=stack_array(MOST_DETECTORS, (count,)),
        slopes=stack_array(MOST_DETECTORS, (count,)),
    )
    for d, record in enumerate(pool.detectors.records):
        alpha = speed_per_root_energy(mass, record.nuclear_mass) * (1 / TYPICAL_SPEED)
        at_mass.alphas[d], at_mass.inverse_alphas[d] = alpha, 1 / alpha
        at_mass.strengths[d] = record.strength * scales[d] * (1 / alpha) ** 2
        at_mass.slopes[d] = -record.nuclear_mass / (mass + record.nuclear_mass)
    if count == 2 and is_plain(pool.detectors, 0) and is_plain(pool.detectors, 1) and not keep:
        # The usual case, with constants from which the compiler makes branch-free loops.
        s, v = _own_events(pool, 0, 2, True, at_mass, table, False)
        other_s, other_v = _own_events(pool, 1, 2, True, at_mass, table, False)
        return total(s + other_s), total(v + other_v)
    statistic, variance = 0.0, 0.0
    for own in range(count):
        s, v = _own_events(pool, own, count, False, at_mass, table, keep)
        statistic += total(s)
        variance += total(v)
    return statistic, variance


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
        label_statistic(pool, mass, scales, table)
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
def shape_statistic(pool: Pool, mass: float, scales: Floats, table: Floats) -> tuple[float, float]:
    """S and V given each detector's count, with the scales fitted to the counts.

    The part of h that the counts predict is regressed out, so V is the conditional variance.
    """
    size, length = len(pool.counts) - 1, pool.starts[-1]
    system = stack_array(_SYSTEM_SIZE, (size, size + 1))
    _match_counts(pool, mass, scales, table, system)
    probabilities, weights = table[PROBABILITY], table[WEIGHT]
    for d in range(size):
        system[d, size] = dot(probabilities[d][:length], weights[d])
    solve(system, stack_array(MOST_DETECTORS, (size,)))
    statistic, variance = spread(0.0), spread(0.0)
    for own in range(size + 1):
        for column in range(pool.starts[own], pool.starts[own + 1], WIDTH):
            predicted = spread(0.0)
            for d in range(size):
                predicted += load(probabilities[d], column) * system[d, size]
            for d in range(size + 1):
                h = load(weights[d], column) + (predicted - (system[d, size] if d < size else 0.0))
                store(weights[d], column, h)
                variance += load(probabilities[d], column) * h * h
                if d == own:
                    statistic += h
    # If the counts alone fix the labels, only the fit's rounding is left of V.
    count_covariance(probabilities, length, system)
    freedom = 0.0
    for d in range(size):
        freedom += system[d, d]
    return total(statistic), total(variance) if freedom > 1e-5 else 0.0
