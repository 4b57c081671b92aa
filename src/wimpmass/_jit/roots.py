"""Roots and minima in one dimension, for kernels and for Python alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from wimpmass._jit.options import driver
from wimpmass._util.arrays import Floats

Deviate = Callable[[Any, float], float]

# The last step is taken without looking, and gains another factor of a hundred or so.
_DEVIATE_TOLERANCE = 2e-4

# A root search ends when its bracket has shrunk this much: at a step, z never reaches the target.
_BRACKET_TOLERANCE = 1e-4

_MOST_STEPS = 60


@driver
def find_crossing(
    deviate: Deviate, problem: Any, grid: Floats, values: Floats, cell: int, target: float
) -> float:
    """Where z passes `target` within a cell of the grid: false position, after Anderson–Björck."""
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
