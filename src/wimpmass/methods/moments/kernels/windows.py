"""The compiled fit of the moment method, and the loops that match the detectors' windows."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.options import driver, hot_kernel, inline_kernel
from wimpmass._jit.roots import find_crossing
from wimpmass._util.arrays import Floats
from wimpmass.inference.ideal_kernels import Detectors
from wimpmass.inference.inversion import (
    Axis,
    Scan,
    closest_approach,
    grid_point,
    insert_point,
    mass_at,
    mass_to_coordinate,
)
from wimpmass.methods.moments.kernels.chi2 import (
    Moments,
    fill_functions,
    fill_statistics,
    moment_chi2,
)
from wimpmass.methods.moments.kernels.sums import COUNTS, EVENTS, SortedEvents, window_sums
from wimpmass.physics.kinematics import speed_per_root_energy

NONE, KNOWN, ITERATE, SCAN, HYBRID, CONSISTENT = range(6)
# How a loop ended.
FAILED, SETTLED, CYCLED, SCANNED = range(4)
# The columns of a trace: the mass matched at, the mass then fitted, and that fit's χ².
TRIAL_MASS, FITTED_MASS, LEAST_CHI2 = range(3)

FIT_POINTS = 13
CONSISTENT_POINTS = 97
SCAN_CUTS = 32
MOST_ITERATIONS = 30
TRACE_LENGTH = max(CONSISTENT_POINTS, MOST_ITERATIONS + SCAN_CUTS + 1) + 1

_GOLDEN = 0.381966
_COORDINATE_TOLERANCE = 1e-6


class Matching(NamedTuple):
    """One data set and the room to fit it: `fit` scans fixed windows, `outer` trial masses."""

    detectors: Detectors
    events: SortedEvents
    moments: Moments
    axis: Axis
    fit: Scan
    outer: Scan
    trace: Floats


@hot_kernel
def use_windows(detectors: Detectors, events: SortedEvents, moments: Moments) -> bool:
    """Compute all that χ² needs for `moments.windows`. False if a detector is left empty."""
    usable, options = True, moments.options
    for d in range(len(moments.windows)):
        low, high = moments.windows[d, 0], moments.windows[d, 1]
        if not low < high:
            return False
        width, sums = min(options.first_bin, high - low), moments.sums[d]
        window_sums(detectors, d, events, (low, min(low + width, high), high), options.n_max, sums)
        values, covariance = moments.statistics[d], moments.covariance[d]
        moments.slopes[d] = fill_statistics(sums, low, width, options, values, covariance)
        fill_functions(detectors, d, moments)
        usable &= sums[COUNTS, EVENTS] > 0.5 and math.isfinite(covariance[0, 0])
    return usable


@hot_kernel
def match_windows(detectors: Detectors, mass: float, windows: Floats) -> None:
    """Cut every window to the speeds that all share at this mass. NaN leaves them as given."""
    slowest, fastest = 0.0, math.inf
    for record in detectors.records:
        alpha = speed_per_root_energy(mass, record.nuclear_mass)
        slowest = max(slowest, alpha * math.sqrt(record.q_min))
        fastest = min(fastest, alpha * math.sqrt(record.q_max))
    for d, record in enumerate(detectors.records):
        alpha = speed_per_root_energy(mass, record.nuclear_mass)
        low, high = (slowest / alpha) ** 2, (fastest / alpha) ** 2
        # The detector that sets an end keeps it exactly, with any event that lies on it.
        windows[d, 0] = low if low > record.q_min * (1 + 1e-12) else record.q_min
        windows[d, 1] = high if high < record.q_max * (1 - 1e-12) else record.q_max


@hot_kernel
def _cut_lighter_targets(detectors: Detectors, mass: float, windows: Floats) -> None:
    """Match only the upper ends, and only downward, to that of the heaviest target."""
    heaviest = detectors.records[-1]
    fastest = speed_per_root_energy(mass, heaviest.nuclear_mass) * math.sqrt(heaviest.q_max)
    for d, record in enumerate(detectors.records):
        high = (fastest / speed_per_root_energy(mass, record.nuclear_mass)) ** 2
        windows[d, 0] = record.q_min
        windows[d, 1] = high if high < record.q_max * (1 - 1e-12) else record.q_max


@hot_kernel
def _minimize(moments: Moments, axis: Axis, scan: Scan) -> tuple[float, float]:
    """The coordinate and value of the least χ²: a scan, then parabolas with a golden fallback."""
    grid, values, best = scan.grid, scan.values, 0
    for point in range(FIT_POINTS):
        grid[point] = grid_point(axis, point, FIT_POINTS)
        values[point] = moment_chi2(moments, mass_at(axis, grid[point]))
        if not values[point] < math.inf:
            return math.nan, math.nan
        if values[point] < values[best]:
            best = point
    before, after = max(best - 1, 0), min(best + 1, FIT_POINTS - 1)
    low, high, x, f = grid[before], grid[after], grid[best], values[best]
    w, fw, v, fv = low, values[before], high, values[after]
    for _ in range(50):
        near, far = (x - w) * (f - fv), (x - v) * (f - fw)
        trial = x - ((x - v) * far - (x - w) * near) / (2 * (far - near))
        if x in (axis.low, axis.high):  # is the limit itself the minimum?
            trial = x + math.copysign(_COORDINATE_TOLERANCE / 2, low + high - 2 * x)
        elif not low < trial < high:
            trial = x + _GOLDEN * (high - x if high - x > x - low else low - x)
        elif abs(trial - x) < _COORDINATE_TOLERANCE:
            break
        f_trial = moment_chi2(moments, mass_at(axis, trial))
        if f_trial < f:
            low, high = (x, high) if trial > x else (low, x)
            v, fv, w, fw, x, f = w, fw, x, f, trial, f_trial
        else:
            low, high = (low, trial) if trial > x else (trial, high)
            if f_trial <= fw or w == x:
                v, fv, w, fw = w, fw, trial, f_trial
            else:
                v, fv = trial, f_trial
        if high - low < _COORDINATE_TOLERANCE:
            break
    return x, f


@driver
def fit_windows(matching: Matching) -> tuple[float, float]:
    """The coordinate and χ² of the best fit in the present windows; NaN if there is none."""
    if not use_windows(matching.detectors, matching.events, matching.moments):
        return math.nan, math.nan
    return _minimize(matching.moments, matching.axis, matching.fit)


@inline_kernel
def _signed_rise(chi2: float, coordinate: float, best: tuple[float, float]) -> float:
    return math.copysign(math.sqrt(max(chi2 - best[1], 0.0)), coordinate - best[0])


@driver
def fit_deviate(problem: tuple[Moments, Axis, tuple[float, float]], coordinate: float) -> float:
    moments, axis, best = problem
    return _signed_rise(moment_chi2(moments, mass_at(axis, coordinate)), coordinate, best)


@driver
def prepare_fit_ends(matching: Matching, best: tuple[float, float]) -> None:
    """After `fit_windows`: turn its scan of χ² into one of signed deviates."""
    scan = matching.fit
    for point in range(FIT_POINTS):
        scan.values[point] = _signed_rise(scan.values[point], scan.grid[point], best)
    insert_point(scan.grid, scan.values, best[0], 0.0)


@driver
def _fit_and_record(matching: Matching, step: int, trial_mass: float) -> tuple[float, float]:
    coordinate, chi2 = fit_windows(matching)
    entry = matching.trace[step]
    entry[TRIAL_MASS], entry[LEAST_CHI2] = trial_mass, chi2
    entry[FITTED_MASS] = mass_at(matching.axis, coordinate)
    return coordinate, chi2


@driver
def _iterate(matching: Matching) -> tuple[int, int]:
    """Feed the fitted mass back in. Of a cycle, keep the step that came closest to settling."""
    trace, axis, windows = matching.trace, matching.axis, matching.moments.windows
    mass, steps, cycle_start = math.nan, 0, 1
    while steps < MOST_ITERATIONS:
        match_windows(matching.detectors, mass, windows)
        if math.isnan(_fit_and_record(matching, steps, mass)[0]):
            break
        mass = trace[steps, FITTED_MASS]
        steps += 1
        for earlier in range(steps - 1, 0, -1):
            if abs(trace[earlier, TRIAL_MASS] / mass - 1) < 1e-3:
                if earlier == steps - 1:
                    return SETTLED, steps
                cycle_start = -earlier
                break
        if cycle_start < 0:
            break
    if steps < 2:
        return FAILED, steps
    least = math.inf
    for step in range(abs(cycle_start), steps):
        trial, fitted = trace[step, TRIAL_MASS], trace[step, FITTED_MASS]
        moved = mass_to_coordinate(fitted, axis.lightest, axis.heaviest)
        moved -= mass_to_coordinate(trial, axis.lightest, axis.heaviest)
        if abs(moved) < least:
            least, mass = abs(moved), trial
    match_windows(matching.detectors, mass, windows)
    return CYCLED, steps


@driver
def _scan_cuts(matching: Matching, steps: int) -> tuple[int, int]:
    """Minimise χ²_min over the lighter targets' Q_max, through the cuts that some mass matches."""
    detectors, windows, axis = matching.detectors, matching.moments.windows, matching.axis
    lightest, heaviest = detectors.records[0], detectors.records[-1]
    # Below this coordinate the lightest target's window is not cut at all.
    start = axis.low
    if lightest["q_max"] < math.inf:
        ratio = heaviest["q_max"] * axis.lightest / (lightest["q_max"] * axis.heaviest)
        start = min(max(start, 0.5 * math.log(ratio)), axis.high)
    cuts = Axis(axis.lightest, axis.heaviest, start, axis.high)
    best_mass, least = math.nan, math.inf
    for cut in range(SCAN_CUTS + 1):
        mass = mass_at(axis, grid_point(cuts, cut - 1, SCAN_CUTS)) if cut else math.nan
        _cut_lighter_targets(detectors, mass, windows)
        chi2 = _fit_and_record(matching, steps + cut, mass)[1]
        if chi2 < least * (1 - 1e-9):
            best_mass, least = mass, chi2
    _cut_lighter_targets(detectors, best_mass, windows)
    return SCANNED if least < math.inf else FAILED, steps + SCAN_CUTS + 1


@driver
def choose_windows(matching: Matching, mode: int, known_mass: float) -> tuple[int, int]:
    """Set the windows by any mode but CONSISTENT. Returns how it ended and the trace's length."""
    if mode in (NONE, KNOWN):
        mass = known_mass if mode == KNOWN else math.nan
        match_windows(matching.detectors, mass, matching.moments.windows)
        return SETTLED, 0
    outcome, steps = _iterate(matching) if mode != SCAN else (FAILED, 0)
    if mode == ITERATE or outcome == SETTLED:
        return outcome, steps
    return _scan_cuts(matching, steps)


@driver
def consistent_deviate(matching: Matching, coordinate: float) -> float:
    """How far a mass lies from the fit in the windows matched at that mass, in σ.

    The last row of the trace records that fit.
    """
    mass = mass_at(matching.axis, coordinate)
    match_windows(matching.detectors, mass, matching.moments.windows)
    best = _fit_and_record(matching, len(matching.trace) - 1, mass)
    if math.isnan(best[0]):
        return math.nan
    return _signed_rise(moment_chi2(matching.moments, mass), coordinate, best)


@driver
def consistent_estimate(matching: Matching) -> float:
    """Scan the trial masses. Returns the median coordinate at which trial and fit cross."""
    grid, values = matching.outer.grid[:-1], matching.outer.values[:-1]
    crossings, count = matching.outer.cells, 0
    for point in range(CONSISTENT_POINTS):
        grid[point] = grid_point(matching.axis, point, CONSISTENT_POINTS)
        values[point] = consistent_deviate(matching, grid[point])
        for column in range(3):
            matching.trace[point, column] = matching.trace[-1, column]
        if point > 0 and values[point - 1] * values[point] < 0:
            crossings[count] = point - 1
            count += 1
    if count == 0:
        estimate = closest_approach(grid, values)
    else:
        # Of two middle crossings, take the one that runs the way a true one does.
        cell = crossings[count // 2]
        if count % 2 == 0 and values[cell] > 0:
            cell = crossings[count // 2 - 1]
        estimate = find_crossing(consistent_deviate, matching, grid, values, cell, 0.0)
    if math.isnan(estimate):
        return estimate
    deviate = consistent_deviate(matching, estimate)
    if math.isnan(deviate):
        return deviate
    # A crossing may be a jump, where an event passes a cut. It is accepted all the same.
    insert_point(matching.outer.grid, matching.outer.values, estimate, 0.0 if count else deviate)
    return estimate
