"""The Poisson fit of a halo whose ln η is linear in a few numbers, with the nuisances profiled.

It is found by Fisher scoring, with steps halved until they gain. The parameters are the halo's
numbers, and then the nuisance parameters' shifts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot, solve
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats
from wimpmass.model.effects import (
    ParameterEffects,
    background_counts,
    count_slopes,
    rate_factor,
    shape_change,
)
from wimpmass.model.sample import Sample, bins_each

_LARGEST_LOGARITHM = 100.0  # of η, which keeps it and its square finite and above zero
FREE_WIDTH = 30.0  # the σ of a weak constraint on a logarithm that is meant to be free


class LogLinearHalo(NamedTuple):
    """η at some speeds, the *points*, and what it leaves in the bins.

    Attributes:
        response: by bin and point, the counts for η = 1; then their slope by each change of shape,
            unless the signal's shape is held.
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
        eta: at the points.
        factors: each detector's, on its signal.
        signal, expected: the counts in each bin, without and with the backgrounds.
        slopes: the derivatives of `expected`, a row for each parameter.
    """

    deviance: float
    fall: float
    parameters: Floats
    shifts: Floats
    eta: Floats
    factors: Floats
    signal: Floats
    expected: Floats
    slopes: Floats


class _Constraints(NamedTuple):
    """For all parameters. Those of the halo have their precisions in `LogLinearHalo`."""

    centres: Floats
    precisions: Floats
    floors: Floats


@inner_kernel
def _fold(
    effects: ParameterEffects, halo: LogLinearHalo, fit: LogLinearFit, eta: Floats, counts: Floats
) -> None:
    """Write the signal of any η, or of any change of it, at the fit's shifts."""
    bins = len(counts) // len(fit.factors)
    for d, factor in enumerate(fit.factors):
        own = eta[d * halo.stride :]
        for i in range(d * bins, (d + 1) * bins):
            counts[i] = factor * dot(halo.response[0, i], own)
        for shape in range(len(halo.response) - 1):
            change = factor * shape_change(effects, shape, d, fit.shifts)
            for i in range(d * bins, (d + 1) * bins if change else 0):
                counts[i] += change * dot(halo.response[1 + shape, i], own)


@inner_kernel
def _expect(
    sample: Sample, effects: ParameterEffects, halo: LogLinearHalo, fit: LogLinearFit
) -> None:
    """Fill the fit's η and counts from its parameters."""
    eta, signal, expected = fit.eta, fit.signal, fit.expected
    for j in range(len(eta)):
        logarithm = 0.0
        for k in range(len(halo.basis)):
            logarithm += fit.parameters[k] * halo.basis[k, j]
        eta[j] = math.exp(min(max(logarithm, -_LARGEST_LOGARITHM), _LARGEST_LOGARITHM))
    for d in range(len(fit.factors)):
        fit.factors[d] = rate_factor(effects, d, fit.shifts)
    _fold(effects, halo, fit, eta, signal)
    background_counts(sample, effects, fit.shifts, 0, expected)
    for i in range(len(signal)):
        signal[i] = max(signal[i], 0.0)
        expected[i] += signal[i]


@inner_kernel
def _differentiate(
    sample: Sample,
    effects: ParameterEffects,
    halo: LogLinearHalo,
    fit: LogLinearFit,
    changed: Floats,
    by_shape: Floats,
) -> None:
    """Fill the fit's slopes. The last two arguments are scratch space."""
    terms, bins = len(halo.basis), bins_each(sample)
    for k in range(terms):
        for j in range(len(changed)):
            changed[j] = fit.eta[j] * halo.basis[k, j]
        _fold(effects, halo, fit, changed, fit.slopes[k])
    for i, signal in enumerate(fit.signal):
        for k in range(terms if signal == 0 else 0):  # it is cut off
            fit.slopes[k, i] = 0.0
        for shape in range(len(by_shape)):
            slope = dot(halo.response[1 + shape, i], fit.eta[i // bins * halo.stride :])
            by_shape[shape, i] = fit.factors[i // bins] * slope if signal > 0 else 0.0
    count_slopes(sample, effects, fit.shifts, 0, fit.signal, by_shape, fit.slopes[terms:])


@inner_kernel
def _start(
    sample: Sample,
    effects: ParameterEffects,
    halo: LogLinearHalo,
    fit: LogLinearFit,
    constraints: _Constraints,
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
        constraints.precisions[terms + q] = width**-2
    _expect(sample, effects, halo, fit)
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
                constraints.precisions[terms + q] = FREE_WIDTH**-2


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
    total = 0.0
    for i, count in enumerate(counts):
        total += 2 * (fit.expected[i] - count)
        if count > 0:
            total += 2 * count * math.log(count / (fit.expected[i] + stray))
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
    scratch: Floats,
    system: Floats,
) -> None:
    """The upper half of Fisher's information, and beside it the gradient of ln L."""
    size, terms, misfit, weighted = len(system), len(halo.basis), scratch[0], scratch[1]
    for i in range(len(counts)):
        misfit[i] = counts[i] / (fit.expected[i] + stray) - 1
    for k in range(size):
        for i in range(len(counts)):
            weighted[i] = fit.slopes[k, i] / (fit.expected[i] + stray)
        for other in range(k, size):
            system[k, other] = dot(weighted, fit.slopes[other])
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
    parameters, eta, factors = np.empty(size), np.empty(points), np.empty(len(sample.cuts))
    signal, expected, slopes = np.empty(bins), np.empty(bins), np.empty((size, bins))
    shifts = parameters[terms:]
    fit = LogLinearFit(0.0, 0.0, parameters, shifts, eta, factors, signal, expected, slopes)
    constraints = _Constraints(np.zeros(size), np.zeros(size), np.empty(size))
    system, solved = np.empty((size, size + 1)), np.empty((size, size + 1))
    pivots, before, scratch = np.empty(size), np.empty(size), np.empty((2, bins))
    changed, by_shape = np.empty(points), np.empty((len(halo.response) - 1, bins))
    _start(sample, effects, halo, fit, constraints)
    _expect(sample, effects, halo, fit)
    value, fall = _deviance(counts, halo, fit, constraints, scoring.stray), math.inf
    for _ in range(scoring.most_steps):
        _differentiate(sample, effects, halo, fit, changed, by_shape)
        _fill_system(counts, halo, fit, constraints, scoring.stray, scratch, system)
        _newton_step(system, parameters, constraints.floors, solved, pivots)
        fall, length = 0.0, _first_length(effects, fit, solved, scoring.longest_step)
        for k in range(size):
            fall += system[k, size] * solved[k, size]
            before[k] = parameters[k]
        for halvings in range(scoring.most_halvings + 1):
            for k in range(size):
                moved = before[k] + length * solved[k, size] if length else before[k]
                parameters[k] = max(moved, constraints.floors[k])
            _expect(sample, effects, halo, fit)
            trial = _deviance(counts, halo, fit, constraints, scoring.stray)
            if trial <= value:
                break
            length = length / 2 if halvings + 1 < scoring.most_halvings else 0.0
        value = trial
        if fall < scoring.tolerance or length == 0:
            break
    _differentiate(sample, effects, halo, fit, changed, by_shape)
    return LogLinearFit(value, fall, parameters, shifts, eta, factors, signal, expected, slopes)
