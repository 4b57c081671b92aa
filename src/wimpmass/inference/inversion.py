"""From a test of each mass to the set of accepted masses.

A test is given by its *deviate* z: the signed significance in σ, which is the Gaussian equivalent
of its p-value, negative for masses that are too light. Unlike χ² it is nearly linear, and it
changes sign across an accepted region, so a coarse grid cannot step over a narrow one. NaN marks a
mass that cannot be tested, and so is accepted.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.options import driver, inline_kernel
from wimpmass._jit.roots import Objective, find_crossing
from wimpmass._util.arrays import Floats

NO_CELL = -1


class Axis(NamedTuple):
    """The nuclear masses that define the scan coordinate, and the coordinate's range."""

    lightest: float
    heaviest: float
    low: float = -math.inf
    high: float = 0.0


@inline_kernel
def coordinates_at(axis: Axis, mass: Any) -> Any:
    """u = ln[(m + m_light)/(m + m_heavy)], the logarithm of α_light/α_heavy up to a constant.

    Two detectors see the mass only through u, and every test statistic is nearly linear in it.
    So scans are even in u, and root searches in u end after a few steps.
    """
    return np.log1p((axis.lightest - axis.heaviest) / (mass + axis.heaviest))


@inline_kernel
def mass_at(axis: Axis, coordinate: Any) -> Any:
    return (axis.lightest - axis.heaviest) / np.expm1(coordinate) - axis.heaviest


@inline_kernel
def grid_point(axis: Axis, index: int, points: int) -> float:
    if index == points - 1:
        return axis.high
    return axis.low + (axis.high - axis.low) * index / (points - 1)


class Scan(NamedTuple):
    """A test's values on a grid of coordinates, with one more slot for the estimate."""

    grid: Floats
    values: Floats


@inline_kernel
def insert_point(scan: Scan, coordinate: float, value: float) -> None:
    """Insert into a scan whose last slot is free, keeping it in order."""
    grid, values, slot = scan.grid, scan.values, len(scan.grid) - 1
    while slot > 0 and grid[slot - 1] > coordinate:
        grid[slot], values[slot] = grid[slot - 1], values[slot - 1]
        slot -= 1
    grid[slot], values[slot] = coordinate, value


@inline_kernel
def side_of(deviate: float, sigma: float) -> int:
    """−1 for a mass rejected as too light, 1 as too heavy, and 0 if it is accepted."""
    return 1 if deviate > sigma else -1 if deviate < -sigma else 0


@driver
def narrow_scan(
    deviate: Objective, problem: Any, axis: Axis, scan: Scan, low: float, high: float
) -> None:
    """Move the points beyond these masses onto them."""
    first, last = coordinates_at(axis, low), coordinates_at(axis, high)
    moved_to = value = math.nan
    for point in range(len(scan.grid)):
        inside = min(max(scan.grid[point], first), last)
        if inside != scan.grid[point]:
            if inside != moved_to:
                moved_to, value = inside, deviate(problem, inside)
            scan.grid[point], scan.values[point] = inside, value


@driver
def outer_ends(
    deviate: Objective, problem: Any, axis: Axis, scan: Scan, sigma: float, low: float, high: float
) -> tuple[float, float]:
    """The least and greatest accepted mass: `low` or `high` if open, and NaN if there is none."""
    grid, values = scan
    lower, upper, last = low, high, len(values) - 2
    side = side_of(values[0], sigma)
    if side != 0:
        cell = 0
        while cell <= last and side_of(values[cell + 1], sigma) == side:
            cell += 1
        if cell > last:
            return math.nan, math.nan
        lower = mass_at(axis, find_crossing(deviate, problem, grid, values, cell, side * sigma))
    side = side_of(values[-1], sigma)
    if side != 0:
        while side_of(values[last], sigma) == side:
            last -= 1
        upper = mass_at(axis, find_crossing(deviate, problem, grid, values, last, side * sigma))
    return min(lower, upper), max(lower, upper)  # a ragged z may cross out of order in one cell


@inline_kernel
def best_cell(grid: Floats, values: Floats) -> int:
    """The cell in which z changes sign, or NO_CELL. Of several, the peak of −∫z du.

    That integral is a quasi-likelihood: it ignores the chance crossings of a few events.
    """
    best, highest, integral = NO_CELL, -math.inf, 0.0
    for cell in range(len(values) - 1):
        # As Python, the arithmetic of floats is quicker than that of NumPy's scalars.
        left, right = float(values[cell]), float(values[cell + 1])
        width = float(grid[cell + 1] - grid[cell])
        if math.isnan(left) or math.isnan(right):
            continue
        if (left < 0) != (right < 0):
            height = integral - width * left * left / (2 * (left - right))
            if height > highest:
                best, highest = cell, height
        integral -= width * (left + right) / 2
    return best


@inline_kernel
def closest_approach(grid: Floats, values: Floats) -> float:
    """Where |z| is least, if it never changes sign. NaN if no mass can be tested."""
    best = -1
    for point in range(len(values)):
        if not math.isnan(values[point]) and (best < 0 or abs(values[point]) < abs(values[best])):
            best = point
    if best < 0:
        return math.nan
    if 0 < best < len(values) - 1:
        left, middle, right = abs(values[best - 1]), abs(values[best]), abs(values[best + 1])
        if left + right > 2 * middle:
            shift = (left - right) / (2 * (left + right - 2 * middle))
            return float(grid[best] + shift * (grid[best + 1] - grid[best]))
    return float(grid[best])
