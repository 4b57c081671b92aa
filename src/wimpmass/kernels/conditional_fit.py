"""The conditional test over all masses: its estimate and its accepted set."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass.kernels.inversion import (
    OPEN,
    Axis,
    Scan,
    accepted_ends,
    best_cell,
    closest_approach,
    find_crossing,
    grid_point,
    insert_point,
    mass_at,
)
from wimpmass.kernels.jit import Floats, Integers, driver
from wimpmass.kernels.label_calibration import exact_deviate
from wimpmass.kernels.labels import Pool, label_statistic, shape_statistic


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
def _deviate(test: LabelTest, mass: float, exact: bool) -> float:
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
def deviate_at_mass(test: LabelTest, mass: float) -> float:
    """The signed deviate in σ; NaN if no event could have been seen by another nucleus."""
    return _deviate(test, mass, test.exact)


@driver
def _calibrated(test: LabelTest, coordinate: float) -> float:
    return _deviate(test, mass_at(test.axis, coordinate), test.exact)


@driver
def _gaussian(test: LabelTest, coordinate: float) -> float:
    return _deviate(test, mass_at(test.axis, coordinate), False)


@driver
def estimate_mass(test: LabelTest, scan: Scan) -> float:
    """Scan the masses and return the one with S = 0, or the closest. NaN if none can be tested."""
    grid, values = scan.grid[:-1], scan.values[:-1]
    for point in range(len(grid)):
        grid[point] = grid_point(test.axis, point, len(grid))
        values[point] = _gaussian(test, grid[point])
    cell = best_cell(grid, values)
    if cell != OPEN:
        estimate = find_crossing(_gaussian, test, grid, values, cell, 0.0)
    else:
        estimate = closest_approach(grid, values)
        if math.isnan(estimate):
            return estimate
    if test.exact:
        for point in range(len(grid)):
            values[point] = _calibrated(test, grid[point])
    insert_point(scan.grid, scan.values, estimate, _calibrated(test, estimate))
    return mass_at(test.axis, estimate)


@driver
def conditional_ends(test: LabelTest, scan: Scan, level: float, ends: Floats) -> int:
    """After `estimate_mass`: the ends of the accepted stretches, as `accepted_ends`."""
    return accepted_ends(_calibrated, test, test.axis, scan, level, ends)
