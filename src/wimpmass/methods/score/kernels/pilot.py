"""A rough fit of the halo and the nuisance parameters at one trial mass. It only shapes weights.

ln η is a parabola in the speed, with gentle steps added as the events grow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import stack_array
from wimpmass._jit.linear import dot, solve
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats
from wimpmass.methods.score.kernels.speeds import SPEEDS
from wimpmass.model.effects import ParameterEffects, background_counts, count_slopes, rate_factor
from wimpmass.model.sample import BINS, Sample

PARABOLA = 3  # numbers
_MOST_STEPS, _MOST_HALVINGS = 40, 12
_TOLERANCE = 3e-2  # on the predicted fall of −2 ln L
# The σ of weak constraints on the parabola's three numbers, and on the steps' heights.
_PARABOLA_WIDTHS, _STEP_WIDTH = (30.0, 10.0, 3.0), 1.0
_STRAY = 2e-3  # events in every bin, so that one which nothing explains cannot bend the fit


class Pilot(NamedTuple):
    """The fit. Parameters are the halo's and then the nuisances' shifts.

    Attributes:
        eta: at the knots.
        factors: each detector's, on its signal.
        signal, expected: the counts in each bin, without and with the backgrounds.
        slopes: the derivatives of `expected`, a row for each parameter.
    """

    parameters: Floats
    eta: Floats
    factors: Floats
    signal: Floats
    expected: Floats
    slopes: Floats


@allocating_driver
def _halo_basis(x: Floats, events: float) -> Floats:
    """Steps span the speeds from 1.5σ below the mean to 2.5σ above. Few events get none.

    With fewer events, or more steps, the weights would follow the noise.
    """
    steps = 0 if events < 5000 else min(int(0.9 * events**0.2), 8)
    basis = np.empty((PARABOLA + steps, len(x)))
    for j in range(len(x)):
        basis[0, j], basis[1, j], basis[2, j] = 1.0, x[j], x[j] * x[j]
        for k in range(steps):
            pull = (x[j] + 1.5) * steps / 4 - (k + 0.5)
            basis[PARABOLA + k, j] = 0.5 * pull / math.sqrt(0.5 + pull * pull)
    return basis


@inner_kernel
def _expect(
    sample: Sample, effects: ParameterEffects, response: Floats, basis: Floats, pilot: Pilot
) -> float:
    """Fill the pilot's η and counts from its parameters, and return the counts' deviance."""
    terms, eta, deviance = len(basis), pilot.eta, 0.0
    shifts = pilot.parameters[terms:]
    for j in range(SPEEDS):
        logarithm = 0.0
        for k in range(terms):
            logarithm += pilot.parameters[k] * basis[k, j]
        eta[j] = math.exp(min(max(logarithm, -100.0), 100.0))
    for d in range(len(pilot.factors)):
        pilot.factors[d] = rate_factor(effects, d, shifts)
    background_counts(sample, effects, shifts, 0, pilot.expected)
    for i, count in enumerate(sample.counts):
        pilot.signal[i] = pilot.factors[i // BINS] * dot(response[i], eta)
        pilot.expected[i] += max(pilot.signal[i], 0.0)
        deviance += 2 * (pilot.expected[i] - count)
        if count > 0:
            deviance += 2 * count * math.log(count / (pilot.expected[i] + _STRAY))
    return deviance


@inner_kernel
def _differentiate(
    sample: Sample, effects: ParameterEffects, response: Floats, basis: Floats, pilot: Pilot
) -> None:
    terms, changed = len(basis), stack_array(SPEEDS, (SPEEDS,))
    shifts = pilot.parameters[terms:]
    for k in range(terms):
        for j in range(SPEEDS):
            changed[j] = pilot.eta[j] * basis[k, j]
        for i in range(len(response)):
            pilot.slopes[k, i] = pilot.factors[i // BINS] * dot(response[i], changed)
    count_slopes(sample, effects, shifts, 0, pilot.signal, pilot.slopes[:0], pilot.slopes[terms:])


@inner_kernel
def _start(
    sample: Sample, effects: ParameterEffects, response: Floats, basis: Floats, pilot: Pilot
) -> None:
    """A falling η, scaled to the events beyond the backgrounds; so are the free rates."""
    terms, parameters = len(basis), pilot.parameters
    parameters[1], parameters[2] = -1.0, -0.1
    for q in range(len(effects.widths)):  # a background at its floor could explain no event
        parameters[terms + q] = max(0.0, effects.floors[q] + min(0.5, effects.widths[q] / 10))
    _expect(sample, effects, response, basis, pilot)
    wanted, found = 1e-9, 1e-300
    for d in range(len(pilot.factors)):
        counts = signal = expected = 0.0
        for i in range(d * BINS, (d + 1) * BINS):
            counts, signal = counts + sample.counts[i], signal + pilot.signal[i]
            expected += pilot.expected[i]
        excess = max(counts - (expected - signal), 0.1 * counts + 0.1)
        if dot(effects.log_rates[d], effects.log_rates[d]) == 0:
            wanted, found = wanted + excess, found + signal
        for q in range(len(effects.widths)):
            parameters[terms + q] += effects.log_rates[d, q] * math.log(excess / (signal + 1e-300))
    parameters[0] = math.log(wanted / found)
    for q in range(len(effects.widths)):
        for d in range(len(pilot.factors)):
            parameters[terms + q] -= effects.log_rates[d, q] * parameters[0]


@inline_kernel
def _penalty(parameters: Floats, centres: Floats, precisions: Floats) -> float:
    total = 0.0
    for k in range(len(parameters)):
        total += precisions[k] * (parameters[k] - centres[k]) ** 2
    return total


@allocating_driver
def fit_pilot(
    sample: Sample, effects: ParameterEffects, response: Floats, standardised: Floats
) -> Pilot:
    """Fisher scoring, with steps halved until they gain. A parameter stops at its floor."""
    basis, bins = _halo_basis(standardised, sample.counts.sum()), len(sample.counts)
    terms = len(basis)
    size = terms + len(effects.widths)
    parameters, eta, factors = np.zeros(size), np.empty(SPEEDS), np.empty(bins // BINS)
    signal, expected, slopes = np.empty(bins), np.empty(bins), np.empty((size, bins))
    pilot = Pilot(parameters, eta, factors, signal, expected, slopes)
    _start(sample, effects, response, basis, pilot)
    centres, precisions, floors = np.zeros(size), np.empty(size), np.full(size, -math.inf)
    centres[0] = parameters[0]
    for k in range(size):
        if k < terms:
            precisions[k] = (_PARABOLA_WIDTHS[k] if k < PARABOLA else _STEP_WIDTH) ** -2
        else:
            precisions[k], floors[k] = effects.widths[k - terms] ** -2, effects.floors[k - terms]
    for d in range(len(factors)):  # a free rate's limits count from where the counts put it
        for q in range(size - terms):
            if effects.log_rates[d, q]:
                centres[terms + q], floors[terms + q] = parameters[terms + q], -math.inf
                precisions[terms + q] = _PARABOLA_WIDTHS[0] ** -2
    system, pivots, before = np.empty((size, size + 1)), np.empty(size), np.empty(size)
    misfit, weighted = np.empty(bins), np.empty(bins)
    value = _expect(sample, effects, response, basis, pilot) + _penalty(
        parameters, centres, precisions
    )
    for _ in range(_MOST_STEPS):
        _differentiate(sample, effects, response, basis, pilot)
        for i in range(bins):
            misfit[i] = sample.counts[i] / (expected[i] + _STRAY) - 1
        for k in range(size):
            gradient = dot(slopes[k], misfit) - precisions[k] * (parameters[k] - centres[k])
            held = parameters[k] <= floors[k] and gradient <= 0
            for i in range(bins):
                weighted[i] = slopes[k, i] / (expected[i] + _STRAY)
            for other in range(k, size):
                system[k, other] = dot(weighted, slopes[other])
            system[k, k] = 1e30 if held else system[k, k] + precisions[k]
            system[k, size] = before[k] = gradient
        solve(system, pivots)
        fall = 0.0
        for k in range(size):
            fall += before[k] * system[k, size]
            before[k] = parameters[k]
        for halvings in range(_MOST_HALVINGS + 1):
            length = 0.5**halvings if halvings < _MOST_HALVINGS else 0.0
            for k in range(size):
                parameters[k] = max(before[k] + length * system[k, size], floors[k])
            trial = _expect(sample, effects, response, basis, pilot)
            trial += _penalty(parameters, centres, precisions)
            if trial <= value:
                break
        value = trial
        if fall < _TOLERANCE or length == 0:
            break
    _differentiate(sample, effects, response, basis, pilot)
    return pilot
