"""The tension G of a data set, and of toys drawn from a fit.

G = Λ − Σ_d Λ_d, where Λ is the deviance of all detectors with one halo, and Λ_d that of detector d
with a halo of its own.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.options import inner_kernel, kernel
from wimpmass._jit.random import normal, poisson, substream
from wimpmass._util.arrays import Floats
from wimpmass.model.goodness import poisson_deviance
from wimpmass.model.linear_fit import Problem, fit_each


class OwnHalos(NamedTuple):
    """By detector, the matrix of every spectrum that it may have alone, and strengths to start."""

    matrices: Floats
    strengths: Floats


class Source(NamedTuple):
    """What toys are drawn from: the counts' means, and the true shifts of the parameters."""

    expected: Floats
    shifts: Floats


@inner_kernel
def _draw(stream: Any, source: Source, chances: Floats, widths: Floats, toy: Source) -> float:
    """Write a toy's counts and the centres of its constraints; return its deviance at the truth."""
    for i in range(len(chances)):
        toy.expected[i] = poisson(stream, i, source.expected[i], chances[i])
    deviance = poisson_deviance(toy.expected, source.expected, 0.0)
    for q in range(len(widths)):
        pull = normal(stream, len(chances) + q)
        toy.shifts[q] = 0.0
        if widths[q] < math.inf:
            toy.shifts[q] = source.shifts[q] + widths[q] * pull
            deviance += pull * pull
    return deviance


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
    widths, bins, detectors = problem.effects.widths, len(source.expected), len(own.matrices)
    counts, centres = np.empty((enough, bins)), np.empty((enough, len(widths)))
    found, at_truth, chances, done = np.empty(toys), np.empty(enough), np.empty(bins), 0
    for i in range(bins):
        chances[i] = math.exp(-source.expected[i])
    while enough and done < toys:
        # So many more toys are needed in any case, and they share each matrix's preparation.
        tensions = found[done : done + enough]
        for t in range(len(tensions)):
            toy = Source(counts[t], centres[t])
            tensions[t] = at_truth[t] = _draw(
                substream(seed, done + t), source, chances, widths, toy
            )
        # Each further fit can only lower G. The joint one costs most, and lowers it least.
        for d in range(detectors + 1):
            is_joint, deviances = d == detectors, np.empty(len(tensions))
            for t in range(len(tensions)):
                low_enough = level - tensions[t] + at_truth[t] if is_joint else 0.0
                deviances[t] = max(low_enough, 0.0) if tensions[t] >= level else math.inf
            matrix, first, start = problem.matrix, 0, strengths
            if not is_joint:
                matrix, first, start = own.matrices[d], d, own.strengths[d]
            part = Problem(
                problem.sample, problem.effects, matrix, first, counts[0], centres[0], 0.0
            )
            fit_each(part, counts, centres, start, source.shifts, deviances)
            for t in range(len(tensions)):
                if tensions[t] >= level:
                    tensions[t] += deviances[t] - at_truth[t] if is_joint else -deviances[t]
        for t in range(len(tensions)):
            enough -= not tensions[t] < level
        done += len(tensions)
    return found[:done]
