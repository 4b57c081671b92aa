"""The small matrix routines, compiled, against NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wimpmass._jit import matrices
from wimpmass._jit.matrices import STRIP

seeds = st.integers(0, 10**6)


@numba.njit
def second_strip(left, right):
    out = np.zeros((len(left), 3 * STRIP))
    matrices.multiply_strip(left, right, STRIP, out, 2 * STRIP)
    return out


@given(seeds, st.integers(1, 7), st.integers(0, 40))
def test_a_strip_of_a_product(seed, rows, inner):
    random = np.random.default_rng(seed)
    left, right = random.normal(size=(rows, inner)), random.normal(size=(inner, 2 * STRIP))
    untouched, found = np.hsplit(second_strip(left, right), [2 * STRIP])
    np.testing.assert_allclose(found, left @ right[:, STRIP:], atol=1e-13)
    assert not untouched.any()


@numba.njit
def solved(matrix, vector):
    matrices.cholesky(matrix, np.zeros(len(vector)))
    matrices.cholesky_solve(matrix, vector)
    return vector


@pytest.mark.parametrize("size", [STRIP, 3 * STRIP])
def test_a_solution_needs_only_the_upper_half(size):
    random = np.random.default_rng(size)
    moves, vector = random.normal(size=(size, 20)), random.normal(size=size)
    matrix = moves @ moves.T + np.eye(size)
    upper = np.where(np.tri(size, k=-1), np.nan, matrix)
    np.testing.assert_allclose(solved(upper, vector.copy()), np.linalg.solve(matrix, vector))


@numba.njit
def added(factor, row, out):
    matrices.add_multiple(factor, row, out)
    return out


@given(seeds, st.integers(0, 30))
def test_a_multiple_is_added_over_any_length(seed, length):
    row, out = np.random.default_rng(seed).normal(size=(2, 31))
    expected = np.append(out[:length] + 4 * row[:length], out[length:])
    added(4.0, row, out[:length])
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize(
    ("filled", "span"), [([], (6, 6)), ([0], (0, 1)), ([2, 4], (2, 5)), ([5], (5, 6))]
)
def test_the_rows_in_use(filled, span):
    matrix = np.zeros((6, 11))
    matrix[filled, -1] = -1.0
    assert matrices.rows_in_use(matrix) == span
