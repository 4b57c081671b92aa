"""The maximum of an extended likelihood over non-negative amounts of fixed components.

With `densities[k, i]` the density of component k at event i, and `totals[k]` its integral, minimise

    f(c) = Σ_k [totals_k c_k + precision_k (c_k − centre_k)² / 2]
           − Σ_i counts_i ln(fixed_i + Σ_k c_k densities[k, i])

over c ≥ 0. The problem is convex. Each step is a Newton step under the constraints, in the
components that are in use or would lower f. Components may be nearly alike, and there may be
more of them than events. Totals should be near 1, unless a precision sets the scale.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers

FLOOR = 1e-9  # events in a bin, so that one which no background explains has a finite penalty
_MAX_STEPS = 200
_BLOCK = 1024  # events
_TOLERANCE = 1e-11  # on the predicted fall of f
_RIDGE = 1e-10  # relative; keeps the Hessian of nearly equal components positive
_FEW_COMPONENTS, _MOST_ENTERING = 32, 6
_MAX_FALL = 0.9  # of an event's density in one step: Newton's method recovers slowly from near 0


@inner_kernel
def _sum_of_logs(values: Floats, counts: Floats) -> float:
    """Σ counts · ln(values). Single events share a logarithm while their product is in range."""
    total, product = 0.0, 1.0
    for i in range(values.size):
        if counts[i] != 1:
            total += counts[i] * math.log(values[i])
            continue
        product *= values[i]
        if not 1e-100 < product < 1e100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inner_kernel
def _fill_hessian(
    densities: Floats,
    working: Integers,
    leverage: Floats,
    inverse: Floats,
    scratch: Floats,
    hessian: Floats,
) -> None:
    """Σ_i leverage_i inverse_i densities[a, i] densities[b, i], a cache's worth at a time."""
    for a in range(working.size):
        for b in range(a + 1):
            hessian[a, b] = hessian[b, a] = 0.0
    for start in range(0, leverage.size, _BLOCK):
        stop = min(start + _BLOCK, leverage.size)
        weighted, first, second = scratch[: stop - start], leverage[start:stop], inverse[start:stop]
        for a in range(working.size):
            column = densities[working[a]][start:stop]
            for i in range(weighted.size):
                weighted[i] = column[i] * first[i] * second[i]
            for b in range(a + 1):
                hessian[a, b] += dot(weighted, densities[working[b]][start:stop])
                hessian[b, a] = hessian[a, b]


@inner_kernel
def _solve_on_face(
    hessian: Floats, target: Floats, face: Integers, known: int, factor: Floats, out: Floats
) -> None:
    """Solve hessian · out = target in the components of `face`, by Cholesky.

    The factor's first `known` rows are kept from the last call. Its last row holds L⁻¹ target.
    """
    size, forward = len(face), factor[-1]
    for a in range(known, size):
        for b in range(a + 1):
            value = hessian[face[a], face[b]]
            for c in range(b):
                value -= factor[a, c] * factor[b, c]
            factor[a, b] = value * factor[b, b] if b < a else 1 / math.sqrt(value)
        value = target[face[a]]
        for c in range(a):
            value -= factor[a, c] * forward[c]
        forward[a] = value * factor[a, a]
    for a in range(size - 1, -1, -1):
        value = forward[a]
        for c in range(size - 1, a, -1):
            value -= factor[c, a] * out[c]
        out[a] = value * factor[a, a]


@inner_kernel
def _minimise_quadratic(
    hessian: Floats,
    target: Floats,
    point: Floats,
    count: int,
    face: Integers,
    factor: Floats,
    trial: Floats,
) -> None:
    """Move `point` to the minimum of x·H·x/2 − target·x over x ≥ 0 (Lawson and Hanson)."""
    size = known = 0
    for a in range(count):
        if point[a] > 0:
            face[size] = a
            size += 1
    for _ in range(6 * count):
        _solve_on_face(hessian, target, face[:size], known, factor, trial)
        reach, blocked = 1.0, -1
        for a in range(size):
            now = point[face[a]]
            if trial[a] < 0 and now < reach * (now - trial[a]):
                reach, blocked = now / (now - trial[a]), a
        for a in range(size):
            point[face[a]] = max(point[face[a]] + reach * (trial[a] - point[face[a]]), 0.0)
        if blocked >= 0:
            point[face[blocked]] = 0.0
            size, known = size - 1, blocked
            face[blocked] = face[size]
            if reach == 0 and blocked == size:  # rounding let in a component that cannot help
                return
            continue
        steepest, entering = 1e-10, -1
        for a in range(count):
            if point[a] == 0:
                descent = target[a]
                for b in range(size):
                    descent -= hessian[a, face[b]] * point[face[b]]
                if descent > steepest:
                    steepest, entering = descent, a
        if entering < 0:
            return
        known = size
        for a in range(size - 1, -1, -1):
            if point[face[a]] == 0:
                size, known = size - 1, a
                face[a] = face[size]
        face[size] = entering
        size += 1


@inner_kernel
def _cost(amounts: Floats, totals: Floats, centres: Floats, precisions: Floats) -> float:
    """The part of f that does not depend on the events."""
    total = 0.0
    for k in range(amounts.size):
        total += totals[k] * amounts[k] + 0.5 * precisions[k] * (amounts[k] - centres[k]) ** 2
    return total


@inner_kernel
def _choose_working(amounts: Floats, gradient: Floats, working: Integers) -> int:
    """List the components that are in use or would lower f, and return their number.

    Among many, neighbours are alike. Then only the steepest few enter, each from a dip of the
    gradient of its own, which keeps the Hessian small.
    """
    count, last, is_crowded = 0, len(amounts) - 1, len(amounts) > _FEW_COMPONENTS
    for k in range(len(amounts)):
        if amounts[k] > 0 or (gradient[k] < 0 and not is_crowded):
            working[count] = k
            count += 1
    in_use = count
    for k in range(len(amounts) if is_crowded else 0):
        if amounts[k] > 0 or gradient[k] >= 0:
            continue
        before, after = max(k - 1, 0), min(k + 1, last)
        if amounts[before] == 0 and gradient[before] < gradient[k]:
            continue
        if after > k and amounts[after] == 0 and gradient[after] <= gradient[k]:
            continue
        if count < in_use + _MOST_ENTERING:
            working[count] = k
            count += 1
            continue
        flattest = in_use
        for slot in range(in_use, count):
            flattest = slot if gradient[working[slot]] > gradient[working[flattest]] else flattest
        if gradient[k] < gradient[working[flattest]]:
            working[flattest] = k
    return count


@kernel
def fit_mixture(
    densities: Floats,
    fixed: Floats,
    counts: Floats,
    totals: Floats,
    centres: Floats,
    precisions: Floats,
    amounts: Floats,
) -> float:
    """The minimum of f, or NaN if it was not reached. `amounts` goes in as the start.

    The start must give every event a positive density. It comes out as the solution.
    """
    components, events = densities.shape
    density, inverse, leverage = np.empty(events), np.empty(events), np.empty(events)
    change, scratch = np.empty(events), np.empty(events)
    gradient, moved = np.empty(components), np.empty(components)
    target, point, trial = np.empty(components), np.empty(components), np.empty(components)
    room = min(components, _FEW_COMPONENTS)
    hessian, factor = np.empty((room, room)), np.empty((room + 1, room))
    working, face = np.empty(components, np.int64), np.empty(components, np.int64)

    tolerance, all_counts = _TOLERANCE, 0.0
    for i in range(events):
        density[i] = fixed[i]
        tolerance += 0.01 * _TOLERANCE * counts[i]
        all_counts += counts[i]
    least_curvature = 1e-14 / max(1.0, all_counts / 1e4)  # the Hessian falls as 1/events
    for k in range(components):
        if amounts[k] > 0:
            for i in range(events):
                density[i] += amounts[k] * densities[k, i]
    value = _cost(amounts, totals, centres, precisions) - _sum_of_logs(density, counts)

    for _ in range(_MAX_STEPS):
        for i in range(events):
            inverse[i] = 1 / density[i]
            leverage[i] = counts[i] * inverse[i]
        for k in range(components):
            pull = precisions[k] * (amounts[k] - centres[k])
            gradient[k] = totals[k] + pull - dot(densities[k], leverage)
        count = _choose_working(amounts, gradient, working)
        if count > room:
            room = 2 * count
            hessian, factor = np.empty((room, room)), np.empty((room + 1, room))
        _fill_hessian(densities, working[:count], leverage, inverse, scratch, hessian)
        for a in range(count):
            hessian[a, a] = hessian[a, a] * (1 + _RIDGE) + precisions[working[a]] + least_curvature
            point[a] = amounts[working[a]]
        for a in range(count):
            target[a] = -gradient[working[a]]
            for b in range(count):
                target[a] += hessian[a, b] * point[b]
        _minimise_quadratic(hessian, target, point, count, face, factor, trial)

        slope = 0.0
        for i in range(events):
            change[i] = 0.0
        for a in range(count):
            k = working[a]
            point[a] -= amounts[k]
            slope += gradient[k] * point[a]
            if point[a] != 0:
                for i in range(events):
                    change[i] += point[a] * densities[k, i]
        if slope > -tolerance:
            return value

        fall = _MAX_FALL
        for i in range(events):
            fall = max(fall, -change[i] * inverse[i])
        step = _MAX_FALL / fall
        while True:
            for k in range(components):
                moved[k] = amounts[k]
            for a in range(count):
                moved[working[a]] += step * point[a]
            for i in range(events):
                scratch[i] = density[i] + step * change[i]
            reached = _cost(moved, totals, centres, precisions) - _sum_of_logs(scratch, counts)
            # So close to the minimum the step is sure to be good, and rounding would hide that.
            if reached <= value + 0.1 * step * slope or slope > -1e-4:
                break
            step /= 2
            if step < 1e-12:
                return math.nan
        value = reached
        density, scratch = scratch, density
        for k in range(components):
            amounts[k] = moved[k]
    return math.nan
