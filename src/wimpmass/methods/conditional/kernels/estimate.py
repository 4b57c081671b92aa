"""The conditional test over all masses: its estimate and its accepted set.

All masses get the cheap Gaussian deviate, with a *doubt*: how far from it the test's own may lie.
The test itself is made only where that doubt could change what is accepted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.options import driver, inline_kernel
from wimpmass._jit.roots import find_crossing
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import (
    NO_CELL,
    Scan,
    best_cell,
    closest_approach,
    grid_point,
    insert_point,
    mass_at,
    side_of,
)
from wimpmass.methods.conditional.kernels.deviate import (
    LabelTest,
    deviate_and_route,
    deviate_at,
    label_sums,
)
from wimpmass.methods.conditional.kernels.labels import label_statistic
from wimpmass.methods.conditional.kernels.p_value import GAUSSIAN_LIMIT, is_gaussian, lyapunov_ratio

# Up to this level, and this Lyapunov ratio, the doubt is that ratio times a factor. These are
# measured, and not proven: see `benchmarks/screening.py`.
_HIGHEST_LEVEL, _HIGHEST_RATIO, _DOUBT_PER_RATIO = 2.0, 0.7, 0.6

# In a large pool, a glance at one event in n shows that a mass is far off. Its noise is at most
# √n σ, and it is trusted beyond `_FAR_OFF` times that.
_LARGE_POOL, _FAR_OFF = 40_000, 7.0


class ScreenedScan(NamedTuple):
    """A scan and the doubt of each value, which is 0 for those of the test itself."""

    grid: Floats
    values: Floats
    doubts: Floats


class LabelEstimate(NamedTuple):
    """Bit r of `routes` is set if the scan took the route `ROUTES[r]` to an exact p-value."""

    mass: float
    deviate: float
    routes: int


@inline_kernel
def _screen(test: LabelTest, mass: float, glance: bool) -> tuple[float, float]:
    """The Gaussian deviate and its doubt."""
    no_table = test.table[:0]
    if glance:
        stride = 16 + test.pool.starts[-1] // _LARGE_POOL
        sums = label_statistic(test.pool, mass, test.scales, no_table, stride, False)
        if sums.variance > 0 and lyapunov_ratio(sums) * math.sqrt(stride) < 0.3:
            deviate = sums.statistic / math.sqrt(sums.variance)
            if abs(deviate) > _FAR_OFF * math.sqrt(stride):
                return deviate, abs(deviate) / 2
    sums = label_sums(test, mass, test.table if test.shape_only else no_table)
    if not sums.variance > 0:
        return math.nan, 0.0
    deviate = sums.statistic / math.sqrt(sums.variance)
    if not test.exact or is_gaussian(sums):
        return deviate, 0.0
    ratio = lyapunov_ratio(sums)
    return deviate, _DOUBT_PER_RATIO * ratio if ratio < _HIGHEST_RATIO else math.inf


@driver
def _resolve(test: LabelTest, scan: ScreenedScan, point: int) -> int:
    """Make the test at one point, and return the bit of its route."""
    deviate, route = deviate_and_route(test, mass_at(test.axis, scan.grid[point]), test.exact)
    scan.values[point], scan.doubts[point] = deviate, 0.0
    return 1 << route if test.exact and not math.isnan(deviate) else 0


@driver
def settle(test: LabelTest, scan: ScreenedScan, sigma: float) -> int:
    """Ready the scan for its inversion at `sigma`. Returns the bits of the routes taken.

    Both ends of every cell in which an interval ends are then the test's own values.
    """
    values, doubts, routes = scan.values, scan.doubts, 0
    for point in range(len(values)):
        value, doubt = float(values[point]), float(doubts[point])
        if doubt > 0 and (sigma > _HIGHEST_LEVEL or abs(abs(value) - sigma) < doubt):
            routes |= _resolve(test, scan, point)
    cell, left = 0, side_of(values[0], sigma)
    while cell < len(values) - 1:
        right = side_of(values[cell + 1], sigma)
        if left != right and (doubts[cell] > 0 or doubts[cell + 1] > 0):
            routes |= _resolve(test, scan, cell if doubts[cell] > 0 else cell + 1)
            cell = max(cell - 1, 0)  # the end may have moved
            left = side_of(values[cell], sigma)
        else:
            cell, left = cell + 1, right
    return routes


@inline_kernel
def _insert_estimate(scan: ScreenedScan, coordinate: float, deviate: float) -> None:
    slot = len(scan.grid) - 1
    while slot > 0 and scan.grid[slot - 1] > coordinate:
        scan.doubts[slot] = scan.doubts[slot - 1]
        slot -= 1
    scan.doubts[slot] = 0.0
    insert_point(Scan(scan.grid, scan.values), coordinate, deviate)


@driver
def estimate_mass(test: LabelTest, scan: ScreenedScan) -> LabelEstimate:
    """Scan the masses for the one with S = 0, or the closest. It is NaN if none can be tested.

    Afterwards the scan can be inverted at 1σ and 2σ, with `deviate_at` and (test, test.exact).
    """
    grid, values, routes = scan.grid[:-1], scan.values[:-1], 0
    glance = test.pool.starts[-1] > _LARGE_POOL and not test.shape_only
    while True:
        for point in range(len(grid)):
            coordinate = grid_point(test.axis, point, len(grid))
            deviate, doubt = _screen(test, mass_at(test.axis, coordinate), glance)
            grid[point], values[point], scan.doubts[point] = coordinate, deviate, doubt
            if test.exact and doubt == 0 and not math.isnan(deviate):
                routes |= 1 << GAUSSIAN_LIMIT
        cell = best_cell(grid, values)
        if cell != NO_CELL or not glance:
            break
        glance = False  # the closest approach needs true values
    if cell != NO_CELL:
        estimate = find_crossing(deviate_at, (test, False), grid, values, cell, 0.0)
    else:
        estimate = closest_approach(grid, values)
        if math.isnan(estimate):
            return LabelEstimate(math.nan, math.nan, 0)
    scan.grid[-1] = estimate
    routes |= _resolve(test, scan, len(grid))
    deviate = scan.values[-1]
    _insert_estimate(scan, estimate, deviate)
    if test.exact or glance:
        routes |= settle(test, scan, 1.0) | settle(test, scan, 2.0)
    return LabelEstimate(mass_at(test.axis, estimate), deviate, routes)
