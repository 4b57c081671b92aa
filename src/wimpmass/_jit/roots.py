"""Roots and minima in one dimension, for kernels and for Python alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.options import driver, inline_kernel
from wimpmass._util.arrays import Floats

# A function of (problem, x). Kernels have no closures, so the problem carries all its data.
Objective = Callable[[Any, float], float]

# The last step is taken without looking, and gains another factor of a hundred or so.
_DEVIATE_TOLERANCE = 2e-4

# A root search ends when its bracket has shrunk this much: at a step, z never reaches the target.
_BRACKET_TOLERANCE = 1e-4

_MOST_STEPS = 60
_GOLDEN = 0.381966
_TRUSTED_PARABOLAS = 16


@driver
def find_crossing(
    deviate: Objective, problem: Any, grid: Floats, values: Floats, cell: int, target: float
) -> float:
    """Where z, in σ, passes `target` within a cell: false position, after Anderson–Björck."""
    kept, latest = grid[cell], grid[cell + 1]
    f_kept = (0.0 if math.isnan(values[cell]) else values[cell]) - target
    f_latest = (0.0 if math.isnan(values[cell + 1]) else values[cell + 1]) - target
    smallest_bracket = _BRACKET_TOLERANCE * (latest - kept)
    stalled = False
    for step in range(_MOST_STEPS):
        if f_latest == f_kept or f_latest == 0:
            break
        guess = latest - f_latest * (latest - kept) / (f_latest - f_kept)
        if abs(f_latest) < _DEVIATE_TOLERANCE or abs(latest - kept) <= smallest_bracket:
            latest = guess
            break
        if stalled or math.isnan(guess):
            guess = (kept + latest) / 2
        found = deviate(problem, guess)
        f_guess = (0.0 if math.isnan(found) else found) - target
        stalled = step > 1 and not stalled and abs(f_guess) > 0.5 * abs(f_latest)
        if (f_guess < 0) == (f_latest < 0):
            shrink = 1 - f_guess / f_latest
            f_kept *= shrink if shrink > 0 else 0.5
        else:
            kept, f_kept = latest, f_latest
        latest, f_latest = guess, f_guess
    return float(latest)


class Minimum(NamedTuple):
    position: float
    value: float


@inline_kernel
def find_minimum(
    function: Objective, problem: Any, grid: Floats, values: Floats, tolerance: float, smooth: bool
) -> Minimum:
    """Refine the least of a function's values on a grid, whose ends are the bounds.

    As in Brent's method, a parabola runs through the best point x, the second best w and the
    third v, and a golden section replaces it where it fails. For a `smooth` function a parabola
    that stays at x ends the search; otherwise the bracket must close, which takes two more calls.
    """
    best = 0
    for point in range(len(grid)):
        if values[point] < values[best]:
            best = point
    before, after = max(best - 1, 0), min(best + 1, len(grid) - 1)
    low, high, x, f = grid[before], grid[after], grid[best], values[best]
    w, fw, v, fv = low, values[before], high, values[after]
    for step in range(2 * _MOST_STEPS):
        near, far = (x - w) * (f - fv), (x - v) * (f - fw)
        trial = math.nan
        if far != near and (step < _TRUSTED_PARABOLAS or step % 2):  # they creep near a corner
            trial = x - ((x - v) * far - (x - w) * near) / (2 * (far - near))
        nudged = x + math.copysign(tolerance / 2, low + high - 2 * x)
        if x == grid[0] or x == grid[-1]:  # is the bound itself the minimum?
            trial = nudged
        elif not low < trial < high:
            trial = x + _GOLDEN * (high - x if high - x > x - low else low - x)
        elif abs(trial - x) < tolerance:
            if smooth:
                break
            trial = nudged
        f_trial = function(problem, trial)
        if f_trial < f:
            low, high = (x, high) if trial > x else (low, x)
            v, fv, w, fw, x, f = w, fw, x, f, trial, f_trial
        else:
            low, high = (low, trial) if trial > x else (trial, high)
            if f_trial <= fw or w == x:
                v, fv, w, fw = w, fw, trial, f_trial
            else:
                v, fv = trial, f_trial
        if max(x - low, high - x) < 0.75 * tolerance:
            break
    return Minimum(float(x), float(f))


def bounded_minimum(
    function: Callable[[float], float], low: float, high: float, tolerance: float = 1e-6
) -> Minimum:
    """The same for a plain function between two bounds. Its values must be finite."""
    grid = np.linspace(low, high, 5)
    values = np.array([function(x) for x in grid])
    return find_minimum(lambda _, x: function(x), None, grid, values, tolerance, smooth=False)
