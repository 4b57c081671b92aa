"""The tension G of a data set, and of toys drawn from a fit.

G = Λ − Σ_d Λ_d, where Λ is the deviance of all detectors with one halo, and Λ_d that of detector d
with a halo of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import allocating_driver, inner_kernel, kernel
from wimpmass._jit.random import normal, poisson, substream
from wimpmass._util.arrays import Floats
from wimpmass.model.linear_fit import Problem, fit_linear


class OwnHalos(NamedTuple):
    """By detector, the matrix of every spectrum that it may have alone, and strengths to start."""

    matrices: Floats
    strengths: Floats


class Source(NamedTuple):
    """What toys are drawn from: the counts' means, and the true shifts of the parameters."""

    expected: Floats
    shifts: Floats


@allocating_driver
def _with_data(problem: Problem, matrix: Floats, first: int, data: Source) -> Problem:
    return Problem(problem.sample, problem.effects, matrix, first, data.expected, data.shifts, 0.0)


@inner_kernel
def _deviance_at_truth(source: Source, toy: Source, widths: Floats) -> float:
    total = 0.0
    for mean, count in zip(source.expected, toy.expected):  # noqa: B905
        total += 2 * (mean - count + (count * math.log(count / mean) if count else 0.0))
    for q in range(len(widths)):
        total += ((toy.shifts[q] - source.shifts[q]) / widths[q]) ** 2
    return total


@kernel
def toy_tensions(
    problem: Problem,
    strengths: Floats,
    own: OwnHalos,
    source: Source,
    seed: int,
    toys: int,
    level: float,
    enough: int,
) -> Floats:
    """Each toy's G, until `enough` reach the `level` (Besag and Clifford, Biometrika 78, 301).

    A toy that is sure to stay below that gets an upper bound, and one whose fit fails gets NaN.
    Each toy draws its counts, and the centres of its constraints. Its fits start from `strengths`.
    The random numbers depend on the seed alone, so that the toys of nearby masses are alike.
    """
    widths = problem.effects.widths
    toy = Source(np.empty(len(source.expected)), np.zeros(len(widths)))
    found, chances = np.empty(toys), np.empty(len(source.expected))
    for i, mean in enumerate(source.expected):
        chances[i] = math.exp(-mean)
    for number in range(toys):
        stream = substream(seed, number)
        for i, mean in enumerate(source.expected):
            toy.expected[i] = poisson(stream, i, mean, chances[i])
        for q, width in enumerate(widths):
            if width < math.inf:
                toy.shifts[q] = source.shifts[q] + width * normal(stream, len(chances) + q)
        # Each further fit can only lower G. The joint one costs most, and lowers it least.
        tension = at_truth = _deviance_at_truth(source, toy, widths)
        for d in range(len(own.matrices)):
            if tension >= level:
                alone = _with_data(problem, own.matrices[d], d, toy)
                tension -= fit_linear(alone, own.strengths[d], source.shifts).deviance
        if tension >= level:
            joint = _with_data(problem, problem.matrix, 0, toy)
            tension += fit_linear(joint, strengths, source.shifts).deviance - at_truth
        found[number] = tension
        enough -= not tension < level
        if enough == 0:
            return found[: number + 1]
    return found
