"""The conditional test over all masses: its estimate and its accepted set."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.options import driver, inline_kernel
from wimpmass._jit.roots import find_crossing
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import (
    NO_CELL,
    Axis,
    Scan,
    best_cell,
    closest_approach,
    grid_point,
    insert_point,
    mass_at,
)
from wimpmass.methods.conditional.kernels.labels import Pool, label_statistic, shape_statistic
from wimpmass.methods.conditional.kernels.p_value import GAUSSIAN_LIMIT, exact_deviate


class LabelTest(NamedTuple):
    """A pool of events, how to test it, and one thread's room to do so.

    `table` may be empty unless `shape_only` or `exact`.
    """

    pool: Pool
    axis: Axis
    shape_only: bool
    exact: bool
    seed: int
    scales: Floats
    table: Floats


class Estimate(NamedTuple):
    """Bit r of `routes` is set if the scan took the route `ROUTES[r]` to an exact p-value."""

    mass: float
    deviate: float
    routes: int


@driver
def deviate_and_route(test: LabelTest, mass: float, exact: bool) -> tuple[float, int]:
    """The deviate in σ; NaN if no event could have been seen by another nucleus."""
    if test.shape_only:
        statistic, variance = shape_statistic(test.pool, mass, test.scales, test.table)
    else:
        statistic, variance = label_statistic(test.pool, mass, test.scales, test.table)
    if not variance > 0:
        return math.nan, GAUSSIAN_LIMIT
    if not exact:
        return statistic / math.sqrt(variance), GAUSSIAN_LIMIT
    return exact_deviate(
        test.table, test.pool.starts, statistic, variance, test.shape_only, test.seed
    )


@inline_kernel
def deviate_at_mass(test: LabelTest, mass: float, exact: bool) -> float:
    return deviate_and_route(test, mass, exact)[0]


@driver
def deviate_at(problem: tuple[LabelTest, bool], coordinate: float) -> float:
    test, exact = problem
    return deviate_at_mass(test, mass_at(test.axis, coordinate), exact)


@driver
def estimate_mass(test: LabelTest, scan: Scan) -> Estimate:
    """Scan the masses for the one with S = 0, or the closest. It is NaN if none can be tested.

    Afterwards the scan can be inverted, with `deviate_at` and (test, test.exact).
    """
    grid, values = scan.grid[:-1], scan.values[:-1]
    gaussian = (test, False)
    for point in range(len(grid)):
        grid[point] = grid_point(test.axis, point, len(grid))
        values[point] = deviate_at(gaussian, grid[point])
    cell = best_cell(grid, values)
    if cell != NO_CELL:
        estimate = find_crossing(deviate_at, gaussian, grid, values, cell, 0.0)
    else:
        estimate = closest_approach(grid, values)
        if math.isnan(estimate):
            return Estimate(math.nan, math.nan, 0)
    mass, routes = mass_at(test.axis, estimate), 0
    scan.grid[-1] = estimate
    for point in range(0 if test.exact else len(grid), len(scan.grid)):
        deviate, route = deviate_and_route(test, mass_at(test.axis, scan.grid[point]), test.exact)
        scan.values[point] = deviate
        if test.exact and not math.isnan(deviate):
            routes |= 1 << route
    insert_point(scan, estimate, deviate)
    return Estimate(mass, deviate, routes)
