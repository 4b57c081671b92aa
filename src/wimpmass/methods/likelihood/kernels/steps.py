"""A detector's response to smooth steps of η, through a lattice in true energy.

Any smooth function of the true energy is known from its values on the lattice, by cubic
interpolation. So form factors, efficiencies and resolution reduce, once, to a few weights for each
event, and a trial mass costs only the steps' values on the lattice.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.options import hot_kernel, inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.physics.constants import SPEED_OF_LIGHT

STEP_REACH = 8.0  # in widths; beyond it a step is 0 or 1 to rounding
TAPS = 4

# Φ(−z) and its slope per row, for cubic Hermite interpolation: good to 1e-9, and far quicker.
_ROWS_PER_WIDTH = 32
_PULLS = np.arange(-STEP_REACH, STEP_REACH + 1, 1 / _ROWS_PER_WIDTH)
_HEIGHTS = np.array([0.5 * math.erfc(z / math.sqrt(2)) for z in _PULLS])
_SLOPES = -np.exp(-0.5 * _PULLS**2) / (math.sqrt(2 * math.pi) * _ROWS_PER_WIDTH)


@inline_kernel
def _step(z: float) -> float:
    if not abs(z) < STEP_REACH:
        return 1.0 if z < 0 else 0.0
    place = (z + STEP_REACH) * _ROWS_PER_WIDTH
    row = np.uint64(place)
    t, after = place - row, row + np.uint64(1)
    fall = _HEIGHTS[after] - _HEIGHTS[row]
    bend = (_SLOPES[row] - fall) * (1 - t) - (_SLOPES[after] - fall) * t
    return float(_HEIGHTS[row] + t * (fall + (1 - t) * bend))


@inline_kernel
def _second_integral(coordinate: float, knot: float, width: float) -> float:
    """h of a step: (4/c²) ∫ y³ Φ((knot − y)/width) dy from the coordinate up, by parts."""
    z = (coordinate - knot) / width
    if not z < STEP_REACH:
        return 0.0
    tail, bell = 0.5 * math.erfc(z / math.sqrt(2)), math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    second = z * bell + tail  # the Gaussian's moments above z
    third, fourth = (z * z + 2) * bell, z**3 * bell + 3 * second
    spread = 4 * knot**3 * bell + width * (
        6 * knot**2 * second + width * (4 * knot * third + width * fourth)
    )
    return ((knot**4 - coordinate**4) * tail + width * spread) / SPEED_OF_LIGHT**2


@hot_kernel
def deposit(
    row: Integers,
    node: Integers,
    weight: Floats,
    positions: Floats,
    responses: Floats,
    first: Integers,
    deposits: Floats,
) -> None:
    """Spread each entry of a smearing matrix over the four lattice points around its node.

    `positions[node]` is in lattice units and at least 1, `responses[node, isotope]` multiplies the
    weight, and `deposits[isotope, j, row]` belongs to the lattice point `first[row] + j`.
    """
    for entry in range(row.size):
        i, j = row[entry], node[entry]
        cell = int(positions[j])
        t = positions[j] - cell
        outer, inner = weight[entry] * t * (t - 1) / 6, weight[entry] * (t + 1) * (t - 2) / 2
        tap = cell - 1 - first[i]
        for isotope in range(responses.shape[1]):
            response = responses[j, isotope]
            deposits[isotope, tap, i] += response * outer * (2 - t)
            deposits[isotope, tap + 1, i] += response * inner * (t - 1)
            deposits[isotope, tap + 2, i] -= response * inner * t
            deposits[isotope, tap + 3, i] += response * outer * (t + 1)


@hot_kernel
def _add_isotope(first: Integers, deposits: Floats, values: Floats, densities: Floats) -> None:
    """Neighbouring events share their lattice points, so the loop over them vectorises."""
    start = 0
    while start < first.size:
        point, stop = first[start], start + 1
        while stop < first.size and first[stop] == point:
            stop += 1
        for tap in range(0, deposits.shape[0], TAPS):
            a, b, c, d = deposits[tap], deposits[tap + 1], deposits[tap + 2], deposits[tap + 3]
            for k in range(values.shape[0]):
                at, out = values[k, point + tap :], densities[k]
                for_a, for_b, for_c, for_d = at[0], at[1], at[2], at[3]
                for i in range(np.uint64(start), np.uint64(stop)):
                    out[i] += for_a * a[i] + for_b * b[i] + for_c * c[i] + for_d * d[i]
        start = stop


@kernel
def fold_steps(
    coordinates: Floats,
    first: Integers,
    deposits: Floats,
    window: Floats,
    weights: Floats,
    knots: Floats,
    width: float,
) -> tuple[Floats, Floats]:
    """Each step's density at each event, and its integral over the window.

    Step k is η = Φ((knots[k] − coordinate)/width), where the coordinate is √v. `coordinates`, both
    `weights` (of η and of h) and `window`, the weights of the window's integral, have an entry for
    each isotope and lattice point. The deposits of an event must number a multiple of four.
    """
    isotopes, taps, events = deposits.shape
    densities, totals = np.zeros((knots.size, events)), np.zeros(knots.size)
    values = np.zeros((knots.size, window.shape[1] + taps))
    for isotope in range(isotopes):
        of_eta, of_h, places = weights[0, isotope], weights[1, isotope], coordinates[isotope]
        for k in range(knots.size):
            slope, offset, total = 1 / width, knots[k] / width, 0.0
            for j in range(window.shape[1]):
                value = of_eta[j] * _step(slope * places[j] - offset)
                if of_h[j] != 0:
                    value += of_h[j] * _second_integral(places[j], knots[k], width)
                values[k, j] = value
                total += window[isotope, j] * value
            totals[k] += total
        _add_isotope(first, deposits[isotope], values, densities)
    for k in range(knots.size):
        for i in range(events):  # far down a tail, the interpolation may undershoot
            densities[k, i] = max(densities[k, i], 0.0)
    return densities, totals
