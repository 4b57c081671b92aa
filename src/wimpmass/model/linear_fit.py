"""The Poisson fit of a linear basis for the halo, with the nuisance parameters profiled.

At given parameters the counts are linear in the strengths of the basis's components, so the fit
is convex. The backgrounds' amounts are linear too.
The other parameters are taken to first order about the last fit, which is repeated until it gains
nothing (Gauss–Newton).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import allocating_driver, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.effects import (
    ParameterEffects,
    background_counts,
    count_slopes,
    rate_factor,
    shift_matrix,
)
from wimpmass.model.mixture import FLOOR, fit_mixture
from wimpmass.model.sample import BINS, Sample

_TOLERANCE = 5e-3  # on the predicted fall of −2 ln L
# A cold stream of 10⁵ events with an uncertain energy scale can take over 80 rounds.
_MOST_ROUNDS, _MOST_HALVINGS, _MOST_RESTARTS = 400, 7, 50
_INVISIBLE = 1e-200  # events for a unit strength
_EMPTY = 1e-12  # of a bin's count; expected data are never quite zero
# In one round a free rate may fall by at most this share, and a weak constraint holds it back.
_RATE_STEP, _RATE_PRECISION = 0.8, 0.01


class Problem(NamedTuple):
    """What is fitted.

    Attributes:
        matrix: by component and bin, the counts for a unit strength; then their slope by each
            change of shape. It may hold the bins of only some detectors, from `first` on.
        counts: the data in all bins.
        centres: of the parameters' constraints, as shifts. They are zero except in toys.
        penalty: added to −ln L for each unit of strength, to press the strengths down.
    """

    sample: Sample
    effects: ParameterEffects
    matrix: Floats
    first: int
    counts: Floats
    centres: Floats
    penalty: float


class PoissonFit(NamedTuple):
    """The best fit.

    Attributes:
        deviance: −2 ln L above that of counts equal to the data, with the constraints and the
            penalty. It is NaN if the fit did not converge.
        strengths, shifts: of the components, and of the parameters from their nominal values.
        signal, backgrounds: the events in the matrix's bins, without any unknown background.
    """

    deviance: float
    strengths: Floats
    shifts: Floats
    signal: Floats
    backgrounds: Floats


@inner_kernel
def _takes_part(problem: Problem, parameter: int) -> bool:
    acts = False
    for d in range(problem.first, problem.first + problem.matrix.shape[2] // BINS):
        acts |= problem.effects.acts[d, parameter]
    return acts


@inner_kernel
def _add_up(strengths: Floats, columns: Floats, counts: Floats) -> None:
    for i in range(len(counts)):
        counts[i] = 0.0
    for k in range(len(strengths)):
        if strengths[k] > 0:
            for i in range(len(counts)):
                counts[i] += strengths[k] * columns[k, i]


@inner_kernel
def _deviance(problem: Problem, fit: PoissonFit) -> float:
    effects, offset, total = problem.effects, problem.first * BINS, 0.0
    for i in range(len(fit.signal)):
        count, expected = problem.counts[offset + i], fit.signal[i] + fit.backgrounds[i]
        if effects.is_unknown[(offset + i) // BINS]:
            expected = max(expected, count)
        total += 2 * (expected - count)
        if count > _EMPTY:
            total += 2 * count * math.log(count / (max(expected, 0.0) + FLOOR))
    for q in range(len(fit.shifts)):
        if _takes_part(problem, q):
            total += ((fit.shifts[q] - problem.centres[q]) / effects.widths[q]) ** 2
    for strength in fit.strengths:
        total += 2 * problem.penalty * strength
    return total


@inner_kernel
def _expect(problem: Problem, fit: PoissonFit, columns: Floats) -> None:
    """Fill the columns and the fit's counts from its strengths and shifts."""
    shift_matrix(problem.effects, fit.shifts, problem.first, problem.matrix, columns)
    background_counts(problem.sample, problem.effects, fit.shifts, problem.first, fit.backgrounds)
    _add_up(fit.strengths, columns, fit.signal)


@kernel
def linear_counts(
    sample: Sample, effects: ParameterEffects, matrix: Floats, strengths: Floats, shifts: Floats
) -> Floats:
    """The signal and the backgrounds together, in all bins."""
    components, bins = matrix.shape[1:]
    fit = PoissonFit(0.0, strengths, shifts, np.empty(bins), np.empty(bins))
    problem = Problem(sample, effects, matrix, 0, sample.counts, shifts, 0.0)
    _expect(problem, fit, np.empty((components, bins)))
    for i in range(bins):
        fit.signal[i] += fit.backgrounds[i]
    return fit.signal


@allocating_driver
def _slopes(problem: Problem, fit: PoissonFit, columns: Floats) -> Floats:
    effects, bins = problem.effects, len(fit.signal)
    by_shape, slopes = np.zeros((len(effects.shapes), bins)), np.empty((len(fit.shifts), bins))
    for d in range(bins // BINS if len(by_shape) else 0):
        factor = rate_factor(effects, problem.first + d, fit.shifts)
        for k, strength in enumerate(fit.strengths):
            for shape in range(len(by_shape) if strength > 0 else 0):
                for i in range(d * BINS, (d + 1) * BINS):
                    if columns[k, i] > 0 or problem.matrix[0, k, i] == 0:  # else it is cut off
                        by_shape[shape, i] += factor * strength * problem.matrix[1 + shape, k, i]
    count_slopes(problem.sample, effects, fit.shifts, problem.first, fit.signal, by_shape, slopes)
    return slopes


@inner_kernel
def _explain_events(
    densities: Floats, components: int, expected: Floats, counts: Floats, amounts: Floats
) -> None:
    """Add to the start until no bin lies far below its count, from where Newton's steps are slow.

    The hardest events come first, since what explains them fills the softer bins too.
    """
    events = 0.0
    for count in counts:
        events += count
    for j in range(len(counts) - 1, -1, -1):
        if components and expected[j] < 0.2 * min(counts[j], math.sqrt(counts[j])):
            best = 0
            for k in range(components):
                best = k if densities[k, j] > densities[best, j] else best
            if densities[best, j] > 0:
                more = min((counts[j] - expected[j]) / densities[best, j], events) / 2
                amounts[best] += more
                for other in range(len(counts)):
                    expected[other] += more * densities[best, other]


@allocating_driver
def _step(
    problem: Problem, fit: PoissonFit, columns: Floats, filled: Integers, moved: Integers
) -> PoissonFit:
    """The best fit if the counts were linear in the `moved` parameters, and the others were held.

    Only the `filled` bins, which hold events, need a density. The mixture's amounts are the
    components' events, the parameters above their floors, and the unknown backgrounds' events.
    """
    effects, offset = problem.effects, problem.first * BINS
    components, bins, events = len(columns), len(fit.signal), len(filled)
    unknown = 0
    for i in filled:
        unknown += effects.is_unknown[(offset + i) // BINS]
    size = components + len(moved) + unknown
    densities, totals, amounts = np.zeros((size, events)), np.ones(size), np.zeros(size)
    centres, precisions, per_event = np.zeros(size), np.zeros(size), np.zeros(components)
    counts, fixed, expected = np.empty(events), np.empty(events), np.empty(events)
    everywhere = np.ones(bins)
    for k in range(components):
        seen = dot(columns[k], everywhere)
        if seen > _INVISIBLE:
            per_event[k] = 1 / (seen + problem.penalty)
            amounts[k] = fit.strengths[k] / per_event[k]
            for j in range(events):
                densities[k, j] = columns[k, filled[j]] * per_event[k]
    for j, i in enumerate(filled):
        counts[j], fixed[j] = problem.counts[offset + i], fit.backgrounds[i] + FLOOR
        expected[j] = fixed[j] + fit.signal[i]
    slopes = _slopes(problem, fit, columns)
    for index, q in enumerate(moved):
        k, floor = components + index, effects.floors[q]
        centre, precisions[k] = problem.centres[q], effects.widths[q] ** -2
        if precisions[k] == 0 and not effects.is_linear[q]:
            floor, centre, precisions[k] = (
                fit.shifts[q] - _RATE_STEP,
                fit.shifts[q],
                _RATE_PRECISION,
            )
        amounts[k], centres[k] = fit.shifts[q] - floor, centre - floor
        totals[k] = dot(slopes[q], everywhere)
        for j in range(events):
            densities[k, j] = slopes[q, filled[j]]
            fixed[j] -= amounts[k] * densities[k, j]
    k = components + len(moved)
    for j, i in enumerate(filled):
        if effects.is_unknown[(offset + i) // BINS]:
            densities[k, j], amounts[k] = 1.0, max(counts[j] - expected[j], 0.0)
            expected[j] += amounts[k]
            k += 1
    before = amounts[components:].copy()
    _explain_events(densities, components, expected, counts, amounts)
    value = math.nan
    for _ in range(_MOST_RESTARTS):  # with millions of events it creeps among like components
        value = fit_mixture(densities, fixed, counts, totals, centres, precisions, amounts)
        if not math.isnan(value):
            break

    found = PoissonFit(value, per_event, fit.shifts.copy(), np.empty(bins), fit.backgrounds.copy())
    for k in range(components):
        found.strengths[k] *= amounts[k]
    _add_up(found.strengths, columns, found.signal)
    for index, q in enumerate(moved):
        change = amounts[components + index] - before[index]
        found.shifts[q] += change
        target = found.backgrounds if effects.is_linear[q] else found.signal
        for i in range(bins):
            target[i] += change * slopes[q, i]
    deviance = math.nan if math.isnan(value) else _deviance(problem, found)
    return PoissonFit(deviance, found.strengths, found.shifts, found.signal, found.backgrounds)


@allocating_driver
def _toward(
    problem: Problem, fit: PoissonFit, goal: PoissonFit, length: float, columns: Floats
) -> PoissonFit:
    """The true fit a part of the way to a linearised one."""
    bins = len(fit.signal)
    trial = PoissonFit(0.0, fit.strengths.copy(), fit.shifts.copy(), np.empty(bins), np.empty(bins))
    for k in range(len(trial.strengths)):
        trial.strengths[k] += length * (goal.strengths[k] - fit.strengths[k])
    for q in range(len(trial.shifts)):
        change = length * (goal.shifts[q] - fit.shifts[q])
        is_free_rate = problem.effects.widths[q] == math.inf and not problem.effects.is_linear[q]
        trial.shifts[q] += math.log1p(change) if is_free_rate else change
    _expect(problem, trial, columns)
    # A rate times a strength is not linear, and with many events that alone would spoil the step.
    wanted, found = 0.0, 1e-300
    for i in range(bins):
        before = fit.signal[i] + fit.backgrounds[i]
        wanted += before + length * (goal.signal[i] + goal.backgrounds[i] - before)
        wanted, found = wanted - trial.backgrounds[i], found + trial.signal[i]
    if 0.5 * found < wanted < 2 * found:
        for k in range(len(trial.strengths)):
            trial.strengths[k] *= wanted / found
        _add_up(trial.strengths, columns, trial.signal)
    deviance = _deviance(problem, trial)
    return PoissonFit(deviance, trial.strengths, trial.shifts, trial.signal, trial.backgrounds)


@kernel
def fit_linear(problem: Problem, strengths: Floats, shifts: Floats) -> PoissonFit:
    """The best fit, from these strengths and shifts as its start. Zeros will do for the first."""
    effects, bins = problem.effects, problem.matrix.shape[2]
    filled, events = np.empty(bins, np.int64), 0
    for i in range(bins):
        if problem.counts[problem.first * BINS + i] > _EMPTY:
            filled[events] = i
            events += 1
    # The linear parameters come first: the others have no slope until there is a signal.
    moved, linear, parameters = np.empty(len(shifts), np.int64), 0, 0
    fit = PoissonFit(math.inf, strengths, shifts.copy(), np.empty(bins), np.empty(bins))
    for is_linear in (True, False):
        for q in range(len(shifts)):
            if effects.is_linear[q] == is_linear and _takes_part(problem, q):
                moved[parameters] = q
                linear, parameters = linear + is_linear, parameters + 1
                if is_linear:  # a background at its floor could explain no event
                    lowest = effects.floors[q] + min(0.5, effects.widths[q] / 10)
                    fit.shifts[q] = max(shifts[q], lowest)
    columns = np.empty((len(strengths), bins))
    _expect(problem, fit, columns)
    for round_ in range(_MOST_ROUNDS):
        goal = _step(
            problem, fit, columns, filled[:events], moved[: parameters if round_ else linear]
        )
        if math.isnan(goal.deviance) or parameters == linear:
            return goal
        if round_ == 0:
            fit = goal
            continue
        if abs(goal.deviance - fit.deviance) < _TOLERANCE:
            return fit
        before = fit.deviance
        for halvings in range(_MOST_HALVINGS):
            trial = _toward(problem, fit, goal, 0.5**halvings, columns)
            if trial.deviance < fit.deviance:
                fit = trial
                break
        # No gain along a direction of descent: the minimum lies where some counts are cut off.
        if before - fit.deviance < _TOLERANCE / 5:
            return fit
    return PoissonFit(math.nan, fit.strengths, fit.shifts, fit.signal, fit.backgrounds)
