"""The score S, its variance and its expected slope, from the linearised counts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.matrices import cholesky_solve
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats
from wimpmass.methods.score.kernels.projection import Linearised
from wimpmass.model.sample import Sample


class Scores(NamedTuple):
    """S, its expected slope J = h·d and its covariance V, for each parameter of interest.

    `misfit` is about the least −2 ln L of any smooth halo, and compares distant solutions.
    """

    values: Floats
    slopes: Floats
    covariance: Floats
    misfit: float


@kernel
def scores(sample: Sample, widths: Floats, model: Linearised) -> Scores:
    count, bins = model.directions.shape
    weights = np.empty((count + 1, bins))
    for p in range(count + 1):
        for i in range(bins):
            weights[p, i] = model.directions[p, i] if p < count else model.residuals[i]
        cholesky_solve(model.factor, weights[p])
    pulls, fitted, misfit = weights[count], np.empty(bins), 0.0
    for i, events in enumerate(sample.counts):
        noise = model.variances[i] * pulls[i]
        fitted[i] = max(events - noise, 0.0)
        # The smoothed counts' deviance, and the penalty of the moves that lead to them.
        misfit += 2 * (fitted[i] - events) + pulls[i] * (model.residuals[i] - noise)
        if events > 0:
            misfit += 2 * events * math.log(events / max(fitted[i], 1e-3))
    values, slopes, covariance = np.empty(count), np.empty((count, count)), np.zeros((count, count))
    for p in range(count):
        values[p] = dot(weights[p], model.residuals)
        for other in range(count):
            slopes[p, other] = dot(weights[p], model.directions[other])
            for i in range(bins):
                covariance[p, other] += weights[p, i] * weights[other, i] * fitted[i]
            for q in range(len(widths)):
                if widths[q] < math.inf:
                    leak = dot(weights[p], model.slopes[q]) * dot(weights[other], model.slopes[q])
                    covariance[p, other] += leak * widths[q] ** 2
    return Scores(values, slopes, covariance, misfit)


class Point(NamedTuple):
    """z = S/√V, positive if the parameter should grow, and √I = J/√V, its expected fall."""

    deviate: float
    root_information: float
    misfit: float


@inline_kernel
def standardised(value: float, slope: float, variance: float, misfit: float) -> Point:
    if not (variance > 1e-200 and slope > 0 and math.isfinite(value + slope + variance)):
        return Point(0.0, 0.0, misfit)  # the data say nothing here
    return Point(value / math.sqrt(variance), slope / math.sqrt(variance), misfit)
