"""The conditional test of one mass."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import allocating_driver, driver, inline_kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import Axis, mass_at
from wimpmass.methods.conditional.kernels.labels import LabelSums, Pool, label_statistic
from wimpmass.methods.conditional.kernels.p_value import GAUSSIAN_LIMIT, exact_deviate, is_gaussian
from wimpmass.methods.conditional.kernels.shapes import shape_statistic


class LabelTest(NamedTuple):
    """A pool of events, how to test it, and one thread's room to do so.

    `table` may be empty unless `shape_only`. An exact test then makes one whenever it needs it.
    """

    pool: Pool
    axis: Axis
    shape_only: bool
    exact: bool
    seed: int
    scales: Floats
    table: Floats


@inline_kernel
def label_sums(test: LabelTest, mass: float, table: Floats) -> LabelSums:
    if test.shape_only:
        return shape_statistic(test.pool, mass, test.scales, table)
    return label_statistic(test.pool, mass, test.scales, table, 1, not (test.exact or table.size))


@allocating_driver
def _exact_with_new_table(test: LabelTest, mass: float) -> tuple[float, int]:
    table = np.empty((2, len(test.scales), test.pool.starts[-1]))
    sums = label_sums(test, mass, table)
    return exact_deviate(table, test.pool.starts, sums, test.shape_only, test.seed)


@driver
def deviate_and_route(test: LabelTest, mass: float, exact: bool) -> tuple[float, int]:
    """The deviate in σ; NaN if no event could have been seen by another nucleus."""
    sums = label_sums(test, mass, test.table)
    if not sums.variance > 0:
        return math.nan, GAUSSIAN_LIMIT
    if not exact or is_gaussian(sums):
        return sums.statistic / math.sqrt(sums.variance), GAUSSIAN_LIMIT
    if test.table.size:
        size, route = exact_deviate(test.table, test.pool.starts, sums, test.shape_only, test.seed)
    else:
        size, route = _exact_with_new_table(test, mass)
    return math.copysign(size, sums.statistic), route


@inline_kernel
def deviate_at_mass(test: LabelTest, mass: float, exact: bool) -> float:
    return deviate_and_route(test, mass, exact)[0]


@driver
def deviate_at(problem: tuple[LabelTest, bool], coordinate: float) -> float:
    test, exact = problem
    return deviate_at_mass(test, mass_at(test.axis, coordinate), exact)
