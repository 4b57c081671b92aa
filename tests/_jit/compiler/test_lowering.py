"""Our instructions against numba's own, for the same functions."""

import itertools
import math
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from wimpmass._jit.compiler import HOT_KERNEL_OPTIONS, KERNEL_OPTIONS
from wimpmass._jit.options import allocating_driver, inner_kernel

pytestmark = pytest.mark.skipif(
    numba.config.DISABLE_JIT or not KERNEL_OPTIONS, reason="numba keeps its own way"
)


def compiled(function, **options):
    return numba.njit(function, error_model="numpy", **KERNEL_OPTIONS | options)


def assert_as_numba(function, cases):
    ours, numbas = compiled(function), numba.njit(function, error_model="numpy")
    for case in cases:
        assert repr(ours(*case)) == repr(numbas(*case)), case
    assert ours.nopython_signatures == numbas.nopython_signatures


def test_numbers():
    def operations(a, b):
        c = a
        c *= b
        order = a < b, a <= b, a > b, a >= b, a == b, a != b
        return a + b, a - 1, c, a / b, order, min(a, b), max(a, b, 0), max(*(b, a))

    numbers = [-3, 0, 2**53 + 1, 2.0**53, -0.0, 0.5, math.inf, math.nan]
    assert_as_numba(operations, itertools.product(numbers, repeat=2))
    assert_as_numba(lambda a: (int(a), bool(a)), [(-2.7,), (3,), (True,)])


def test_loops():
    def visited(start, stop, step):
        found = [0]
        for i in range(start, stop, step):
            found.append(i)
        for i in range(stop, start, -2):
            for j in range(i):
                found.append(j)
        for place, i in enumerate(range(start, stop)):
            found.append(place * i)
        return found, len(range(start, stop)), [2 * i for i in range(stop)]

    assert_as_numba(visited, itertools.product([-2, 0, 5], [-3, 0, 5], [-2, 1, 3]))
    with pytest.raises(ValueError, match="zero"):
        compiled(visited)(0, 1, 0)


def test_indexing():
    def parts(cube, i, j):
        cube = cube.copy()
        cube[i, j, -1] = 2.5
        cube[j][i, 0] = i
        return cube, cube[i], cube[i, j], cube[-1, i, j], cube[i].strides, len(cube[j, i])

    cube = np.arange(24).reshape(2, 3, 4)
    cubes = [cube, cube / 2, cube % 3 == 0]
    assert_as_numba(parts, itertools.product(cubes, [0, -1], [1, -2]))
    assert_as_numba(lambda a: (a[1], a[-1, 1], a.shape), [(cube.T,), (cube[:, ::2],)])


def test_indices_are_checked_on_request():
    def copy(array, source, target):
        array[target] = array[source]

    checked = compiled(copy, boundscheck=True)
    for places in [(2, 0), (0, -3)]:
        with pytest.raises(IndexError):
            checked(np.zeros(2), *places)


def test_new_arrays():
    def arrays(n, m):
        unfilled = np.empty((n, m, 2), np.bool_)
        return np.zeros(n), np.ones((m, n)), np.ones(m, np.int64), unfilled.shape, unfilled.strides

    assert_as_numba(arrays, [(2, 3), (1, 0)])
    for shape in [(-1, 1), (-1, -1), (2**40, 2**40)]:
        with pytest.raises(ValueError, match="shape"):
            compiled(arrays)(*shape)


def test_a_variable_set_only_in_a_loop_or_a_branch():
    def last(count):
        for i in range(count):
            if i % 2:
                latest = i * i
        return latest

    assert compiled(last)(5) == 9


class Inner(NamedTuple):
    rows: np.ndarray
    is_used: bool


class Outer(NamedTuple):
    scale: float
    inner: Inner
    weights: np.ndarray


Inner.__module__ = Outer.__module__ = "wimpmass.of_a_test"  # only ours are passed by address


@inner_kernel
def first_of(inner):
    return inner.rows[0, 0] if inner.is_used else 0.0


@allocating_driver
def chosen_row(outer, is_new):
    _, inner, row = outer
    for index in range(len(inner.rows)):
        row = np.ones(2) if is_new else inner.rows[index]
        outer = Outer(outer.scale + first_of(inner), inner, row)
    return outer.weights, outer.scale


@pytest.mark.parametrize("options", [KERNEL_OPTIONS, {}])
@pytest.mark.parametrize("is_new", [True, False])
def test_what_is_returned_stays_alive_and_all_else_is_released(options, is_new):
    outer = Outer(0.5, Inner(np.array([[1.0, 2], [3, 4]]), True), np.zeros(2))
    function = numba.njit(lambda outer, is_new: chosen_row(outer, is_new), **options)
    function(outer, is_new)

    def held():
        counts = rtsys.get_allocation_stats()
        return counts.alloc - counts.free, *map(sys.getrefcount, (outer.inner.rows, outer.weights))

    _nrt_python.memsys_enable_stats()
    try:
        before = held()
        row, scale = function(outer, is_new)
        assert (list(row), scale) == ([1, 1] if is_new else [3, 4], 2.5)
        assert held()[0] == before[0] + 1
        del row
        assert held() == before
    finally:
        _nrt_python.memsys_disable_stats()


def test_a_kernel_without_reference_counts_reads_nested_tuples():
    outer = Outer(0.5, Inner(np.full((1, 1), 3.0), True), np.ones(1))
    read = compiled(lambda o: first_of(o.inner) * o.scale, _nrt=False, **HOT_KERNEL_OPTIONS)
    assert read(outer) == 1.5
