"""A batch of toys with the conditional method: draw, estimate, and both intervals."""

from __future__ import annotations

import math

from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.inversion import Scan, accepted_ends
from wimpmass.inference.toy_batch import CHI2, MASS, TRUE_DEVIATE, Toys, clear, draw_toy
from wimpmass.methods.conditional.kernels.estimate import (
    LabelTest,
    deviate_at,
    deviate_at_mass,
    estimate_mass,
)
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
    toys: Toys, test: LabelTest, scan: Scan, energies: Floats, starts: Integers, records: Floats
) -> None:
    for index in range(len(records)):
        record = records[index]
        clear(record)
        # Resampling ties its random numbers to the events' order, which a single fit sorts.
        draw_toy(toys, index, test.exact, energies, starts)
        for detector in range(len(toys.sources)):
            add_detector(test.pool, detector, energies[starts[detector] : starts[detector + 1]])
        if not _two_targets_have_events(test.pool):
            continue
        record[MASS], deviate = estimate_mass(test, scan)
        if math.isnan(record[MASS]):
            continue
        record[CHI2] = deviate * deviate
        for sigma in range(1, 3):
            ends = record[2 * sigma - 1 : 2 * sigma + 1]
            accepted_ends(deviate_at, (test, test.exact), test.axis, scan, float(sigma), ends)
        record[TRUE_DEVIATE] = deviate_at_mass(test, toys.true_mass, test.exact)
