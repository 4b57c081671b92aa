"""A batch of toys with the score method: draw, bin, profile, and both intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.matrices import sum_of
from wimpmass._jit.options import allocating_driver, kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import Axis, mass_at
from wimpmass.inference.significance_kernels import SignalSearch, sample_significance
from wimpmass.inference.toy_batch import SIGNIFICANCE, Toys, count_toys, record_fit
from wimpmass.methods.score.kernels.profile import (
    Trace,
    deviate_scan,
    fill_trace,
    integrate,
    profile_deviate,
    settle,
)
from wimpmass.methods.score.kernels.projection import linearise
from wimpmass.methods.score.kernels.speeds import node_shares
from wimpmass.methods.score.kernels.statistic import Point, scores, standardised
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.sample import CellTables, Sample, bin_sample


class MassTables(NamedTuple):
    """`recoils` at each of the coordinates `places`, and all else that no event changes."""

    cells: CellTables
    effects: ParameterEffects
    axis: Axis
    places: Floats
    recoils: Floats


@allocating_driver
def _point_at(problem: tuple[MassTables, Sample, Floats], place: int) -> Point:
    tables, sample, shares = problem
    counts = linearise(sample, tables.effects, tables.recoils[place], shares)
    found = scores(sample, tables.effects.widths, counts)
    return standardised(found.values[0], found.slopes[0, 0], found.covariance[0, 0], found.misfit)


@kernel
def record_toy(
    toys: Toys,
    index: int,
    tables: MassTables,
    search: SignalSearch,
    sample: Sample,
    records: Floats,
) -> None:
    """Fit the toy of this index, given as its sample."""
    size, axis = len(tables.places), tables.axis
    records[index, SIGNIFICANCE] = sample_significance(sample, search)
    if sum_of(sample.counts) == 0:
        return
    trace = Trace(np.empty(size), np.empty(size), np.empty(size))
    shares = node_shares(sample, tables.recoils[size // 2, 0])
    fill_trace(_point_at, (tables, sample, shares), trace, math.inf)
    profile = integrate(tables.places, trace)
    best = settle(profile)
    scan, mass = deviate_scan(profile, best), mass_at(axis, best)
    record_fit(records, toys, index, profile_deviate, (profile, best), axis, scan, mass, math.nan)


@kernel
def score_toys(
    toys: Toys, tables: MassTables, search: SignalSearch, energies: Floats, records: Floats
) -> None:
    for index in range(len(records)):
        counts, _ = count_toys(toys, index, index + 1, tables.cells, energies)
        record_toy(toys, index, tables, search, bin_sample(tables.cells, counts[0]), records)
