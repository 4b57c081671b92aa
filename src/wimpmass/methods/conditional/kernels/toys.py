"""A batch of toys with the conditional method: draw, estimate, and both intervals."""

from __future__ import annotations

import math

from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.inversion import Scan
from wimpmass.inference.toy_batch import Toys, draw_toy, record_fit
from wimpmass.methods.conditional.kernels.deviate import LabelTest, deviate_at
from wimpmass.methods.conditional.kernels.estimate import ScreenedScan, estimate_mass
from wimpmass.methods.conditional.kernels.labels import Pool, add_detector


@inline_kernel
def _two_targets_have_events(pool: Pool) -> bool:
    first = math.nan
    for d, record in enumerate(pool.detectors.records):
        if pool.counts[d] > 0:
            if record.nuclear_mass > first:
                return True
            first = record.nuclear_mass
    return False


@hot_kernel
def conditional_toys(
    toys: Toys,
    test: LabelTest,
    screened: ScreenedScan,
    energies: Floats,
    starts: Integers,
    records: Floats,
) -> None:
    scan = Scan(screened.grid, screened.values)
    for index in range(len(records)):
        # Resampling ties its random numbers to the events' order, which a single fit sorts.
        draw_toy(toys, index, test.exact, energies, starts)
        for detector in range(len(toys.sources)):
            add_detector(test.pool, detector, energies[starts[detector] : starts[detector + 1]])
        if not _two_targets_have_events(test.pool):
            continue
        best, problem = estimate_mass(test, screened), (test, test.exact)
        if not math.isnan(best.mass):
            mass, chi2 = best.mass, best.deviate**2
            record_fit(records, toys, index, deviate_at, problem, test.axis, scan, mass, chi2)
