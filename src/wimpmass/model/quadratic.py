"""The minimum of a convex quadratic over x ≥ 0, by Lawson and Hanson's active sets.

A variable is either *free* or held at zero. Each change between the two is one step of Gauss and
Jordan's elimination in a symmetric tableau: the sweep operator.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import (
    WIDTH,
    clip,
    load,
    multiply_add,
    spread,
    store,
    where_at_most,
    with_lane,
)
from wimpmass._jit.matrices import padded
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats


class Quadratic(NamedTuple):
    """Room for a problem, which may use only the first few variables.

    Attributes:
        tableau: the Hessian, and then one more row and column for the solver.
        point, gradient: the start, which becomes the solution; and the gradient at the start.
        ridges: what is added to the Hessian's diagonal, and so the least that a pivot can be.
    """

    tableau: Floats
    point: Floats
    gradient: Floats
    ridges: Floats
    is_free: Floats
    scratch: Floats


@allocating_driver
def quadratic_for(variables: int) -> Quadratic:
    width = padded(variables + 1)
    rows = np.zeros((5, width))
    return Quadratic(np.empty((width, width)), rows[0], rows[1], rows[2], rows[3], rows[4])


@inner_kernel
def _sweep(problem: Quadratic, count: int, own: int) -> None:
    """Free a variable that is held, or hold a free one.

    The tableau's last row keeps the free variables' best values, and for each other one the rate
    at which it would lower the quadratic.
    """
    tableau, old, was_free = problem.tableau, problem.scratch, problem.is_free[own]
    sign = 1 - 2 * was_free
    inverse = 1 / max(sign * tableau[own, own], (1 - was_free) * problem.ridges[own])
    problem.is_free[own] = 1 - was_free
    for first in range(0, count + 1, WIDTH):
        store(old, first, load(tableau[own], first))
    for first in range(0, count + 1, WIDTH):
        own_row = load(old, first) * inverse
        kept = with_lane(spread(1.0), own - first, 0.0)
        change = with_lane(own_row * -sign, own - first, inverse)
        for row in range(count + 1):
            entries = multiply_add(change, old[row], kept * load(tableau[row], first))
            store(tableau[row], first, entries)
        store(tableau[own], first, with_lane(own_row, own - first, -sign * inverse))


@inline_kernel
def _least(values: Floats, count: int, bound: float) -> int:
    """The index of the least of the first values, or −1 if none lies below the bound."""
    found = -1
    for a in range(count):
        found, bound = a if values[a] < bound else found, min(bound, values[a])
    return found


@inner_kernel
def minimise_quadratic(problem: Quadratic, count: int) -> bool:
    """Move the point to the minimum in the first `count` variables. False if rounding spoils it."""
    tableau, point, gradient, ridges, is_free, keys = problem
    best = tableau[count]
    for a in range(count):
        tableau[a, a] += ridges[a]
        tableau[a, count] = best[a] = -gradient[a]
        is_free[a] = 0.0
    for a in range(count):
        if point[a] > 0:
            _sweep(problem, count, a)
    for a in range(count):  # only now, so that rounding errors shrink with the step
        tableau[a, count] = best[a] = best[a] + point[a]
    entering = -1
    for _ in range(6 * count):
        for a in range(0, count, WIDTH):
            now, goal = load(point, a), load(best, a) * load(is_free, a)
            store(keys, a, where_at_most(0.0, goal, 1.0, now / (now - goal)))
        blocked = _least(keys, count, 1.0)
        reach = keys[blocked] if blocked >= 0 else 1.0
        for a in range(0, count, WIDTH):
            now, goal = load(point, a), load(best, a) * load(is_free, a)
            store(point, a, clip(now + reach * (goal - now), 0.0, math.inf))
            store(keys, a, goal - load(best, a))
        if blocked >= 0:
            point[blocked] = 0.0
            if reach == 0 and blocked == entering:  # rounding let in a variable that cannot help
                break
        else:
            entering = _least(keys, count, -1e-10)
            if entering < 0:
                break
        _sweep(problem, count, blocked if blocked >= 0 else entering)
    return math.isfinite(best[0])  # one bad pivot reaches every entry
