"""The maximum of an extended likelihood over non-negative amounts of fixed components.

With `densities[k, i]` the density of component k at event i, and `totals[k]` its integral, minimise

    f(c) = Σ_k [totals_k c_k + precision_k (c_k − centre_k)² / 2]
           − Σ_i counts_i ln(fixed_i + Σ_k c_k densities[k, i])

over c ≥ 0. The problem is convex. Each step is a Newton step under the constraints, in the
components that are in use or would lower f. Components may be nearly alike, and there may be
more of them than events. Totals should be near 1, unless a precision sets the scale. Events with
no count are ignored.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import (
    WIDTH,
    clip,
    get_lane,
    load,
    load_within,
    logarithm,
    multiply_add,
    spread,
    stack_lanes,
    store,
    total,
    where_at_most,
)
from wimpmass._jit.matrices import STRIP, add_multiple, padded, sum_of
from wimpmass._jit.options import allocating_driver, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.quadratic import Quadratic, minimise_quadratic, quadratic_for

FLOOR = 1e-9  # events in a bin, so that one which no background explains has a finite penalty
MOST_STEPS = 200
_BLOCK = 1024  # events
_TOLERANCE = 1e-11  # on the predicted fall of f
_SURE = 1e-4  # a predicted fall this small is not checked
_RIDGE = 1e-10  # relative; keeps the Hessian of nearly equal components positive
_FEW_COMPONENTS, _MOST_ENTERING = 32, 6
_MAX_FALL = 0.9  # of an event's density in one step: Newton's method recovers slowly from near 0


class Mixture(NamedTuple):
    """The terms of f. `amounts` go in as the start, and come out as the solution.

    The start must give every event with a count a positive density.
    """

    densities: Floats
    fixed: Floats
    counts: Floats
    totals: Floats
    centres: Floats
    precisions: Floats
    amounts: Floats


class Room(NamedTuple):
    """The solver's own arrays, which serve one fit after another."""

    by_event: Floats
    by_component: Floats
    working: Integers
    quadratic: Quadratic


# The rows of `by_event`, where the leverage is the count over the density, and of `by_component`.
_DENSITY, _INVERSE, _LEVERAGE, _CHANGE = range(4)
_GRADIENT, _OF_UNUSED, _KEY, _MOVE = range(4)


@allocating_driver
def room_for(components: int, events: int) -> Room:
    width = padded(components + 1)
    by_event, by_component = np.zeros((4, events + -events % STRIP)), np.zeros((4, width + WIDTH))
    return Room(by_event, by_component, np.empty(width, np.int64), quadratic_for(components))


@inner_kernel
def _fill_gradient(mixture: Mixture, room: Room) -> None:
    by_event = room.by_event
    for i in range(0, len(mixture.counts), WIDTH):
        counts = load_within(mixture.counts, i, 0.0)
        inverse = where_at_most(counts, 0.0, 0.0, 1.0 / load(by_event[_DENSITY], i))
        store(by_event[_INVERSE], i, inverse)
        store(by_event[_LEVERAGE], i, counts * inverse)
    sums, gradient, last = stack_lanes(4), room.by_component[_GRADIENT], len(mixture.amounts) - 1
    for first in range(0, last + 1, 4):  # four sums at once do not wait for each other
        for k in range(4):
            sums[k] = spread(0.0)
        for i in range(0, len(mixture.counts), WIDTH):
            for k in range(4):
                own = load_within(mixture.densities[min(first + k, last)], i, 0.0)
                sums[k] = multiply_add(own, load(by_event[_LEVERAGE], i), sums[k])
        for k in range(4):
            room.by_component[_KEY, first + k] = total(sums[k])
    for k in range(0, last + 1, WIDTH):
        pull = load_within(mixture.amounts, k, 0.0) - load_within(mixture.centres, k, 0.0)
        pull *= load_within(mixture.precisions, k, 0.0)
        gains = load(room.by_component[_KEY], k)
        store(gradient, k, load_within(mixture.totals, k, 0.0) + pull - gains)


@inner_kernel
def list_used(amounts: Floats, used: Integers) -> int:
    """Write the indices of the positive amounts, and return their number."""
    count = 0
    for k in range(len(amounts)):  # each is written, since a branch could not be foreseen
        used[np.uint64(count)] = k
        count += amounts[k] > 0
    return count


@inner_kernel
def add_up(densities: Floats, used: Integers, amounts: Floats, out: Floats) -> None:
    """Write the sum of these components' densities times their amounts. `out` has whole strips."""
    sums = stack_lanes(4)
    for first in range(0, densities.shape[1], STRIP):
        for k in range(4):
            sums[k] = spread(0.0)
        for a in range(len(used)):
            density, amount = densities[np.uint64(used[a])], amounts[np.uint64(used[a])]
            for k in range(4):
                part = load_within(density, first + k * WIDTH, 0.0)
                sums[k] = multiply_add(part, amount, sums[k])
        for k in range(4):
            store(out, first + k * WIDTH, sums[k])


@inner_kernel
def _choose_working(amounts: Floats, room: Room) -> int:
    """List the components that are in use or would lower f, and return their number.

    Among many, neighbours are alike. Then only the steepest few enter, each from a dip of the
    gradient of its own, which keeps the Hessian small.
    """
    gradient, working, last = room.by_component[_GRADIENT], room.working, len(amounts) - 1
    unused, keys = room.by_component[_OF_UNUSED], room.by_component[_KEY]
    for k in range(0, last + 1, WIDTH):
        slopes = where_at_most(load_within(amounts, k, 1.0), 0.0, load(gradient, k), math.inf)
        store(unused, k + 1, slopes)
    unused[0] = unused[last + 2] = math.inf
    for k in range(0, last + 1, WIDTH):
        before, own, after = load(unused, k), load(unused, k + 1), load(unused, k + 2)
        at_dips = where_at_most(own, before, where_at_most(after, own, 0.0, own), 0.0)
        store(keys, k, 0.0 - (own if last < _FEW_COMPONENTS else at_dips))
    in_use = list_used(amounts, working)
    count = in_use + list_used(keys[: last + 1], working[in_use:])
    while last >= _FEW_COMPONENTS and count > in_use + _MOST_ENTERING:
        flattest = in_use
        for slot in range(in_use, count):
            flattest = slot if gradient[working[slot]] > gradient[working[flattest]] else flattest
        count -= 1
        working[flattest] = working[count]
    return count


@inner_kernel
def _fill_hessian(densities: Floats, room: Room, count: int) -> None:
    """That of the events' term, in the working components. It fills whole squares of 4 × 4."""
    hessian, working, by_event = room.quadratic.tableau, room.working, room.by_event
    sums, left, right = stack_lanes(16), stack_lanes(4), stack_lanes(4)
    for a in range(padded(count + 1)):
        working[a] = working[a if a < count else 0]
        for b in range(0, count + 1, WIDTH):
            store(hessian[a], b, spread(0.0))
    for first in range(0, densities.shape[1], _BLOCK):  # a cache's worth at a time
        for a in range(0, count, 4):
            for b in range(0, a + 1, 4):
                for k in range(16):
                    sums[k] = spread(0.0)
                for i in range(first, min(first + _BLOCK, densities.shape[1]), WIDTH):
                    curvature = load(by_event[_LEVERAGE], i) * load(by_event[_INVERSE], i)
                    for k in range(4):
                        row, column = np.uint64(working[a + k]), np.uint64(working[b + k])
                        left[k] = load_within(densities[row], i, 0.0) * curvature
                        right[k] = load_within(densities[column], i, 0.0)
                    for k in range(16):
                        sums[k] = multiply_add(left[k >> 2], right[k & 3], sums[k])
                for k in range(16):
                    hessian[np.uint64(a + (k >> 2))][np.uint64(b + (k & 3))] += total(sums[k])
    for a in range(count):
        for b in range(a):
            hessian[b, a] = hessian[a, b]


@inner_kernel
def _step_length(mixture: Mixture, room: Room, working: Integers, slope: float) -> float:
    """The share of the way to the quadratic's minimum at which f falls enough, or 0."""
    moves, by_event = room.by_component[_MOVE], room.by_event
    linear = curvature = 0.0
    for a in range(len(working)):
        k = np.uint64(working[a])
        pull = mixture.precisions[k] * (mixture.amounts[k] - mixture.centres[k])
        linear += moves[k] * (mixture.totals[k] + pull)
        curvature += mixture.precisions[k] * moves[k] * moves[k]
    falls, fall = spread(0.0), _MAX_FALL
    for i in range(0, len(mixture.counts), WIDTH):
        falls = clip(load(by_event[_CHANGE], i) * load(by_event[_INVERSE], i), -math.inf, falls)
    for lane in range(WIDTH):
        fall = max(fall, -get_lane(falls, lane))
    step = _MAX_FALL / fall
    # So close to the minimum the step is sure to be good, and rounding would hide that.
    while not slope > -_SURE:
        gains = spread(0.0)
        for i in range(0, len(mixture.counts), WIDTH):
            growth = load(by_event[_CHANGE], i) * load(by_event[_INVERSE], i)
            gains += load_within(mixture.counts, i, 0.0) * logarithm(1.0 + step * growth)
        if step * (linear + step * curvature / 2) - total(gains) <= 0.1 * step * slope:
            break
        step /= 2
        if step < 1e-12:
            return 0.0
    return step


@inner_kernel
def minimise(mixture: Mixture, room: Room, tolerance: float, steps: int) -> bool:
    """Whether the minimum was reached. It ends at a full step that predicts this little gain."""
    amounts, events, by_event = mixture.amounts, len(mixture.counts), room.by_event
    density, change, moves = by_event[_DENSITY], by_event[_CHANGE], room.by_component[_MOVE]
    add_up(mixture.densities, room.working[: list_used(amounts, room.working)], amounts, density)
    quadratic, counts = room.quadratic, sum_of(mixture.counts)
    for i in range(0, events, WIDTH):
        store(density, i, load(density, i) + load_within(mixture.fixed, i, 1.0))
    rounding = _TOLERANCE * (1 + 0.01 * counts)
    least_curvature = 1e-14 / max(1.0, counts / 1e4)  # the Hessian falls as 1/events
    for _ in range(steps):
        _fill_gradient(mixture, room)
        count = _choose_working(amounts, room)
        if count == 0:
            return True
        _fill_hessian(mixture.densities, room, count)
        working, slope = room.working[:count], 0.0
        for a in range(count):
            k = np.uint64(working[a])
            quadratic.point[a], quadratic.gradient[a] = amounts[k], room.by_component[_GRADIENT][k]
            ridge = _RIDGE * quadratic.tableau[a, a] + least_curvature
            quadratic.ridges[a] = ridge + mixture.precisions[k]
        if not minimise_quadratic(quadratic, count):
            return False
        for a in range(count):
            k = np.uint64(working[a])
            moves[k] = quadratic.point[a] - amounts[k]
            slope += quadratic.gradient[a] * moves[k]
        if slope > -rounding:
            return slope < _SURE  # it can rise only through rounding
        add_up(mixture.densities, working, moves, change)
        step = _step_length(mixture, room, working, slope)
        if step == 0:
            return False
        for a in range(count):
            amounts[np.uint64(working[a])] += step * moves[np.uint64(working[a])]
        add_multiple(step, change, density)
        if step == 1 and slope > -tolerance:
            return True
    return False


@kernel
def fit_mixture(mixture: Mixture) -> float:
    """The minimum of f, or NaN if it was not reached."""
    room, amounts = room_for(len(mixture.amounts), len(mixture.counts)), mixture.amounts
    if not minimise(mixture, room, 0.0, MOST_STEPS):
        return math.nan
    value, gains = 0.0, spread(0.0)
    for k in range(len(amounts)):
        pull = amounts[k] - mixture.centres[k]
        value += mixture.totals[k] * amounts[k] + mixture.precisions[k] * pull**2 / 2
    for i in range(0, len(mixture.counts), WIDTH):
        counts, density = load_within(mixture.counts, i, 0.0), load(room.by_event[_DENSITY], i)
        gains += where_at_most(counts, 0.0, 0.0, counts * logarithm(density))
    return value - total(gains)
