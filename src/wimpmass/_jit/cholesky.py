"""Solving with a positive definite matrix of some dozens of rows."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, multiply_add, spread, total
from wimpmass._jit.linear import dot
from wimpmass._jit.options import allocating_driver, inner_kernel
from wimpmass._util.arrays import Floats


@inner_kernel
def fill_covariance(moves: Floats, variances: Floats, matrix: Floats) -> None:
    """The lower half of diag(variances) + moves · movesᵀ, four entries at a time.

    `moves` must have a multiple of four rows, and of WIDTH columns.
    """
    for i in range(len(moves)):
        for first in range(0, i + 1, 4):
            a = b = c = d = spread(0.0)
            for column in range(0, moves.shape[1], WIDTH):
                own = load(moves[i], column)
                a = multiply_add(own, load(moves[first], column), a)
                b = multiply_add(own, load(moves[first + 1], column), b)
                c = multiply_add(own, load(moves[first + 2], column), c)
                d = multiply_add(own, load(moves[first + 3], column), d)
            row = matrix[i, first:]
            row[0], row[1], row[2], row[3] = total(a), total(b), total(c), total(d)
        matrix[i, i] += variances[i]


@inner_kernel
def cholesky(matrix: Floats, least_pivots: Floats) -> None:
    """Replace the lower half by L, where matrix = L Lᵀ. Rounding cannot lower a pivot too far."""
    # Column by column, so that the products within one do not wait for each other.
    for j in range(len(matrix)):
        done = matrix[j, :j]
        matrix[j, j] = math.sqrt(max(matrix[j, j] - dot(done, done), least_pivots[j]))
        for i in range(j + 1, len(matrix)):
            matrix[i, j] = (matrix[i, j] - dot(done, matrix[i])) / matrix[j, j]


@allocating_driver
def cholesky_solve(factor: Floats, vector: Floats) -> Floats:
    solution = np.empty(len(vector))
    for i in range(len(vector)):
        solution[i] = (vector[i] - dot(solution[:i], factor[i])) / factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        solution[i] /= factor[i, i]
        for j in range(i):
            solution[j] -= factor[i, j] * solution[i]
    return solution
