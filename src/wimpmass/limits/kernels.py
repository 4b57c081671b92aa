"""Toys of the profile likelihood ratio of one signal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wimpmass._jit.options import inline_kernel, inner_kernel, kernel
from wimpmass._jit.random import normal, poisson, substream, uniform
from wimpmass._util.arrays import Floats
from wimpmass.model.linear_fit import PoissonFit, Problem, fit_linear, linear_counts
from wimpmass.model.mixture import FLOOR

_MOST_ONE_BY_ONE = 300.0  # expected events


@inline_kernel
def held_deviance(held: Problem, fit: PoissonFit) -> float:
    """The deviance at the very value that `Searches.holding` asks for.

    The fit gains twice the last bin's term by missing that value, and pays for it once.
    """
    wanted, found = held.counts[-1], fit.signal[-1]
    return fit.deviance + ((found - wanted) ** 2 / wanted if wanted else 0.0)


@inner_kernel
def log_ratio(problem: Problem, expected: Floats, shifts: Floats) -> float:
    """ln of the chance of the problem's data under the first of two hypotheses, over the second."""
    total = 0.0
    for i in range(expected.shape[1]):
        total += expected[1, i] - expected[0, i]
        if problem.counts[i]:
            ratio = (expected[0, i] + FLOOR) / (expected[1, i] + FLOOR)
            total += problem.counts[i] * math.log(ratio)
    for q, centre in enumerate(problem.centres):
        squares = (centre - shifts[1, q]) ** 2 - (centre - shifts[0, q]) ** 2
        total += squares / (2 * problem.effects.widths[q] ** 2)
    return total


@inner_kernel
def _draw(stream: Any, quantile: float, means: Floats, counts: Floats) -> None:
    """Write Poisson counts. If they are few their total is that at a given quantile.

    Toys at even quantiles have almost no noise in the total, which matters most to a limit.
    """
    total = 0.0
    for i in range(len(means)):
        total, counts[i] = total + means[i], 0.0
    if total > _MOST_ONE_BY_ONE:
        for i in range(len(means)):
            counts[i] = poisson(stream, i, means[i], math.exp(-means[i]))
        return
    chance, events = math.exp(-total), 0
    while quantile > chance > 0:
        left, i = total * uniform(stream, events), 0
        while left > means[i] and i < len(means) - 1:
            left, i = left - means[i], i + 1
        counts[i] += 1
        quantile, events = quantile - chance, events + 1
        chance *= total / events


@kernel
def toy_statistics(
    held: Problem,
    problem: Problem,
    tested: float,
    events: float,
    shifts: Floats,
    seed: int,
    toys: int,
) -> Floats:
    """The statistic, and then `log_ratio`, by hypothesis and toy. A failed fit gives NaN.

    The statistic is q̃ of the strength `tested`, at which the `problem` is `held`, or q₀ if that
    is zero. The hypotheses are a signal of so many `events`, and none.

    The backgrounds have the true `shifts`, in a row for each hypothesis, and each toy measures
    them anew. For the detector's parameters it draws the truth instead (Cousins and Highland).
    Measuring those anew would break the ties between equal counts, so that an uncertain efficiency
    would strengthen the limit of a search without events.
    """
    counts, centres, effects = held.counts.copy(), held.centres.copy(), problem.effects
    fixed = Problem(held.sample, held.effects, held.matrix, 0, counts, centres, 0.0)
    free = Problem(problem.sample, effects, problem.matrix, 0, counts, centres, 0.0)
    bins, truth, start = problem.matrix.shape[2], shifts.copy(), np.empty(1)
    found, strengths, means = np.empty((2, 2, toys)), np.zeros((2, 1)), np.empty((2, bins))
    start[0], strengths[0, 0] = tested, events
    for number in range(2 * toys):
        row, stream, has_moved = number % 2, substream(seed, number), number == 0
        for q, width in enumerate(effects.widths):
            error = width * normal(stream, q) if width < math.inf else 0.0
            if effects.is_linear[q]:
                centres[q] = truth[row, q] + error
            else:
                truth[0, q] = truth[1, q] = centres[q] + error
                has_moved = True
        for k in range(2 if has_moved else 0):
            moved = linear_counts(free.sample, effects, free.matrix, strengths[k], truth[k])
            for i in range(bins):
                means[k, i] = moved[i]
        _draw(substream(stream, 0), (number // 2 + 0.5) / toys, means[row], counts)
        best, statistic = fit_linear(free, start, shifts[row]), 0.0
        if math.isnan(best.deviance) or not 0 < tested < best.strengths[0]:
            statistic = held_deviance(fixed, fit_linear(fixed, start, shifts[row])) - best.deviance
        found[0, row, number // 2] = statistic
        found[1, row, number // 2] = log_ratio(free, means, truth)
    return found
