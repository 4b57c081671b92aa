"""The Poisson fit of a halo whose ln η is linear in a few numbers, with the nuisances profiled.

It is found by Fisher scoring, with steps halved until they gain. The parameters are the halo's
numbers, and then the nuisance parameters' shifts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import (
    WIDTH,
    clip,
    exponential,
    load_within,
    multiply_add,
    spread,
    store,
)
from wimpmass._jit.linear import dot, solve
from wimpmass._jit.matrices import STRIP, add_multiple, multiply_strip, padded, rows_in_use
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.effects import (
    ParameterEffects,
    background_counts,
    count_slopes,
    rate_factor,
    shape_change,
)
from wimpmass.model.goodness import poisson_deviance
from wimpmass.model.sample import Sample, bins_each

_LARGEST_LOGARITHM = 100.0  # of η, which keeps it and its square finite and above zero
FREE_WIDTH = 30.0  # the σ of a weak constraint on a logarithm that is meant to be free


class LogLinearHalo(NamedTuple):
    """η at some speeds, the *points*, and what it leaves in the bins.

    Attributes:
        response: by detector, point and bin, the counts for η = 1; then their slope by each change
            of shape, unless the signal's shape is held. Zeros fill the bins to a multiple of STRIP.
        stride: from one detector's first point to the next one's. It is 0 if they share them.
        basis: by number and point, the slope of ln η.
        start, constant: the numbers of a first shape, and those which add 1 to ln η everywhere.
        precisions: the matrix of a weak constraint on the numbers.
    """

    response: Floats
    stride: int
    basis: Floats
    start: Floats
    constant: Floats
    precisions: Floats


class Scoring(NamedTuple):
    """How hard the fit tries.

    Attributes:
        tolerance: on the predicted fall of −2 ln L.
        stray: events in every bin, which limit the pull of one that nothing explains.
        longest_step: of the halo's largest number, and of a free rate's logarithm.
    """

    tolerance: float
    stray: float
    most_steps: int
    most_halvings: int
    longest_step: float


class LogLinearFit(NamedTuple):
    """The fit.

    Attributes:
        deviance, fall: −2 ln L with all constraints, and the last step's predicted gain.
        parameters, shifts: all of them, and a view of the nuisance parameters' part.
        eta, log_eta: at the points.
        factors: each detector's, on its signal.
        signal, expected: the counts in each bin, without and with the backgrounds.
        slopes: the derivatives of `expected`, a row for each parameter.
    """

    deviance: float
    fall: float
    parameters: Floats
    shifts: Floats
    eta: Floats
    log_eta: Floats
    factors: Floats
    signal: Floats
    expected: Floats
    slopes: Floats


class _Constraints(NamedTuple):
    """For all parameters. Those of the halo have their precisions in `LogLinearHalo`."""

    centres: Floats
    precisions: Floats
    floors: Floats


class _Scratch(NamedTuple):
    """Room for η's slope by each number and then η, for their counts, and for the slopes by shape.

    `spans` are the points that reach each detector, for each part of the response.
    """

    at_points: Floats
    in_bins: Floats
    by_shape: Floats
    spans: Integers


@allocating_driver
def _scratch(halo: LogLinearHalo, bins: int) -> _Scratch:
    (tables, detectors, _, columns), (terms, points) = halo.response.shape, halo.basis.shape
    spans = np.empty((tables, detectors, 2), np.int64)
    for table in range(tables):
        for d in range(detectors):
            spans[table, d, 0], spans[table, d, 1] = rows_in_use(halo.response[table, d])
    at_points, in_bins = np.empty((terms + 1, padded(points))), np.empty((terms + 1, columns))
    return _Scratch(at_points, in_bins, np.empty((tables - 1, bins)), spans)


@inner_kernel
def _fill_eta(halo: LogLinearHalo, fit: LogLinearFit, at_points: Floats) -> None:
    for j in range(0, len(fit.eta), WIDTH):
        logarithm = spread(0.0)
        for k in range(len(halo.basis)):
            logarithm = multiply_add(
                load_within(halo.basis[k], j, 0.0), fit.parameters[k], logarithm
            )
        logarithm = clip(logarithm, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        eta = exponential(logarithm)
        store(fit.log_eta, j, logarithm)
        store(at_points[-1], j, eta)
        for k in range(len(halo.basis)):
            store(at_points[k], j, eta * load_within(halo.basis[k], j, 0.0))


@inner_kernel
def _fold(
    effects: ParameterEffects, halo: LogLinearHalo, fit: LogLinearFit, d: int, scratch: _Scratch
) -> None:
    """Fill one detector's signal, and its slopes by the halo's numbers and by the shapes."""
    at_points, in_bins, by_shape, spans = scratch
    terms, bins, factor = len(halo.basis), len(fit.signal) // len(fit.factors), fit.factors[d]
    first, last, offset = d * bins, (d + 1) * bins, d * halo.stride
    for table in range(len(halo.response)):
        low, high = spans[table, d, 0], spans[table, d, 1]
        values, response = (
            at_points[:, offset + low : offset + high],
            halo.response[table, d, low:high],
        )
        for column in range(0, bins, STRIP):
            multiply_strip(values, response, column, in_bins, column)
        amount = factor * shape_change(effects, table - 1, d, fit.shifts) if table else factor
        for k in range(terms + 1):
            own = fit.slopes[k, first:last] if k < terms else fit.signal[first:last]
            for b in range(0 if table else bins):
                own[b] = 0.0
            add_multiple(amount, in_bins[k], own)
        for b in range(bins if table else 0):
            by_shape[table - 1, first + b] = factor * in_bins[terms, b]


@inner_kernel
def _expect(
    sample: Sample,
    effects: ParameterEffects,
    halo: LogLinearHalo,
    fit: LogLinearFit,
    scratch: _Scratch,
) -> None:
    """Fill the fit's η, counts and slopes from its parameters."""
    terms, by_shape = len(halo.basis), scratch.by_shape
    _fill_eta(halo, fit, scratch.at_points)
    for d in range(len(fit.factors)):
        fit.factors[d] = rate_factor(effects, d, fit.shifts)
        _fold(effects, halo, fit, d, scratch)
    for i in range(len(fit.signal)):
        if fit.signal[i] < 0:  # it is cut off
            fit.signal[i] = 0.0
            for k in range(terms):
                fit.slopes[k, i] = 0.0
            for shape in range(len(by_shape)):
                by_shape[shape, i] = 0.0
    background_counts(sample, effects, fit.shifts, 0, fit.expected)
    add_multiple(1.0, fit.signal, fit.expected)
    count_slopes(sample, effects, fit.shifts, 0, fit.signal, by_shape, fit.slopes[terms:])


@inner_kernel
def _start(
    sample: Sample,
    effects: ParameterEffects,
    halo: LogLinearHalo,
    fit: LogLinearFit,
    constraints: _Constraints,
    scratch: _Scratch,
) -> None:
    """Scale the first shape and the free rates to the events beyond the backgrounds.

    Their weak constraints are centred there.
    """
    terms, bins, shifts = len(halo.basis), bins_each(sample), fit.shifts
    for k in range(terms):
        fit.parameters[k], constraints.floors[k] = halo.start[k], -math.inf
    for q, width in enumerate(effects.widths):  # a background at its floor could explain no event
        shifts[q] = max(0.0, effects.floors[q] + min(0.5, width / 10))
        constraints.floors[terms + q] = effects.floors[q]
        constraints.precisions[terms + q] = 1 / width**2
    _expect(sample, effects, halo, fit, scratch)
    wanted, found = 1e-9, 1e-300
    for d in range(len(fit.factors)):
        log_rates = effects.log_rates[d]
        counts = signal = expected = 0.0
        for i in range(d * bins, (d + 1) * bins):
            counts, signal = counts + sample.counts[i], signal + fit.signal[i]
            expected += fit.expected[i]
        excess = max(counts - (expected - signal), 0.1 * counts + 0.1)
        if dot(log_rates, log_rates) == 0:
            wanted, found = wanted + excess, found + signal
        for q in range(len(shifts)):
            shifts[q] += log_rates[q] * math.log(excess / (signal + 1e-300))
    level = math.log(wanted / found)
    for k in range(terms):
        constraints.centres[k] = level * halo.constant[k]
        fit.parameters[k] += constraints.centres[k]
    for log_rates in effects.log_rates:
        for q in range(len(shifts)):
            if log_rates[q]:
                shifts[q] -= log_rates[q] * level
                constraints.centres[terms + q], constraints.floors[terms + q] = shifts[q], -math.inf
                constraints.precisions[terms + q] = 1 / FREE_WIDTH**2


@inline_kernel
def _pull(halo: LogLinearHalo, constraints: _Constraints, parameters: Floats, k: int) -> float:
    """Half the derivative of the constraints' χ² by one parameter."""
    pull = constraints.precisions[k] * (parameters[k] - constraints.centres[k])
    for other in range(len(halo.basis) if k < len(halo.basis) else 0):
        pull += halo.precisions[k, other] * (parameters[other] - constraints.centres[other])
    return float(pull)


@inner_kernel
def _deviance(
    counts: Floats, halo: LogLinearHalo, fit: LogLinearFit, constraints: _Constraints, stray: float
) -> float:
    total = poisson_deviance(counts, fit.expected, stray)
    for k, value in enumerate(fit.parameters):
        total += (value - constraints.centres[k]) * _pull(halo, constraints, fit.parameters, k)
    return total


@inner_kernel
def _fill_system(
    counts: Floats,
    halo: LogLinearHalo,
    fit: LogLinearFit,
    constraints: _Constraints,
    stray: float,
    weighted: Floats,
    system: Floats,
) -> None:
    """The upper half of Fisher's information, and beside it the gradient of ln L."""
    size, terms, misfit = len(system), len(halo.basis), weighted[-1]
    for i in range(0, len(counts), WIDTH):
        inverse = 1.0 / (load_within(fit.expected, i, 1.0) + stray)
        store(misfit, i, load_within(counts, i, 0.0) * inverse - 1.0)
        for k in range(size):
            store(weighted[k], i, load_within(fit.slopes[k], i, 0.0) * inverse)
    for k in range(size):
        for other in range(k, size):
            system[k, other] = dot(fit.slopes[other], weighted[k])
        for other in range(k, terms):
            system[k, other] += halo.precisions[k, other]
        system[k, k] += constraints.precisions[k]
        system[k, size] = dot(fit.slopes[k], misfit) - _pull(halo, constraints, fit.parameters, k)


@inner_kernel
def _newton_step(
    system: Floats, parameters: Floats, floors: Floats, solved: Floats, pivots: Floats
) -> None:
    """Write to the last column of `solved` a step that pushes no parameter through its floor."""
    size, held = len(system), 1e200
    for k in range(size):
        if parameters[k] <= floors[k] and system[k, size] <= 0:
            system[k, k] = held
    for _ in range(size):
        for k in range(size):
            for other in range(k, size + 1):
                solved[k, other] = system[k, other]
        solve(solved, pivots)
        is_blocked = False
        for k in range(size):
            if parameters[k] <= floors[k] and system[k, k] < held and solved[k, size] < 0:
                system[k, k], is_blocked = held, True
            if system[k, k] == held:
                solved[k, size] = 0.0
        if not is_blocked:
            return


@inner_kernel
def _first_length(
    effects: ParameterEffects, fit: LogLinearFit, solved: Floats, longest: float
) -> float:
    """The share of the step that takes no logarithm too far."""
    size, peak, length = len(solved), -math.inf, 1.0
    terms = size - len(fit.shifts)
    for k in range(terms):
        peak = max(peak, fit.parameters[k])
    for k in range(size):
        if k < terms:  # far below the peak it may move further, since it changes few events there
            length = min(length, (longest + (peak - fit.parameters[k]) / 2) / abs(solved[k, size]))
        elif effects.widths[k - terms] == math.inf and not effects.is_linear[k - terms]:
            length = min(length, longest / abs(solved[k, size]))
    return length


@allocating_driver
def fit_log_linear(
    sample: Sample, effects: ParameterEffects, halo: LogLinearHalo, scoring: Scoring
) -> LogLinearFit:
    """The best fit, or the best that the steps reached: see its `fall`."""
    (terms, points), counts, bins = halo.basis.shape, sample.counts, len(sample.counts)
    size = terms + len(effects.widths)
    parameters, factors = np.empty(size), np.empty(len(sample.cuts))
    scratch = _scratch(halo, bins)
    eta, log_eta = scratch.at_points[terms, :points], np.empty(padded(points))[:points]
    signal, expected, slopes = np.empty(bins), np.empty(bins), np.empty((size, bins))
    shifts = parameters[terms:]
    fit = LogLinearFit(
        0.0, 0.0, parameters, shifts, eta, log_eta, factors, signal, expected, slopes
    )
    constraints = _Constraints(np.zeros(size), np.zeros(size), np.empty(size))
    system, solved = np.empty((size, size + 1)), np.empty((size, size + 1))
    pivots, before, weighted = np.empty(size), np.empty(size), np.empty((size + 1, padded(bins)))
    _start(sample, effects, halo, fit, constraints, scratch)
    _expect(sample, effects, halo, fit, scratch)
    value, fall = _deviance(counts, halo, fit, constraints, scoring.stray), math.inf
    for _ in range(scoring.most_steps):
        _fill_system(counts, halo, fit, constraints, scoring.stray, weighted, system)
        _newton_step(system, parameters, constraints.floors, solved, pivots)
        fall, length = 0.0, _first_length(effects, fit, solved, scoring.longest_step)
        for k in range(size):
            fall += system[k, size] * solved[k, size]
            before[k] = parameters[k]
        for halvings in range(scoring.most_halvings + 1):
            for k in range(size):
                moved = before[k] + length * solved[k, size] if length else before[k]
                parameters[k] = max(moved, constraints.floors[k])
            _expect(sample, effects, halo, fit, scratch)
            trial = _deviance(counts, halo, fit, constraints, scoring.stray)
            if trial <= value:
                break
            length = length / 2 if halvings + 1 < scoring.most_halvings else 0.0
        value = trial
        if fall < scoring.tolerance or length == 0:
            break
    return LogLinearFit(
        value, fall, parameters, shifts, eta, log_eta, factors, signal, expected, slopes
    )
