"""Dot products, bisection, and elimination of small covariances that may be singular."""

from __future__ import annotations

from wimpmass._jit.lanes import WIDTH, load, multiply_add, spread, total
from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats, Integers

# A direction with less than this share of its variance left is taken to repeat the others.
DEPENDENT = 1e-11


@inline_kernel
def dot(left: Floats, right: Floats) -> float:
    """Σ left × right over the length of `left`, vectorised in a fixed order."""
    whole = len(left) - len(left) % WIDTH
    lanes, rest = spread(0.0), 0.0
    for start in range(0, whole, WIDTH):
        lanes = multiply_add(load(left, start), load(right, start), lanes)
    for index in range(whole, len(left)):
        rest += left[index] * right[index]
    return float(total(lanes) + rest)


@inline_kernel
def eliminate(system: Floats, size: int, columns: int, inverse_pivots: Floats) -> bool:
    """Reduce [C | B] in place to [D Lᵀ | L⁻¹B], where C = L D Lᵀ; only C's upper half is read.

    Then bᵀC⁻¹b is the sum of the reduced b² times `inverse_pivots`, which is 0 for a dependent
    direction. Returns False if C is not positive semi-definite.
    """
    for row in range(size):
        inverse_pivots[row] = DEPENDENT * abs(system[row, row])
    definite = True
    for row in range(size):
        pivot, negligible = system[row, row], inverse_pivots[row]
        definite &= pivot >= -1e4 * negligible
        inverse_pivots[row] = 1 / pivot if pivot > negligible else 0.0
        for below in range(row + 1, size):
            factor = system[row, below] * inverse_pivots[row]
            for column in range(below, columns):
                system[below, column] -= factor * system[row, column]
    return definite


@hot_kernel
def solve(system: Floats, inverse_pivots: Floats) -> None:
    """Replace B by C⁻¹B in [C | B]. Dependent directions get 0."""
    size, columns = system.shape
    eliminate(system, size, columns, inverse_pivots)
    for column in range(size, columns):
        for row in range(size - 1, -1, -1):
            for later in range(row + 1, size):
                system[row, column] -= system[row, later] * system[later, column]
            system[row, column] *= inverse_pivots[row]


@inline_kernel
def search_sorted(values: Floats | Integers, bound: float, inclusive: bool) -> int:
    """How many sorted values lie below the bound, or also on it. NumPy's would allocate."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound or (inclusive and values[middle] == bound):
            low = middle + 1
        else:
            high = middle
    return low
