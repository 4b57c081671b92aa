"""From the score along one parameter to its profile Λ = −2 ∫ z s du, on the χ² scale.

s is the fall of z itself, −dz/du, held between two multiples of its expected value √I. So Λ = z²
wherever z behaves, and Λ does not come back down where the data merely stop saying anything.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import (
    allocating_driver,
    driver,
    hot_kernel,
    inline_kernel,
    inner_kernel,
    kernel,
)
from wimpmass._jit.roots import Minimum
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.inversion import Scan, insert_point
from wimpmass.methods.score.kernels.statistic import Point
from wimpmass.physics.quadrature import gauss_rule

FINEST = 8  # places to each step of the first scan
_LEAST_FALL, _GREATEST_FALL, _SOFTNESS = 0.2, 1.5, 0.15  # in units of √I
# A step is halved if z changes by more than this within it, and comes this close to zero.
_LARGEST_CHANGE, _NEAR = 1.25, 3.5
_HOPELESS = 100.0  # a misfit this far above the least, and twice as large, marks no solution
_GAUSS_NODES, _GAUSS_WEIGHTS = gauss_rule([0.0, 1.0], 5)


class Trace(NamedTuple):
    """The `Point`s at the places of an even grid, or NaN at those that were not needed."""

    deviates: Floats
    root_informations: Floats
    misfits: Floats


class Profile(NamedTuple):
    """z and √I as cubics between the places of a Trace, and Λ at each of those."""

    grid: Floats
    deviates: Floats
    deviate_slopes: Floats
    root_informations: Floats
    information_slopes: Floats
    heights: Floats


@driver
def fill_trace(
    evaluate: Callable[[Any, int], Point], problem: Any, trace: Trace, ceiling: float
) -> None:
    """Scan, then halve the steps around each solution whose misfit could lie below `ceiling`."""
    deviates = trace.deviates
    for place in range(len(deviates)):
        deviates[place] = math.nan
    stride = FINEST
    while stride:
        for place in range(0, len(deviates), stride):
            if math.isnan(deviates[place]) and (
                stride == FINEST or _is_coarse(trace, place - stride, place + stride, ceiling)
            ):
                point = evaluate(problem, place)
                deviates[place], trace.root_informations[place], trace.misfits[place] = point
        stride //= 2


@inline_kernel
def _is_coarse(trace: Trace, before: int, after: int, ceiling: float) -> bool:
    left, right = trace.deviates[before], trace.deviates[after]
    if not (left - right > _LARGEST_CHANGE and left > -_NEAR and right < _NEAR):  # or either is NaN
        return False
    return bool(min(trace.misfits[before] - left**2, trace.misfits[after] - right**2) < ceiling)


@allocating_driver
def _slopes(grid: Floats, values: Floats) -> Floats:
    """At each point, of the parabola through it and its neighbours."""
    slopes = np.empty(len(grid))
    for i in range(len(grid)):
        j = min(max(i, 1), len(grid) - 2)
        before = (values[j] - values[j - 1]) / (grid[j] - grid[j - 1])
        after = (values[j + 1] - values[j]) / (grid[j + 1] - grid[j])
        bend = (after - before) / (grid[j + 1] - grid[j - 1])
        slopes[i] = before + bend * (2 * grid[i] - grid[j - 1] - grid[j])
    return slopes


@inline_kernel
def _cubic(
    grid: Floats, values: Floats, slopes: Floats, cell: int, at: float
) -> tuple[float, float]:
    """Hermite's cubic, and its slope."""
    width = grid[cell + 1] - grid[cell]
    t, chord = (at - grid[cell]) / width, (values[cell + 1] - values[cell]) / width
    second = 3 * chord - 2 * slopes[cell] - slopes[cell + 1]
    third = slopes[cell] + slopes[cell + 1] - 2 * chord
    value = values[cell] + width * t * (slopes[cell] + t * (second + t * third))
    return value, slopes[cell] + t * (2 * second + 3 * t * third)


@inner_kernel
def _slope_in(profile: Profile, cell: int, at: float) -> float:
    """dΛ/du, with the limits on s rounded off so that it is smooth."""
    grid = profile.grid
    deviate, slope = _cubic(grid, profile.deviates, profile.deviate_slopes, cell, at)
    root = max(
        _cubic(grid, profile.root_informations, profile.information_slopes, cell, at)[0], 0.0
    )
    low, high, soft = _LEAST_FALL * root, _GREATEST_FALL * root, _SOFTNESS * root
    twice_fall = low + high + math.hypot(slope + low, soft) - math.hypot(slope + high, soft)
    return -deviate * twice_fall


@inline_kernel
def _cell_of(profile: Profile, at: float) -> int:
    return min(max(search_sorted(profile.grid, at, True) - 1, 0), len(profile.grid) - 2)


@inner_kernel
def _height_in(profile: Profile, cell: int, at: float) -> float:
    start, rise = profile.grid[cell], 0.0
    for k in range(len(_GAUSS_NODES)):
        rise += _GAUSS_WEIGHTS[k] * _slope_in(profile, cell, start + (at - start) * _GAUSS_NODES[k])
    return float(profile.heights[cell] + (at - start) * rise)


@hot_kernel
def height_at(profile: Profile, at: float) -> float:
    """Λ. Beyond the grid it stays as at the end."""
    at = min(max(at, profile.grid[0]), profile.grid[-1])
    return _height_in(profile, _cell_of(profile, at), at)


@hot_kernel
def slope_at(profile: Profile, at: float) -> float:
    inside = profile.grid[0] <= at <= profile.grid[-1]
    return _slope_in(profile, _cell_of(profile, at), at) if inside else 0.0


@inner_kernel
def _point_toward_the_fit(places: Integers, misfits: Floats, deviates: Floats) -> None:
    """Where no halo comes near the data, z may have either sign, and would dig a false minimum."""
    best = places[0]
    for place in places:
        best = place if misfits[place] < misfits[best] else best
    hopeless = misfits[best] + max(misfits[best], _HOPELESS)
    for i, place in enumerate(places):
        if misfits[place] - deviates[i] ** 2 > hopeless:
            deviates[i] = math.copysign(deviates[i], best - place)


@kernel
def integrate(places: Floats, trace: Trace) -> Profile:
    """The profile over the coordinates `places`, with Λ = 0 at the first."""
    used = np.empty(len(places), np.int64)
    count = 0
    for place in range(len(places)):
        if not math.isnan(trace.deviates[place]):
            used[count] = place
            count += 1
    grid, deviates, roots = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        grid[i], deviates[i] = places[used[i]], trace.deviates[used[i]]
        roots[i] = trace.root_informations[used[i]]
    _point_toward_the_fit(used[:count], trace.misfits, deviates)
    heights = np.zeros(count)
    profile = Profile(grid, deviates, _slopes(grid, deviates), roots, _slopes(grid, roots), heights)
    for cell in range(count - 1):
        heights[cell + 1] = _height_in(profile, cell, grid[cell + 1])
    return profile


@hot_kernel
def minimum_in(profile: Profile, cell: int) -> Minimum:
    """Λ where z falls through zero within a cell, or else at the cell's lower end."""
    low, high = profile.grid[cell], profile.grid[cell + 1]
    if profile.deviates[cell] > 0 >= profile.deviates[cell + 1]:
        for _ in range(40):
            middle = (low + high) / 2
            if _cubic(profile.grid, profile.deviates, profile.deviate_slopes, cell, middle)[0] > 0:
                low = middle
            else:
                high = middle
    elif _height_in(profile, cell, high) < profile.heights[cell]:
        low = high
    return Minimum(low, _height_in(profile, cell, low))


@driver
def settle(profile: Profile) -> float:
    """Shift Λ so that its least value is 0, and return where that lies."""
    best = Minimum(math.nan, math.nan)
    for cell in range(len(profile.grid) - 1):
        other = minimum_in(profile, cell)
        if cell == 0 or other.value < best.value:
            best = other
    for i in range(len(profile.heights)):
        profile.heights[i] -= best.value
    return best.position


@driver
def profile_deviate(settled: tuple[Profile, float], at: float) -> float:
    profile, best = settled
    return math.copysign(math.sqrt(max(height_at(profile, at), 0.0)), at - best)


@allocating_driver
def deviate_scan(profile: Profile, best: float) -> Scan:
    """The signed deviates at the profile's grid and at its minimum."""
    size = len(profile.grid)
    scan = Scan(np.empty(size + 1), np.empty(size + 1))
    for i in range(size):
        scan.grid[i], scan.values[i] = (
            profile.grid[i],
            profile_deviate((profile, best), profile.grid[i]),
        )
    insert_point(scan, best, 0.0)
    return scan
