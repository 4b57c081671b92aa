"""From a test of each mass to the set of accepted masses.

A test is given by its signed deviate z: the Gaussian equivalent of its p-value, negative for
masses that are too light. Unlike χ² it is nearly linear, and it changes sign across an accepted
region, so a coarse grid cannot step over a narrow one. NaN marks a mass that cannot be tested,
and so is accepted.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.options import driver, inline_kernel
from wimpmass._jit.roots import Objective, find_crossing
from wimpmass._util.arrays import Floats, Integers

OPEN = -1


class Axis(NamedTuple):
    """The nuclear masses that define the scan coordinate, and the coordinate's range."""

    lightest: float
    heaviest: float
    low: float
    high: float


@inline_kernel
def mass_to_coordinate(mass: Any, lightest: float, heaviest: float) -> Any:
    """u = ln[(m + m_light)/(m + m_heavy)], the logarithm of α_light/α_heavy up to a constant.

    Two detectors see the mass only through u, and every test statistic is nearly linear in it.
    So scans are even in u, and root searches in u end after a few steps.
    """
    return np.log1p((lightest - heaviest) / (mass + heaviest))


@inline_kernel
def coordinate_to_mass(coordinate: Any, lightest: float, heaviest: float) -> Any:
    return (lightest - heaviest) / np.expm1(coordinate) - heaviest


@inline_kernel
def mass_at(axis: Axis, coordinate: float) -> float:
    return float(coordinate_to_mass(coordinate, axis.lightest, axis.heaviest))


@inline_kernel
def grid_point(axis: Axis, index: int, points: int) -> float:
    if index == points - 1:
        return axis.high
    return axis.low + (axis.high - axis.low) * index / (points - 1)


@inline_kernel
def boundary_cells(values: Floats, level: float, cells: Integers, targets: Floats) -> int:
    """List where |z| ≤ level begins and ends, in turn: the cell, or OPEN, and the z to solve for.

    The outputs need twice the length of `values`. Returns the number of entries.
    """
    count, previous = 0, 0
    for point in range(len(values)):
        side = 1 if values[point] > level else -1 if values[point] < -level else 0
        if point == 0:
            if side == 0:
                cells[count] = OPEN
                count += 1
        elif side != previous:
            for crossed in (previous, side):
                if crossed != 0:
                    cells[count], targets[count] = point - 1, crossed * level
                    count += 1
        previous = side
    if previous == 0:
        cells[count] = OPEN
        count += 1
    return count


@inline_kernel
def insert_point(grid: Floats, values: Floats, coordinate: float, value: float) -> None:
    """Insert into a scan whose last slot is free, keeping it in order."""
    slot = len(grid) - 1
    while slot > 0 and grid[slot - 1] > coordinate:
        grid[slot], values[slot] = grid[slot - 1], values[slot - 1]
        slot -= 1
    grid[slot], values[slot] = coordinate, value


class Scan(NamedTuple):
    """A test's values on a grid, with one slot for the estimate, and room to invert them."""

    grid: Floats
    values: Floats
    cells: Integers
    targets: Floats


@driver
def accepted_ends(
    deviate: Objective, problem: Any, axis: Axis, scan: Scan, level: float, ends: Floats
) -> int:
    """Write the masses at which accepted stretches begin and end; return how many there are.

    If `ends` has room for only two, they are the outer ones. An open end is 0 or infinity.
    """
    count = boundary_cells(scan.values, level, scan.cells, scan.targets)
    for slot in range(min(count, len(ends))):
        entry = count - 1 if slot == len(ends) - 1 else slot
        if scan.cells[entry] == OPEN:
            ends[slot] = 0.0 if slot == 0 else math.inf
        else:
            crossing = find_crossing(
                deviate, problem, scan.grid, scan.values, scan.cells[entry], scan.targets[entry]
            )
            ends[slot] = mass_at(axis, crossing)
        if slot > 0 and ends[slot] < ends[slot - 1]:  # two crossings of a ragged z in one cell
            ends[slot - 1], ends[slot] = ends[slot], ends[slot - 1]
    return count


@inline_kernel
def best_cell(grid: Floats, values: Floats) -> int:
    """The cell in which z changes sign, or OPEN. Of several, the peak of −∫z du.

    That integral is a quasi-likelihood: it ignores the chance crossings of a few events.
    """
    best, highest, integral = OPEN, -math.inf, 0.0
    for cell in range(len(values) - 1):
        left, right, width = values[cell], values[cell + 1], grid[cell + 1] - grid[cell]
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
    best = OPEN
    for point in range(len(values)):
        if not math.isnan(values[point]) and (
            best == OPEN or abs(values[point]) < abs(values[best])
        ):
            best = point
    if best == OPEN:
        return math.nan
    if 0 < best < len(values) - 1:
        left, middle, right = abs(values[best - 1]), abs(values[best]), abs(values[best + 1])
        if left + right > 2 * middle:
            shift = (left - right) / (2 * (left + right - 2 * middle))
            return float(grid[best] + shift * (grid[best + 1] - grid[best]))
    return float(grid[best])
