"""The sweeps against SciPy's non-negative least squares."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from wimpmass.model.quadratic import minimise_quadratic, quadratic_for


@numba.njit
def minimum(hessian, gradient, start):
    count = len(start)
    problem = quadratic_for(count)
    problem.tableau[:] = 0.0
    for a in range(count):
        problem.point[a], problem.gradient[a] = start[a], gradient[a]
        problem.ridges[a] = 1e-10 * hessian[a, a]
        for b in range(count):
            problem.tableau[a, b] = hessian[a, b]
    return minimise_quadratic(problem, count), problem.point[:count]


@given(st.integers(0, 10**6), st.integers(1, 35), st.integers(1, 40), st.floats(0.02, 0.5))
def test_the_least_squares_of_overlapping_bumps(seed, variables, points, width):
    random = np.random.default_rng(seed)
    distances = random.random((points, 1)) - random.random(variables)
    design, data = np.exp(-0.5 * (distances / width) ** 2) + 0.01, random.normal(1, 1, points)
    start = random.random(variables) * (random.random(variables) < 0.4)
    is_sound, point = minimum(design.T @ design, design.T @ (design @ start - data), start)
    assert is_sound
    assert point.min() >= 0
    least = nnls(design, data, maxiter=10_000)[1] ** 2
    assert np.sum((design @ point - data) ** 2) == pytest.approx(least, abs=1e-4)


def test_a_hessian_that_is_no_number_is_reported():
    assert not minimum(np.array([[1.0, np.nan], [np.nan, 1.0]]), -np.ones(2), np.ones(2))[0]
