"""A detector's response to smooth steps of η, through a lattice in true energy.

Any smooth function of the true energy is known from its values on the lattice, by cubic
interpolation. So form factors, efficiencies and resolution reduce, once, to a few weights for each
event, and a trial mass costs only the steps' values on the lattice.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, multiply_add, spread, store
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
def add_to_lattice(
    row: Integers,
    node: Integers,
    weight: Floats,
    positions: Floats,
    responses: Floats,
    first: Integers,
    coefficients: Floats,
) -> None:
    """Spread each entry of a smearing matrix over the four lattice points around its node.

    `positions[node]` is in lattice units and at least 1, `responses[node, isotope]` multiplies the
    weight, and `coefficients[row, j, isotope]` belongs to the lattice point `first[row] + j`.
    """
    for entry in range(row.size):
        i, j = row[entry], node[entry]
        cell = int(positions[j])
        t = positions[j] - cell
        outer, inner = weight[entry] * t * (t - 1) / 6, weight[entry] * (t + 1) * (t - 2) / 2
        tap = cell - 1 - first[i]
        a, b, c, d = outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)
        for isotope in range(responses.shape[1]):
            response = responses[j, isotope]
            coefficients[i, tap, isotope] += response * a
            coefficients[i, tap + 1, isotope] += response * b
            coefficients[i, tap + 2, isotope] += response * c
            coefficients[i, tap + 3, isotope] += response * d


@hot_kernel
def _sum_rows(
    first: Integers,
    offsets: Integers,
    coefficients: Floats,
    values: Floats,
    out: Floats,
    sums: Floats,
) -> None:
    """For eight k: out[k, row] = Σ_j coefficients[offsets[row] + j] values[first[row] + j, k]."""
    for row in range(first.size):
        a = b = c = d = spread(0.0)  # four sums, so that none waits for the last
        own = coefficients[offsets[row] : offsets[row + 1]]
        for j in range(0, own.size, TAPS):
            at = (first[row] + j) * WIDTH
            a = multiply_add(spread(own[j]), load(values, at), a)
            b = multiply_add(spread(own[j + 1]), load(values, at + WIDTH), b)
            c = multiply_add(spread(own[j + 2]), load(values, at + 2 * WIDTH), c)
            d = multiply_add(spread(own[j + 3]), load(values, at + 3 * WIDTH), d)
        store(sums, 0, (a + b) + (c + d))
        for k in range(out.shape[0]):  # far down a tail, the interpolation may undershoot
            out[k, row] = max(sums[k], 0.0)


@kernel
def fold_steps(
    coordinates: Floats,
    weights: Floats,
    first: Integers,
    offsets: Integers,
    coefficients: Floats,
    knots: Floats,
    width: float,
) -> Floats:
    """Each step's sum over each row of coefficients.

    Step k is η = Φ((knots[k] − coordinate)/width), where the coordinate is √v. `coordinates` and
    both `weights`, of η and of h, have an entry for each isotope and lattice point. A row's
    coefficients start at its `first` point and run over the isotopes within each point. The rows'
    `offsets` in `coefficients` are multiples of four.
    """
    isotopes, points = coordinates.shape
    folded, sums = np.empty((knots.size, first.size)), np.empty(WIDTH)
    values, starts = np.zeros((points * isotopes + TAPS) * WIDTH), first * isotopes
    for start in range(0, knots.size, WIDTH):
        own = knots[start : start + WIDTH]
        for j in range(points):
            for isotope in range(isotopes):
                place, at = coordinates[isotope, j], (j * isotopes + isotope) * WIDTH
                of_eta, of_h = weights[0, isotope, j], weights[1, isotope, j]
                for k in range(own.size):
                    values[at + k] = of_eta * _step((place - own[k]) * (1 / width))
                for k in range(own.size if of_h != 0 else 0):
                    values[at + k] += of_h * _second_integral(place, own[k], width)
        _sum_rows(starts, offsets, coefficients, values, folded[start : start + WIDTH], sums)
    return folded


@kernel
def sum_points(
    first: Integers, coefficients: Floats, rows: Integers, shares: Floats, count: int
) -> tuple[Integers, Integers, Floats]:
    """The `first`, `offsets` and `coefficients` of `count` rows, as `fold_steps` takes them.

    `shares[n, i]` of the coefficients of point i go to the row `rows[n, i]`, unless that is −1.
    """
    points, taps, isotopes = coefficients.shape
    starts, stops = np.full(count, 1 << 30), np.zeros(count, np.int64)
    lengths, offsets = np.zeros(points, np.int64), np.zeros(count + 1, np.int64)
    for i in range(points):
        for j in range(taps):
            for isotope in range(isotopes):
                lengths[i] = j + 1 if coefficients[i, j, isotope] != 0 else lengths[i]
        for row in rows[:, i]:
            if row >= 0 and lengths[i]:
                starts[row] = min(starts[row], first[i])
                stops[row] = max(stops[row], first[i] + lengths[i])
    for row in range(count):
        starts[row] = min(starts[row], stops[row])
        width = (stops[row] - starts[row]) * isotopes
        offsets[row + 1] = offsets[row] + TAPS * math.ceil(width / TAPS)
    sums = np.zeros(offsets[-1])
    for i in range(points):
        for n in range(len(rows)):
            row = rows[n, i]
            if row >= 0:
                at = offsets[row] + (first[i] - starts[row]) * isotopes
                for j in range(lengths[i]):
                    for isotope in range(isotopes):
                        sums[at + j * isotopes + isotope] += (
                            shares[n, i] * coefficients[i, j, isotope]
                        )
    return starts, offsets, sums
