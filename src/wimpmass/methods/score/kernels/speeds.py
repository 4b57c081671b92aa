"""The grid of speeds at one trial mass, and each bin's response to η on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, multiply_add, spread, stack_lanes, store
from wimpmass._jit.linear import dot, search_sorted
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.sample import BINS, OF_ETA, OF_H, Sample
from wimpmass.physics.constants import SPEED_OF_LIGHT

SPEEDS = 96
_LANES = BINS // WIDTH
_H_OVER_ETA = 1e-6  # roughly, in a galaxy
_HIGHEST_PLACE = 0.9  # 81 times the events' mean speed


class SpeedGrid(NamedTuple):
    """Knots, between which η is linear. They are densest where the events are.

    Attributes:
        speeds: the knots, in km/s.
        standardised: their distances from the events' mean speed, in standard deviations.
        cells, shares: for each node, the knot below it and how far it lies toward the next.
    """

    speeds: Floats
    standardised: Floats
    cells: Integers
    shares: Floats


@kernel
def node_shares(sample: Sample, recoils: Floats) -> Floats:
    """The share of the events that each node would have caused if η were flat.

    Only events beyond the expected backgrounds count, but every event does a little.
    """
    weights = np.abs(recoils[OF_ETA]) + _H_OVER_ETA * np.abs(recoils[OF_H])
    signal, totals = sample.signal[0], np.empty(len(sample.counts))
    fold_nodes(signal, sample.owners, weights, totals)
    for i in range(len(totals)):
        count = sample.counts[i]
        excess = max(count - sample.backgrounds[0, i], 0.0) ** 2 / max(count, 1e-9)
        totals[i] = (excess + 0.05 * count + 1e-6) / (totals[i] + 1e-300)
    shares, whole = np.empty(len(signal)), 1e-300
    for node in range(len(signal)):
        shares[node] = weights[node] * dot(signal[node], totals[sample.owners[node] * BINS :])
        whole += shares[node]
    for node in range(len(signal)):
        shares[node] /= whole
    return shares


@allocating_driver
def speed_grid(node_speeds: Floats, shares: Floats) -> SpeedGrid:
    """Knots even in √v/(√v + √mean), from the slowest node to the fastest."""
    nodes, mean, variance = len(shares), dot(shares, node_speeds), 0.0
    places, low, high, root_mean = np.empty(nodes), 1.0, 0.0, math.sqrt(mean)
    for node in range(nodes):
        places[node] = 1 - root_mean / (math.sqrt(node_speeds[node]) + root_mean)
    for node in range(nodes):
        variance += shares[node] * (node_speeds[node] - mean) ** 2
        low, high = min(low, places[node]), max(high, places[node])
    spacing = (min(high, _HIGHEST_PLACE) - low) / (SPEEDS - 1)
    speeds, standardised = np.empty(SPEEDS), np.empty(SPEEDS)
    for j in range(SPEEDS):
        place = low + j * spacing
        speeds[j] = mean * (place / (1 - place)) ** 2
        standardised[j] = (speeds[j] - mean) / math.sqrt(variance + (0.05 * mean) ** 2)
    cells = np.empty(nodes, np.int64)
    for node in range(nodes):
        j = cells[node] = min(int((places[node] - low) / spacing), SPEEDS - 2)
        places[node] = min((node_speeds[node] - speeds[j]) / (speeds[j + 1] - speeds[j]), 1.0)
    return SpeedGrid(speeds, standardised, cells, places)


@inner_kernel
def _add_to_knots(sample: Sample, grid: SpeedGrid, weights: Floats, by_knot: Floats) -> None:
    for node in range(len(weights)):
        signal, first = sample.signal[0, node], sample.owners[node] * BINS
        lower, upper = (
            by_knot[np.uint64(grid.cells[node])],
            by_knot[np.uint64(grid.cells[node] + 1)],
        )
        above = weights[node] * grid.shares[node]
        below = weights[node] - above
        for b in range(0, BINS, WIDTH):
            part = load(signal, b)
            store(lower, first + b, multiply_add(part, below, load(lower, first + b)))
            store(upper, first + b, multiply_add(part, above, load(upper, first + b)))


@inline_kernel
def h_weights(speeds: Floats, j: int) -> tuple[float, float]:
    """What η at the knots j and j + 1 adds to h = (2/c²) ∫ v η dv between them."""
    low, high = speeds[j], speeds[j + 1]
    third = (high - low) / (3 * SPEED_OF_LIGHT**2)
    return third * (2 * low + high), third * (low + 2 * high)


@allocating_driver
def knot_response(sample: Sample, grid: SpeedGrid, of_eta: Floats, of_h: Floats) -> Floats:
    """The matrix from η at the knots (columns) to the signal in the bins (rows)."""
    bins = len(sample.counts)
    by_knot, response = np.zeros((SPEEDS, bins)), np.empty((bins, SPEEDS))
    _add_to_knots(sample, grid, of_eta, by_knot)
    if dot(of_h, of_h) > 0:
        to_h = np.zeros((SPEEDS, bins))
        _add_to_knots(sample, grid, of_h, to_h)
        for j in range(SPEEDS - 1):
            own, following = h_weights(grid.speeds, j)
            for i in range(bins):
                by_knot[j, i] += own * to_h[j, i]
                by_knot[j + 1, i] += following * to_h[j, i]
                to_h[j + 1, i] += to_h[j, i]
    for i in range(bins):
        for j in range(SPEEDS):
            response[i, j] = by_knot[j, i]
    return response


@inner_kernel
def fold_nodes(signal: Floats, owners: Integers, values: Floats, bins: Floats) -> None:
    """Write the counts that a spectrum with these values at the nodes leaves in the bins."""
    sums, first = stack_lanes(_LANES), 0
    for d in range(len(bins) // BINS):
        last = search_sorted(owners, d, True)
        for k in range(_LANES):
            sums[k] = spread(0.0)
        for node in range(first, last):
            for k in range(_LANES):
                sums[k] = multiply_add(load(signal[node], k * WIDTH), values[node], sums[k])
        for k in range(_LANES):
            store(bins, d * BINS + k * WIDTH, sums[k])
        first = last
