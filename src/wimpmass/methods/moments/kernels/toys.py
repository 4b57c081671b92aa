"""A batch of toys with the moment method: draw, sums, matching, minimum, and both intervals."""

from __future__ import annotations

import math

from wimpmass._jit.options import driver, hot_kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import accepted_ends, mass_at, mass_to_coordinate
from wimpmass.inference.toy_batch import CHI2, MASS, TRUE_DEVIATE, Toys, clear, draw_toy
from wimpmass.methods.moments.kernels.chi2 import moment_chi2
from wimpmass.methods.moments.kernels.sums import build_prefix
from wimpmass.methods.moments.kernels.windows import (
    FAILED,
    Matching,
    choose_windows,
    consistent_deviate,
    consistent_estimate,
    fit_deviate,
    fit_windows,
    prepare_fit_ends,
)


@driver
def _start_toy(toys: Toys, index: int, matching: Matching, record: Floats) -> float:
    """Draw a toy and clear its record. Returns the true mass's coordinate, to judge the fit."""
    events, axis = matching.events, matching.axis
    clear(record)
    draw_toy(toys, index, events.block > 0, events.energies, events.starts)
    if events.block > 0:
        build_prefix(matching.detectors, events, matching.moments.options.n_max)
    return float(mass_to_coordinate(toys.true_mass, axis.lightest, axis.heaviest))


@hot_kernel
def matched_toys(
    toys: Toys, matching: Matching, mode: int, known_mass: float, records: Floats
) -> None:
    """Every mode that first chooses the windows and then fits in them."""
    for index in range(len(records)):
        record = records[index]
        truth = _start_toy(toys, index, matching, record)
        if choose_windows(matching, mode, known_mass)[0] == FAILED:
            continue
        best = fit_windows(matching)
        if math.isnan(best[0]):
            continue
        record[MASS], record[CHI2] = mass_at(matching.axis, best[0]), best[1]
        prepare_fit_ends(matching, best)
        problem = (matching.moments, matching.axis, best)
        for sigma in range(1, 3):
            ends = record[2 * sigma - 1 : 2 * sigma + 1]
            accepted_ends(fit_deviate, problem, matching.axis, matching.fit, float(sigma), ends)
        record[TRUE_DEVIATE] = fit_deviate(problem, truth)


@hot_kernel
def consistent_toys(toys: Toys, matching: Matching, records: Floats) -> None:
    for index in range(len(records)):
        record = records[index]
        truth = _start_toy(toys, index, matching, record)
        estimate = consistent_estimate(matching)
        if math.isnan(estimate):
            continue
        # The estimate's deviate came last, so the windows are still those matched at it.
        record[MASS] = mass_at(matching.axis, estimate)
        record[CHI2] = moment_chi2(matching.moments, record[MASS])
        for sigma in range(1, 3):
            ends = record[2 * sigma - 1 : 2 * sigma + 1]
            accepted_ends(
                consistent_deviate, matching, matching.axis, matching.outer, float(sigma), ends
            )
        record[TRUE_DEVIATE] = consistent_deviate(matching, truth)
