"""The conditional test over all masses: its estimate and its accepted set."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.options import driver
from wimpmass._jit.roots import find_crossing
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.inversion import (
    OPEN,
    Axis,
    Scan,
    best_cell,
    closest_approach,
    grid_point,
    insert_point,
    mass_at,
)
from wimpmass.methods.conditional.kernels.labels import Pool, label_statistic, shape_statistic
from wimpmass.methods.conditional.kernels.p_value import exact_deviate


class LabelTest(NamedTuple):
    """A pool of events, how to test it, and one thread's room to do so.

    `table` may be empty unless `shape_only` or `exact`. `routes` counts the exact routes taken.
    """

    pool: Pool
    axis: Axis
    shape_only: bool
    exact: bool
    seed: int
    scales: Floats
    table: Floats
    routes: Integers


@driver
def deviate_at_mass(test: LabelTest, mass: float, exact: bool) -> float:
    """The signed deviate in σ; NaN if no event could have been seen by another nucleus."""
    if test.shape_only:
        statistic, variance = shape_statistic(test.pool, mass, test.scales, test.table)
    else:
        statistic, variance = label_statistic(test.pool, mass, test.scales, test.table)
    if not variance > 0:
        return math.nan
    if not exact:
        return statistic / math.sqrt(variance)
    deviate, route = exact_deviate(
        test.table, test.pool.starts, statistic, variance, test.shape_only, test.seed
    )
    test.routes[route] += 1
    return deviate


@driver
def deviate_at(problem: tuple[LabelTest, bool], coordinate: float) -> float:
    test, exact = problem
    return deviate_at_mass(test, mass_at(test.axis, coordinate), exact)


@driver
def estimate_mass(test: LabelTest, scan: Scan) -> tuple[float, float]:
    """Scan the masses. Returns the one with S = 0, or the closest, and its deviate; or NaN.

    Afterwards `accepted_ends` can invert the scan, with `deviate_at` and (test, test.exact).
    """
    grid, values = scan.grid[:-1], scan.values[:-1]
    gaussian, calibrated = (test, False), (test, test.exact)
    for point in range(len(grid)):
        grid[point] = grid_point(test.axis, point, len(grid))
        values[point] = deviate_at(gaussian, grid[point])
    cell = best_cell(grid, values)
    if cell != OPEN:
        estimate = find_crossing(deviate_at, gaussian, grid, values, cell, 0.0)
    else:
        estimate = closest_approach(grid, values)
        if math.isnan(estimate):
            return math.nan, math.nan
    if test.exact:
        for point in range(len(grid)):
            values[point] = deviate_at(calibrated, grid[point])
    deviate = deviate_at(calibrated, estimate)
    insert_point(scan.grid, scan.values, estimate, deviate)
    return mass_at(test.axis, estimate), deviate
