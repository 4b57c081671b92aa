"""A batch of toys with the moment method: draw, sums, matching, minimum, and both intervals."""

from __future__ import annotations

import math

from wimpmass._jit.options import driver, hot_kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import mass_at
from wimpmass.inference.toy_batch import Toys, draw_toy, record_fit
from wimpmass.methods.moments.kernels.chi2 import moment_chi2
from wimpmass.methods.moments.kernels.sums import LOW, build_prefix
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
def _draw(toys: Toys, index: int, matching: Matching) -> None:
    events = matching.events
    draw_toy(toys, index, events.block > 0, events.energies, events.starts)
    if events.block > 0:
        for contents in matching.moments.contents:
            contents[LOW] = math.nan
        build_prefix(matching.detectors, events, matching.moments.options.n_max)


@hot_kernel
def matched_toys(
    toys: Toys, matching: Matching, mode: int, known_mass: float, records: Floats
) -> None:
    """Every mode that first chooses the windows and then fits in them."""
    axis, scan = matching.axis, matching.fit
    for index in range(len(records)):
        _draw(toys, index, matching)
        outcome, _ = choose_windows(matching, mode, known_mass)
        if outcome == FAILED:
            continue
        best = fit_windows(matching)
        mass = mass_at(axis, best.position)
        if not math.isnan(mass):
            prepare_fit_ends(scan, best)
            problem = (matching.moments, axis, best)
            record_fit(records, toys, index, fit_deviate, problem, axis, scan, mass, best.value)


@hot_kernel
def consistent_toys(toys: Toys, matching: Matching, records: Floats) -> None:
    axis, scan = matching.axis, matching.outer
    for index in range(len(records)):
        _draw(toys, index, matching)
        mass = mass_at(axis, consistent_estimate(matching))
        if not math.isnan(mass):
            # The estimate's deviate came last, so the windows are still those matched at it.
            chi2 = moment_chi2(matching.moments, mass)
            record_fit(records, toys, index, consistent_deviate, matching, axis, scan, mass, chi2)
