"""The compiled fit of the moment method, and the loops that match the detectors' windows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, stack_array, store
from wimpmass._jit.options import driver, hot_kernel, inline_kernel
from wimpmass._jit.roots import Minimum, find_crossing, find_minimum
from wimpmass._util.arrays import Floats
from wimpmass.inference.ideal_kernels import Detectors
from wimpmass.inference.inversion import (
    Axis,
    Scan,
    closest_approach,
    coordinates_at,
    grid_point,
    insert_point,
    mass_at,
)
from wimpmass.methods.moments.kernels.chi2 import (
    Moments,
    chi2_in_lanes,
    fill_functions,
    fill_statistics,
    moment_chi2,
)
from wimpmass.methods.moments.kernels.sums import SortedEvents, named_sums, window_sums
from wimpmass.physics.kinematics import speed_per_root_energy

MODES = ("none", "known", "iterate", "scan", "hybrid", "consistent")
NONE, KNOWN, ITERATE, SCAN, HYBRID, CONSISTENT = range(6)
OUTCOMES = ("failed", "settled", "cycled", "scanned")
FAILED, SETTLED, CYCLED, SCANNED = range(4)
# A step of a trace: the mass matched at, the mass then fitted, and that fit's χ².
STEP = np.dtype([("trial_mass", float), ("fitted_mass", float), ("chi2", float)])

FIT_POINTS = 13
CONSISTENT_POINTS = 97
SCAN_CUTS = 32
MOST_ITERATIONS = 30
TRACE_LENGTH = max(CONSISTENT_POINTS, MOST_ITERATIONS + SCAN_CUTS + 1)

FIT_LANES = -(-FIT_POINTS // WIDTH) * WIDTH

_COORDINATE_TOLERANCE = 1e-6


class Matching(NamedTuple):
    """One data set and the room to fit it: `fit` scans fixed windows, `outer` trial masses.

    `fit_masses` are those of the grid of `fit`, padded to whole lanes.
    """

    detectors: Detectors
    events: SortedEvents
    moments: Moments
    axis: Axis
    fit: Scan
    fit_masses: Floats
    outer: Scan
    trace: Any


@hot_kernel
def use_windows(detectors: Detectors, events: SortedEvents, moments: Moments) -> bool:
    """Compute all that χ² needs for `moments.windows`. False if a detector is left empty."""
    usable, options = True, moments.options
    for d in range(len(moments.windows)):
        low, high = moments.windows[d, 0], moments.windows[d, 1]
        if not low < high:
            return False
        width, sums = min(options.first_bin, high - low), moments.sums[d]
        cuts, covariance = (low, min(low + width, high), high), moments.covariance[d]
        if window_sums(detectors, d, events, cuts, options.n_max, sums, moments.contents[d]):
            values = moments.statistics[d]
            moments.slopes[d] = fill_statistics(sums, low, width, options, values, covariance)
            fill_functions(detectors, d, moments)
            moments.best[0] = math.nan
        usable &= named_sums(sums, options.n_max).events[0] > 0.5 and math.isfinite(
            covariance[0, 0]
        )
    return usable


@hot_kernel
def match_windows(detectors: Detectors, mass: float, windows: Floats) -> None:
    """Cut the windows to the speeds that all share, eq. (54). A NaN mass leaves them as given."""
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


@inline_kernel
def _chi2_at(problem: tuple[Moments, Axis], coordinate: float) -> float:
    moments, axis = problem
    return moment_chi2(moments, mass_at(axis, coordinate))


@hot_kernel
def _best_fit(moments: Moments, axis: Axis, scan: Scan, masses: Floats) -> Minimum:
    grid, values, problem = scan.grid[:-1], scan.values[:-1], (moments, axis)
    chi2 = stack_array(FIT_LANES, (FIT_LANES,))
    for start in range(0, len(masses), WIDTH):
        store(chi2, start, chi2_in_lanes(moments, load(masses, start)))
    for point in range(FIT_POINTS):
        grid[point] = grid_point(axis, point, FIT_POINTS)
        values[point] = chi2[point]
        if not values[point] < math.inf:
            return Minimum(math.nan, math.nan)
    return find_minimum(_chi2_at, problem, grid, values, _COORDINATE_TOLERANCE, True)


@driver
def fit_windows(matching: Matching) -> Minimum:
    """The coordinate and χ² of the best fit in the present windows; NaN if there is none."""
    if not use_windows(matching.detectors, matching.events, matching.moments):
        return Minimum(math.nan, math.nan)
    best = matching.moments.best
    if math.isnan(best[0]):  # neighbouring windows often hold the same events
        best[0], best[1] = _best_fit(
            matching.moments, matching.axis, matching.fit, matching.fit_masses
        )
    return Minimum(best[0], best[1])


@inline_kernel
def _signed_root(chi2: float, coordinate: float, best: Minimum) -> float:
    """±√Δχ², negative below the best fit."""
    return math.copysign(math.sqrt(max(chi2 - best.value, 0.0)), coordinate - best.position)


@driver
def fit_deviate(problem: tuple[Moments, Axis, Minimum], coordinate: float) -> float:
    """How far a mass lies from the best fit in the present windows, in σ."""
    moments, axis, best = problem
    return _signed_root(moment_chi2(moments, mass_at(axis, coordinate)), coordinate, best)


@driver
def prepare_fit_ends(scan: Scan, best: Minimum) -> None:
    """After `fit_windows`: turn its scan of χ² into one of deviates."""
    for point in range(FIT_POINTS):
        scan.values[point] = _signed_root(scan.values[point], scan.grid[point], best)
    insert_point(scan, best.position, 0.0)


@inline_kernel
def _record(matching: Matching, step: int, trial_mass: float, best: Minimum) -> None:
    entry = matching.trace[step]
    entry["trial_mass"], entry["chi2"] = trial_mass, best.value
    entry["fitted_mass"] = mass_at(matching.axis, best.position)


@inline_kernel
def _step_tried_at(trace: Any, steps: int, mass: float) -> int:
    """The latest step that was matched at about this mass, or 0: the first step has no mass."""
    for step in range(steps - 1, 0, -1):
        if abs(trace[step]["trial_mass"] / mass - 1) < 1e-3:
            return step
    return 0


@driver
def _iterate(matching: Matching) -> tuple[int, int]:
    """Feed the fitted mass back in. Of a cycle, keep the step that came closest to settling."""
    trace, axis, windows = matching.trace, matching.axis, matching.moments.windows
    mass, steps, cycle_start = math.nan, 0, 0
    while steps < MOST_ITERATIONS and not cycle_start:
        match_windows(matching.detectors, mass, windows)
        _record(matching, steps, mass, fit_windows(matching))
        mass = trace[steps]["fitted_mass"]
        if math.isnan(mass):
            break
        steps += 1
        cycle_start = _step_tried_at(trace, steps, mass)
    if steps < 2:
        return FAILED, steps
    if cycle_start == steps - 1:
        return SETTLED, steps
    least = math.inf
    for step in range(max(cycle_start, 1), steps):
        trial, fitted = trace[step]["trial_mass"], trace[step]["fitted_mass"]
        moved = coordinates_at(axis, fitted) - coordinates_at(axis, trial)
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
        best = fit_windows(matching)
        _record(matching, steps + cut, mass, best)
        if best.value < least * (1 - 1e-9):
            best_mass, least = mass, best.value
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
def _matched_fit(matching: Matching, coordinate: float) -> tuple[float, float, Minimum]:
    """The deviate and mass at a coordinate, and the fit in the windows matched there."""
    mass, moments = mass_at(matching.axis, coordinate), matching.moments
    match_windows(matching.detectors, mass, moments.windows)
    best = fit_windows(matching)
    if math.isnan(best.position):
        return math.nan, mass, best
    return _signed_root(moment_chi2(moments, mass), coordinate, best), mass, best


@inline_kernel
def consistent_deviate(matching: Matching, coordinate: float) -> float:
    """How far a mass lies from the fit in the windows matched at that mass, in σ."""
    return _matched_fit(matching, coordinate)[0]


@inline_kernel
def _crossing_cell(values: Floats, number: int) -> int:
    """The cell of one of the changes of sign, which are numbered from 0."""
    cell = -1
    while number >= 0:
        cell += 1
        number -= int(values[cell] * values[cell + 1] < 0)
    return cell


@driver
def consistent_estimate(matching: Matching) -> float:
    """Scan the trial masses. Returns the median coordinate at which trial and fit cross."""
    grid, values, count = matching.outer.grid[:-1], matching.outer.values[:-1], 0
    for point in range(CONSISTENT_POINTS):
        grid[point] = grid_point(matching.axis, point, CONSISTENT_POINTS)
        values[point], mass, best = _matched_fit(matching, grid[point])
        _record(matching, point, mass, best)
        if point > 0 and values[point - 1] * values[point] < 0:
            count += 1
    if count == 0:
        estimate = closest_approach(grid, values)
    else:
        # Of two middle crossings, take the one that runs the way a true one does.
        cell = _crossing_cell(values, count // 2)
        if count % 2 == 0 and values[cell] > 0:
            cell = _crossing_cell(values, count // 2 - 1)
        estimate = find_crossing(consistent_deviate, matching, grid, values, cell, 0.0)
    if math.isnan(estimate):
        return estimate
    deviate = consistent_deviate(matching, estimate)
    if math.isnan(deviate):
        return deviate
    # A crossing may be a jump, where an event passes a cut. It is accepted all the same.
    insert_point(matching.outer, estimate, 0.0 if count else deviate)
    return estimate
