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

from wimpmass._jit.lanes import WIDTH, clip, load, multiply_add, spread, store, total, where_at_most
from wimpmass._jit.matrices import add_multiple, sum_of
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.effects import (
    ParameterEffects,
    background_counts,
    count_slopes,
    fill_weights,
    shifted_counts,
)
from wimpmass.model.goodness import poisson_deviance
from wimpmass.model.mixture import (
    FLOOR,
    MOST_STEPS,
    Mixture,
    Room,
    add_up,
    list_used,
    minimise,
    room_for,
)
from wimpmass.model.sample import BINS, Sample

_TOLERANCE = 5e-3  # on the predicted fall of −2 ln L in a round
_STEP_TOLERANCE = 5e-5  # on that of −ln L in the last of a round's Newton steps
_SINGLE_STEPS = 2  # after each of which a fit is looked at, if it need only be good enough
# A cold stream of 10⁵ events with an uncertain energy scale can take over 80 rounds.
_MOST_ROUNDS, _MOST_HALVINGS, _MOST_RESTARTS = 400, 7, 50
INVISIBLE = 1e-200  # events for a unit strength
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


class _Workspace(NamedTuple):
    """What the fits of one matrix and penalty share, whatever their data.

    The mixture's amounts are the components' events, the `moved` parameters above their floors,
    and the events of unknown backgrounds. Its densities are those at the `weights`.

    Attributes:
        moved, linear: the parameters that act on these detectors, and how many of them are linear.
            Those come first.
        per_event, seen: each component's strength for one event, and the reverse; or else zeros.
        fits: a row for each of the three fits that a round compares; see `_fit_in`.
        slopes: of the counts by each parameter, and then of the signal by each change of shape.
    """

    mixture: Mixture
    room: Room
    moved: Integers
    linear: int
    weights: Floats
    per_event: Floats
    seen: Floats
    fits: Floats
    slopes: Floats
    expected: Floats


_BEST, _GOAL, _TRIAL = range(3)
_CURRENT, _OF_DENSITIES = range(2)  # the two sets of `_Workspace.weights`


@allocating_driver
def _workspace_for(problem: Problem) -> _Workspace:
    effects, (components, bins) = problem.effects, problem.matrix.shape[1:]
    moved, linear, parameters = np.empty(len(effects.widths), np.int64), 0, 0
    detectors, unknown = range(problem.first, problem.first + bins // BINS), 0
    for turn in range(2):
        for q in range(len(moved)):
            acts = False
            for d in detectors:
                acts |= effects.acts[d, q]
            if acts and effects.is_linear[q] == (turn == 0):
                moved[parameters] = q
                linear, parameters = linear + (turn == 0), parameters + 1
    for d in detectors:
        unknown += BINS * effects.is_unknown[d]
    size = components + parameters + unknown
    by_bin, terms = np.empty((3 + size, bins)), np.zeros((6, size))
    return _Workspace(
        Mixture(by_bin[3:], by_bin[0], by_bin[1], terms[0], terms[1], terms[2], terms[3]),
        room_for(size, bins),
        moved[:parameters],
        linear,
        np.zeros((2, bins // BINS, 1 + len(effects.shapes))),
        terms[4, :components],
        terms[5],
        np.empty((3, 2 * bins + components + len(moved))),
        np.empty((len(moved) + len(effects.shapes), bins)),
        by_bin[2],
    )


@inline_kernel
def _fit_in(work: _Workspace, row: int) -> PoissonFit:
    values, bins = work.fits[row], len(work.expected)
    last = 2 * bins + len(work.per_event)
    strengths, shifts = values[2 * bins : last], values[last:]
    return PoissonFit(0.0, strengths, shifts, values[:bins], values[bins : 2 * bins])


@inner_kernel
def _copy(source: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@inner_kernel
def _deviance(problem: Problem, work: _Workspace, row: int) -> float:
    effects, fit, counts = problem.effects, _fit_in(work, row), work.mixture.counts
    for i in range(0, len(counts), WIDTH):
        expected = load(fit.signal, i) + load(fit.backgrounds, i)
        if effects.is_unknown[problem.first + i // BINS]:
            expected = clip(expected, load(counts, i), math.inf)
        store(work.expected, i, expected)
    deviance = poisson_deviance(counts, work.expected, FLOOR)
    for q in work.moved:
        deviance += ((fit.shifts[q] - problem.centres[q]) / effects.widths[q]) ** 2
    for k in range(len(fit.strengths) if problem.penalty else 0):
        deviance += 2 * problem.penalty * fit.strengths[k]
    return deviance


@inner_kernel
def _expect(problem: Problem, fit: PoissonFit, weights: Floats) -> None:
    """Fill the weights and the fit's counts from its strengths and shifts."""
    fill_weights(problem.effects, fit.shifts, problem.first, weights)
    background_counts(problem.sample, problem.effects, fit.shifts, problem.first, fit.backgrounds)
    for i in range(0, len(fit.signal), WIDTH):
        store(fit.signal, i, spread(0.0))
    for k in range(len(fit.strengths)):
        for i in range(0, len(fit.signal) if fit.strengths[k] > 0 else 0, WIDTH):
            own = shifted_counts(problem.matrix, weights, k, i)
            store(fit.signal, i, multiply_add(own, fit.strengths[k], load(fit.signal, i)))


@kernel
def linear_counts(
    sample: Sample, effects: ParameterEffects, matrix: Floats, strengths: Floats, shifts: Floats
) -> Floats:
    """The signal and the backgrounds together, in all bins."""
    bins = matrix.shape[2]
    fit = PoissonFit(0.0, strengths, shifts, np.empty(bins), np.empty(bins))
    problem = Problem(sample, effects, matrix, 0, sample.counts, shifts, 0.0)
    _expect(problem, fit, np.empty((bins // BINS, 1 + len(effects.shapes))))
    add_multiple(1.0, fit.backgrounds, fit.signal)
    return fit.signal


@inner_kernel
def _fill_densities(problem: Problem, work: _Workspace, shifts: Floats) -> None:
    """Each component's counts for one event at these shifts, unless they are there already."""
    weights, kept, is_kept = work.weights[_CURRENT], work.weights[_OF_DENSITIES], True
    fill_weights(problem.effects, shifts, problem.first, weights)
    for d in range(len(weights)):
        for table in range(weights.shape[1]):
            is_kept &= weights[d, table] == kept[d, table]
            kept[d, table] = weights[d, table]
    for k in range(0 if is_kept else len(work.per_event)):
        density, sums = work.mixture.densities[k], spread(0.0)
        for i in range(0, len(density), WIDTH):
            counts = shifted_counts(problem.matrix, weights, k, i)
            store(density, i, counts)
            sums += counts
        seen = total(sums)
        per_event = 1 / (seen + problem.penalty) if seen > INVISIBLE else 0.0
        for i in range(0, len(density), WIDTH):
            store(density, i, load(density, i) * per_event)
        work.per_event[k], work.mixture.totals[k] = per_event, 1.0
        work.seen[k] = seen + problem.penalty if per_event else 0.0


@inner_kernel
def _fill_slopes(problem: Problem, work: _Workspace, fit: PoissonFit) -> None:
    by_shape, matrix = work.slopes[len(fit.shifts) :], problem.matrix
    densities = work.mixture.densities
    for shape in range(len(by_shape)):
        for i in range(0, len(fit.signal), WIDTH):
            sums = spread(0.0)
            for k in range(len(fit.strengths)):
                if fit.strengths[k] > 0:
                    slope = load(matrix[1 + shape, k], i)
                    if_cut_off = where_at_most(load(matrix[0, k], i), 0.0, slope, 0.0)
                    slope = where_at_most(load(densities[k], i), 0.0, if_cut_off, slope)
                    sums = multiply_add(slope, fit.strengths[k], sums)
            store(by_shape[shape], i, sums * work.weights[_CURRENT, i // BINS, 0])
    sample, effects, first = problem.sample, problem.effects, problem.first
    count_slopes(sample, effects, fit.shifts, first, fit.signal, by_shape, work.slopes)


@inner_kernel
def _explain_events(mixture: Mixture, components: int, expected: Floats) -> None:
    """Add to the start until no bin lies far below its count, from where Newton's steps are slow.

    The hardest events come first, since what explains them fills the softer bins too.
    """
    densities, counts = mixture.densities, mixture.counts
    for i in range(len(counts) - 1 if components else -1, -1, -1):
        if (counts[i] > 0) & (expected[i] < 0.2 * min(counts[i], math.sqrt(counts[i]))):
            best = 0
            for k in range(components):
                best = k if densities[k, i] > densities[best, i] else best
            if densities[best, i] > 0:
                more = min((counts[i] - expected[i]) / densities[best, i], sum_of(counts)) / 2
                mixture.amounts[best] += more
                add_multiple(more, densities[best], expected)


@inline_kernel
def _is_free_rate(effects: ParameterEffects, parameter: int) -> bool:
    return effects.widths[parameter] == math.inf and not effects.is_linear[parameter]


@inline_kernel
def _floor(effects: ParameterEffects, fit: PoissonFit, parameter: int) -> float:
    """The lowest shift in the next round."""
    if _is_free_rate(effects, parameter):
        return float(fit.shifts[parameter] - _RATE_STEP)
    return float(effects.floors[parameter])


@inner_kernel
def _linearised(problem: Problem, work: _Workspace, fit: PoissonFit, moved: Integers) -> Mixture:
    """The mixture near a fit, if the counts were linear in the `moved` parameters alone."""
    densities, fixed, counts, totals, centres, precisions, amounts = work.mixture
    effects, expected, size = problem.effects, work.expected, len(work.per_event)
    _fill_densities(problem, work, fit.shifts)
    for k in range(size):
        amounts[k] = fit.strengths[k] * work.seen[k]
    for i in range(0, len(fixed), WIDTH):
        store(fixed, i, load(fit.backgrounds, i) + FLOOR)
        store(expected, i, load(fixed, i) + load(fit.signal, i))
    if len(moved):
        _fill_slopes(problem, work, fit)
    for q in moved:
        floor, centre = _floor(effects, fit, q), problem.centres[q]
        precision = 1 / effects.widths[q] ** 2
        if _is_free_rate(effects, q):
            centre, precision = fit.shifts[q], _RATE_PRECISION
        amounts[size], centres[size] = fit.shifts[q] - floor, centre - floor
        totals[size], precisions[size] = sum_of(work.slopes[q]), precision
        _copy(work.slopes[q], densities[size])
        add_multiple(-amounts[size], densities[size], fixed)
        size += 1
    for d in range(len(counts) // BINS):
        for i in range(d * BINS, (d + effects.is_unknown[problem.first + d]) * BINS):
            if counts[i] > 0:
                for other in range(len(counts)):
                    densities[size, other] = other == i
                amounts[size], totals[size] = max(counts[i] - expected[i], 0.0), 1.0
                expected[i], precisions[size] = expected[i] + amounts[size], 0.0
                size += 1
    return Mixture(densities[:size], fixed, counts, totals, centres, precisions, amounts[:size])


@inner_kernel
def _step(problem: Problem, work: _Workspace, moved: Integers, enough: float) -> float:
    """Fill the goal, which is the best fit of the linearised mixture, and return its deviance.

    It may stop short of the best once that is below `enough`.
    """
    fit, goal, components = _fit_in(work, _BEST), _fit_in(work, _GOAL), len(work.per_event)
    mixture = _linearised(problem, work, fit, moved)
    _explain_events(mixture, components, work.expected)
    # With millions of events it creeps among like components, and needs many attempts.
    for attempt in range(0 if enough > 0 else _SINGLE_STEPS, _MOST_RESTARTS):
        is_single = attempt < _SINGLE_STEPS
        is_best = minimise(mixture, work.room, _STEP_TOLERANCE, 1 if is_single else MOST_STEPS)
        _copy(work.fits[_BEST], work.fits[_GOAL])
        for k in range(components):
            goal.strengths[k] = mixture.amounts[k] * work.per_event[k]
        used = work.room.working[: list_used(goal.strengths, work.room.working)]
        add_up(mixture.densities, used, mixture.amounts, goal.signal)
        for index in range(len(moved)):
            q = moved[index]
            goal.shifts[q] = mixture.amounts[components + index] + _floor(problem.effects, fit, q)
            target = goal.backgrounds if problem.effects.is_linear[q] else goal.signal
            add_multiple(goal.shifts[q] - fit.shifts[q], work.slopes[q], target)
        deviance = _deviance(problem, work, _GOAL)
        if is_best or deviance < enough:
            return deviance
    return math.nan


@inner_kernel
def _toward(problem: Problem, work: _Workspace, length: float) -> float:
    """Fill the trial, which is the true fit a part of the way to the goal; return its deviance."""
    fit, trial, effects = _fit_in(work, _BEST), _fit_in(work, _TRIAL), problem.effects
    start, goal, between = work.fits[_BEST], work.fits[_GOAL], work.fits[_TRIAL]
    for i in range(len(between)):
        between[i] = start[i] + length * (goal[i] - start[i])
    for q in work.moved:
        if _is_free_rate(effects, q):
            trial.shifts[q] = fit.shifts[q] + math.log1p(trial.shifts[q] - fit.shifts[q])
    wanted = sum_of(trial.signal) + sum_of(trial.backgrounds)
    _expect(problem, trial, work.weights[_CURRENT])
    # A rate times a strength is not linear, and with many events that alone would spoil the step.
    ratio = (wanted - sum_of(trial.backgrounds)) / (sum_of(trial.signal) + 1e-300)
    if 0.5 < ratio < 2:
        add_multiple(ratio - 1, trial.strengths, trial.strengths)
        add_multiple(ratio - 1, trial.signal, trial.signal)
    return _deviance(problem, work, _TRIAL)


@inner_kernel
def _fit(
    work: _Workspace, problem: Problem, strengths: Floats, shifts: Floats, enough: float
) -> float:
    """Fill the best fit and return its deviance, or else that of any fit below `enough`."""
    effects, fit, counts = problem.effects, _fit_in(work, _BEST), work.mixture.counts
    for i in range(0, len(counts), WIDTH):
        count = load(problem.counts, problem.first * BINS + i)
        store(counts, i, where_at_most(count, _EMPTY, 0.0, count))
    _copy(strengths, fit.strengths)
    _copy(shifts, fit.shifts)
    for q in work.moved[: work.linear]:  # a background at its floor could explain no event
        fit.shifts[q] = max(shifts[q], effects.floors[q] + min(0.5, effects.widths[q] / 10))
    _expect(problem, fit, work.weights[_CURRENT])
    best = math.inf
    for round_ in range(_MOST_ROUNDS):
        # The linear parameters come first: the others have no slope until there is a signal.
        moved = work.moved[: len(work.moved) if round_ else work.linear]
        goal = _step(problem, work, moved, 0.0 if round_ else enough)
        if math.isnan(goal):
            break
        if round_ == 0:
            best = goal
            _copy(work.fits[_GOAL], work.fits[_BEST])
            if work.linear < len(work.moved) and best >= enough:
                continue
        if abs(goal - best) < _TOLERANCE:
            return best
        before = best
        for halvings in range(_MOST_HALVINGS):
            trial = _toward(problem, work, 1 / (1 << halvings))
            if trial < best:
                best = trial
                _copy(work.fits[_TRIAL], work.fits[_BEST])
                break
        # No gain along a direction of descent: the minimum lies where some counts are cut off.
        if before - best < _TOLERANCE / 5 or best < enough:
            return best
    return math.nan


@kernel
def fit_each(
    problem: Problem,
    counts: Floats,
    centres: Floats,
    strengths: Floats,
    shifts: Floats,
    found: Floats,
) -> PoissonFit:
    """Fit each row of counts and centres in place of the problem's own, and return the last fit.

    `found` gets the deviances. It comes in as those below which a fit may stop short of its best:
    zero asks for the best, and infinity for no fit at all.
    """
    sample, effects, matrix, first, _, _, penalty = problem
    work, bins = _workspace_for(problem), matrix.shape[2]
    for row in range(len(found)):
        if found[row] != math.inf:
            own = Problem(sample, effects, matrix, first, counts[row], centres[row], penalty)
            found[row] = _fit(work, own, strengths, shifts, found[row])
    kept = np.empty(work.fits.shape[1])  # so that the workspace can be freed
    _copy(work.fits[_BEST], kept)
    last = 2 * bins + len(strengths)
    return PoissonFit(
        found[-1], kept[2 * bins : last], kept[last:], kept[:bins], kept[bins : 2 * bins]
    )


@allocating_driver
def fit_linear(problem: Problem, strengths: Floats, shifts: Floats) -> PoissonFit:
    """The best fit, from these strengths and shifts as its start. Zeros will do for the first."""
    # Not [None], after which older versions of numba forget that an array is contiguous.
    counts = problem.counts.reshape((1, len(problem.counts)))
    centres = problem.centres.reshape((1, len(problem.centres)))
    return fit_each(problem, counts, centres, strengths, shifts, np.zeros(1))
