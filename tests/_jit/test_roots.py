import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wimpmass._jit.options import driver
from wimpmass._jit.roots import bounded_minimum, find_crossing, find_minimum

SHAPES = {
    "parabola": lambda d: d * d,
    "skewed": lambda d: math.exp(2 * d) - 2 * d,
    "corner": lambda d: max(d, -7 * d),
    "well": lambda d: -math.exp(-d * d),
    "walled": lambda d: d * d if abs(d) < 0.4 else 1e30,
}


@pytest.mark.parametrize("shape", SHAPES)
@given(centre=st.floats(-1.3, 1.3))
def test_the_minimum_within_the_bounds_or_on_one(shape, centre):
    def function(x):
        assert -1 <= x <= 1
        return SHAPES[shape](x - centre)

    found = bounded_minimum(function, -1, 1)
    assert found.position == pytest.approx(np.clip(centre, -1, 1), abs=1e-5)
    assert found.value == function(found.position)


def test_a_plateau_and_an_empty_range():
    assert bounded_minimum(lambda x: 3.0, 0, 1).value == 3
    assert bounded_minimum(lambda x: x, 2, 2) == (2, 2)


@driver
def skewed(centre, x):
    return math.exp(x - centre) - x


def test_compiled_and_in_python_alike():
    def search(grid, values):
        return find_minimum(skewed, 0.3, grid, values, 1e-7, True)

    grid = np.linspace(-2, 2, 7)
    values = np.exp(grid - 0.3) - grid
    assert numba.njit(search)(grid, values) == pytest.approx((0.3, 0.7), abs=1e-6)
    assert search(grid, values) == pytest.approx((0.3, 0.7), abs=1e-6)


@given(st.floats(0.1, 7.9))
def test_a_crossing_of_a_curve_and_of_a_step(target):
    grid = np.array([0.0, 2.0])
    root = find_crossing(lambda _, x: x**3, None, grid, grid**3, 0, target)
    assert root**3 == pytest.approx(target, abs=2e-4)
    step = find_crossing(lambda _, x: 8.0 * (x > 0.7), None, grid, grid**3, 0, target)
    assert step == pytest.approx(0.7, abs=2e-4)
