"""The grid of speeds at one trial mass, and each bin's response to η on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import (
    WIDTH,
    clip,
    get_lane,
    load,
    load_within,
    multiply_add,
    spread,
    square_root,
    stack_array,
    stack_lanes,
    store,
    total,
)
from wimpmass._jit.linear import dot, search_sorted
from wimpmass._jit.matrices import add_multiple, multiply_strip, padded
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.sample import BINS, OF_ETA, OF_H, Sample
from wimpmass.physics.constants import SPEED_OF_LIGHT

SPEEDS = 96
ONE = np.uint64(1)  # an unsigned index is spared the check for counting from the end
_LANES = BINS // WIDTH
_H_OVER_ETA = 1e-6  # roughly, in a galaxy
_HIGHEST_PLACE = 0.9  # 81 times the events' mean speed


class SpeedGrid(NamedTuple):
    """Knots, between which η is linear. They are densest where the events are.

    Attributes:
        speeds, mean: the knots and the events' mean speed, in km/s.
        standardised: the knots' distances from that, in standard deviations.
        cells, shares: for each node, the knot below it and how far it lies toward the next.
    """

    speeds: Floats
    mean: float
    standardised: Floats
    cells: np.ndarray
    shares: Floats


@kernel
def node_shares(sample: Sample, recoils: Floats) -> Floats:
    """The share of the events that each node would have caused if η were flat.

    Only events beyond the expected backgrounds count, but every event does a little.
    """
    weights = np.empty((1, recoils.shape[1]))
    for node in range(recoils.shape[1]):
        weights[0, node] = abs(recoils[OF_ETA, node]) + _H_OVER_ETA * abs(recoils[OF_H, node])
    signal, folded = sample.signal[0], np.empty((1, len(sample.counts)))
    fold_nodes(signal, sample.owners, weights, folded)
    totals = folded[0]
    for i in range(len(totals)):
        count = sample.counts[i]
        excess = max(count - sample.backgrounds[0, i], 0.0) ** 2 / max(count, 1e-9)
        totals[i] = (excess + 0.05 * count + 1e-6) / (totals[i] + 1e-300)
    shares, whole = np.empty(len(signal)), 1e-300
    for node in range(len(signal)):
        shares[node] = weights[0, node] * dot(signal[node], totals[sample.owners[node] * BINS :])
        whole += shares[node]
    for node in range(len(signal)):
        shares[node] /= whole
    return shares


@allocating_driver
def speed_grid(node_speeds: Floats, shares: Floats) -> SpeedGrid:
    """Knots even in √v/(√v + √mean), from the slowest node to the fastest."""
    nodes, mean = len(shares), dot(shares, node_speeds)
    places, root_mean = np.empty(padded(nodes)), math.sqrt(mean)
    lows, highs, squares = spread(1.0), spread(0.0), spread(0.0)
    for node in range(0, nodes, WIDTH):
        speed = load_within(node_speeds, node, node_speeds[0])
        own = 1.0 - root_mean / (square_root(speed) + root_mean)
        lows, highs = clip(own, 0.0, lows), clip(own, highs, 1.0)
        squares += load_within(shares, node, 0.0) * (speed - mean) * (speed - mean)
        store(places, node, own)
    low, high = 1.0, 0.0
    for lane in range(WIDTH):
        low, high = min(low, get_lane(lows, lane)), max(high, get_lane(highs, lane))
    spacing = (min(high, _HIGHEST_PLACE) - low) / (SPEEDS - 1)
    deviation = math.sqrt(total(squares) + (0.05 * mean) ** 2)
    speeds, standardised = np.empty(SPEEDS), np.empty(SPEEDS)
    per_speed = stack_array(SPEEDS, (SPEEDS,))
    for j in range(SPEEDS):
        place = low + j * spacing
        speeds[j] = mean * (place / (1 - place)) ** 2
        standardised[j] = (speeds[j] - mean) / deviation
    for j in range(SPEEDS - 1):
        per_speed[j] = 1 / (speeds[j + 1] - speeds[j])
    cells = np.empty(nodes, np.uint64)
    for node in range(nodes):
        cell = cells[node] = np.uint64(
            max(min(int((places[node] - low) * (1 / spacing)), SPEEDS - 2), 0)
        )
        places[node] = min((node_speeds[node] - speeds[cell]) * per_speed[cell], 1.0)
    return SpeedGrid(speeds, mean, standardised, cells, places)


@inner_kernel
def _add_to_knots(
    signal: Floats, owners: Integers, grid: SpeedGrid, weights: Floats, by_knot: Floats
) -> None:
    """Neighbouring nodes mostly lie between the same knots, and are added to them together."""
    lower, upper, first = stack_lanes(_LANES), stack_lanes(_LANES), 0
    for d in range(len(by_knot)):
        last = search_sorted(owners, d, True)
        node, end, first = np.uint64(first), np.uint64(last), last
        while node < end:
            cell = grid.cells[node]
            slower, faster = by_knot[d][cell], by_knot[d][cell + ONE]
            for k in range(_LANES):
                lower[k], upper[k] = load(slower, k * WIDTH), load(faster, k * WIDTH)
            while node < end and grid.cells[node] == cell:
                above = weights[node] * grid.shares[node]
                for k in range(_LANES):
                    part = load(signal[node], k * WIDTH)
                    lower[k] = multiply_add(part, weights[node] - above, lower[k])
                    upper[k] = multiply_add(part, above, upper[k])
                node += ONE
            for k in range(_LANES):
                store(slower, k * WIDTH, lower[k])
                store(faster, k * WIDTH, upper[k])


@inline_kernel
def h_weights(speeds: Floats, j: int) -> tuple[float, float]:
    """What η at the knots j and j + 1 adds to h = (2/c²) ∫ v η dv between them."""
    low, high = speeds[j], speeds[j + 1]
    third = (high - low) / (3 * SPEED_OF_LIGHT**2)
    return third * (2 * low + high), third * (low + 2 * high)


@allocating_driver
def knot_response(sample: Sample, grid: SpeedGrid, of_eta: Floats, of_h: Floats) -> Floats:
    """`LogLinearHalo.response`, with the knots as its points and the signal's shape held."""
    response = np.zeros((1, len(sample.cuts), SPEEDS, BINS))
    by_knot = response[0]
    _add_to_knots(sample.signal[0], sample.owners, grid, of_eta, by_knot)
    if dot(of_h, of_h) > 0:
        to_h = np.zeros(by_knot.shape)
        _add_to_knots(sample.signal[0], sample.owners, grid, of_h, to_h)
        for j in range(SPEEDS - 1):
            own, following = h_weights(grid.speeds, j)
            for d in range(len(by_knot)):
                add_multiple(own, to_h[d, j], by_knot[d, j])
                add_multiple(following, to_h[d, j], by_knot[d, j + 1])
                add_multiple(1.0, to_h[d, j], to_h[d, j + 1])
    return response


@inner_kernel
def fold_nodes(signal: Floats, owners: Integers, values: Floats, counts: Floats) -> None:
    """Write the counts that spectra with these values at the nodes leave in the bins, in rows."""
    first = 0
    for d in range(counts.shape[1] // BINS):
        last = search_sorted(owners, d, True)
        multiply_strip(values[:, first:last], signal[first:last], 0, counts, d * BINS)
        first = last
