"""Products of small matrices, and solving with a positive definite one of some dozens of rows.

At these sizes a call of BLAS costs more than its work, and its sums differ between builds.
"""

from __future__ import annotations

import math

from wimpmass._jit.lanes import (
    WIDTH,
    get_lane,
    load,
    load_within,
    multiply_add,
    spread,
    stack_array,
    stack_lanes,
    store,
    total,
)
from wimpmass._jit.linear import dot
from wimpmass._jit.options import inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats

# Four sums keep the processor busy, where one would wait for itself.
_SUMS = 4
STRIP = _SUMS * WIDTH  # columns


@inline_kernel
def padded(size: int) -> int:
    """The next multiple of WIDTH."""
    return (size + WIDTH - 1) & -WIDTH


@inner_kernel
def sum_of(row: Floats) -> float:
    sums = spread(0.0)
    for i in range(0, len(row), WIDTH):
        sums += load_within(row, i, 0.0)
    return total(sums)


@inner_kernel
def add_multiple(factor: float, row: Floats, out: Floats) -> None:
    """out += factor · row, over the length of `out`."""
    whole = len(out) & -WIDTH
    for i in range(0, whole, WIDTH):
        store(out, i, multiply_add(load(row, i), factor, load(out, i)))
    for i in range(whole, len(out)):
        out[i] += factor * row[i]


@inner_kernel
def multiply_strip(left: Floats, right: Floats, first: int, out: Floats, start: int) -> None:
    """Write STRIP columns of left @ right, from `first` on, to those of `out` from `start` on.

    `left` may be any view. Two of its rows share each pass over `right`.
    """
    upper, lower = stack_lanes(_SUMS), stack_lanes(_SUMS)
    for row in range(0, len(left), 2):
        other = min(row + 1, len(left) - 1)
        for k in range(_SUMS):
            upper[k] = lower[k] = spread(0.0)
        for j in range(len(right)):
            for k in range(_SUMS):
                part = load(right[j], first + k * WIDTH)
                upper[k] = multiply_add(part, left[row, j], upper[k])
                lower[k] = multiply_add(part, left[other, j], lower[k])
        for k in range(_SUMS):
            store(out[row], start + k * WIDTH, upper[k])
            store(out[other], start + k * WIDTH, lower[k])


@inner_kernel
def rows_in_use(matrix: Floats) -> tuple[int, int]:
    """The first row that is not zero, and one past the last."""
    first, last = 0, len(matrix)
    while first < last and dot(matrix[first], matrix[first]) == 0:
        first += 1
    while first < last and dot(matrix[last - 1], matrix[last - 1]) == 0:
        last -= 1
    return first, last


@inner_kernel
def cholesky(matrix: Floats, least_pivots: Floats) -> None:
    """Replace the upper half by U, where matrix = Uᵀ U, and the lower half by anything.

    Its size is a multiple of STRIP. Rounding cannot lower a pivot too far.
    """
    sums = stack_lanes(_SUMS)
    for j in range(len(matrix)):
        row = matrix[j]
        for first in range(j & -STRIP, len(row), STRIP):
            for k in range(_SUMS):
                sums[k] = load(row, first + k * WIDTH)
            for above in range(j):
                for k in range(_SUMS):
                    part = load(matrix[above], first + k * WIDTH)
                    sums[k] = multiply_add(part, -matrix[above, j], sums[k])
            for k in range(_SUMS):
                store(row, first + k * WIDTH, sums[k])
        root = math.sqrt(max(row[j], least_pivots[j]))
        for first in range(j & -WIDTH, len(row), WIDTH):
            store(row, first, load(row, first) * (1 / root))
        row[j] = root


@inner_kernel
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Replace a vector by the matrix's inverse times it."""
    size = len(vector)
    # WIDTH numbers at a time, since lanes that hold a number just stored are slow to load.
    solved = stack_array(WIDTH, (WIDTH,))
    for first in range(0, size, WIDTH):
        part = load(vector, first)
        for i in range(first):
            part = multiply_add(load(factor[i], first), -vector[i], part)
        for i in range(WIDTH):
            row = factor[first + i]
            solved[i] = get_lane(part, i) * (1 / row[first + i])
            part = multiply_add(load(row, first), -solved[i], part)
        for i in range(WIDTH):
            vector[first + i] = solved[i]
    for first in range(size - WIDTH, -1, -WIDTH):
        for i in range(first + WIDTH - 1, first - 1, -1):
            value = vector[i] - dot(vector[first + WIDTH :], factor[i, first + WIDTH :])
            for later in range(first + WIDTH - 1, i, -1):
                value -= factor[i, later] * vector[later]
            vector[i] = value * (1 / factor[i, i])
