"""The score at one trial mass, with all that the halo and the nuisances could imitate taken out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import hot_kernel, inline_kernel, kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.binned_kernels import BINS, OF_ETA, OF_H, SPEED, ParameterEffects, Sample
from wimpmass.methods.score.kernels.pilot import Pilot, fit_pilot
from wimpmass.methods.score.kernels.speeds import (
    SPEEDS,
    SpeedGrid,
    fold_nodes,
    h_weights,
    knot_response,
    speed_grid,
)
from wimpmass.physics.constants import SPEED_OF_LIGHT

STEP_SCALE = 3.0  # η may step by about this many times its own height within an e-fold of speed
LEAST_VARIANCE = 0.05  # of a bin's count
UNCONSTRAINED = 100.0  # the variance, over the squared sum of all counts, that stands for none


class Settings(NamedTuple):
    effects: ParameterEffects
    steps: int
    tune: Floats


class Linearised(NamedTuple):
    """The counts near the pilot's.

    Attributes:
        residuals: n − λ₀, with the constrained parameters put back to their nominal values.
        variances: W, the diagonal of the covariance C; `factor` is C's Cholesky factor.
        directions: ∂λ₀/∂θ, for the mass and for any free parameter of the interaction.
        slopes, spreads: ∂λ₀ by each nuisance parameter, and the variance that C gives it.
    """

    pilot: Pilot
    speeds: Floats
    residuals: Floats
    variances: Floats
    factor: Floats
    directions: Floats
    slopes: Floats
    spreads: Floats


@kernel
def _fold_pilot(
    sample: Sample, grid: SpeedGrid, pilot: Pilot, recoils: Floats, shares: Floats
) -> Floats:
    """How the signal follows each parameter in `recoils`, a scaling of all speeds, and each shape."""
    nodes, count, eta = len(shares), len(recoils) - 1, pilot.eta
    h, eta_slope = np.zeros(SPEEDS), np.empty(SPEEDS)
    for j in range(SPEEDS):
        low, high = max(j - 1, 0), min(j + 1, SPEEDS - 1)
        eta_slope[j] = (
            eta[j] * math.log(eta[high] / eta[low]) / (grid.speeds[high] - grid.speeds[low])
        )
    for j in range(SPEEDS - 2, -1, -1):
        own, following = h_weights(grid.speeds, j)
        h[j] = h[j + 1] + own * eta[j] + following * eta[j + 1]
    # What all speeds have in common is a change of halo, and would only cost precision.
    common = np.zeros(count)
    for p in range(count):
        common[p] = dot(shares, recoils[1 + p, SPEED]) / dot(shares, recoils[0, SPEED])
    values = np.empty((count + 2, nodes))
    for node in range(nodes):
        j, share, factor = grid.cells[node], grid.shares[node], pilot.factors[sample.owners[node]]
        speed, of_eta, of_h = (
            recoils[0, SPEED, node],
            recoils[0, OF_ETA, node],
            recoils[0, OF_H, node],
        )
        here, h_here = eta[j] + share * (eta[j + 1] - eta[j]), h[j] + share * (h[j + 1] - h[j])
        by_speed = of_eta * (eta_slope[j] + share * (eta_slope[j + 1] - eta_slope[j]))
        by_speed -= of_h * speed * here * (2 / SPEED_OF_LIGHT**2)
        scaling = by_speed * speed - 2 * of_h * h_here
        for p in range(count):
            moved = by_speed * recoils[1 + p, SPEED, node] - common[p] * scaling
            reweighted = recoils[1 + p, OF_ETA, node] * here + recoils[1 + p, OF_H, node] * h_here
            values[p, node] = factor * (moved + reweighted)
        values[count, node] = factor * scaling
        values[count + 1, node] = factor * (of_eta * here + of_h * h_here)
    folded = np.zeros((count + len(sample.signal), len(sample.counts)))
    for row in range(len(folded)):
        table = sample.signal[max(row - count, 0)]
        fold_nodes(table, sample.owners, values[min(row, count + 1)], folded[row])
    return folded


@inline_kernel
def _unconstrained(slope: Floats, events: float) -> float:
    size = 1e-150
    for value in slope:
        size += abs(value)
    return UNCONSTRAINED * (events / size) ** 2 if size > 1e-100 else 0.0


@kernel
def linearise(sample: Sample, settings: Settings, recoils: Floats, shares: Floats) -> Linearised:
    effects, bins, count = settings.effects, len(sample.counts), len(recoils) - 1
    grid = speed_grid(recoils[0, SPEED], shares)
    response = knot_response(sample, grid, recoils[0, OF_ETA], recoils[0, OF_H])
    pilot = fit_pilot(sample, effects, response, grid.standardised, settings.steps)
    folded = _fold_pilot(sample, grid, pilot, recoils, shares)
    terms = len(pilot.parameters) - len(effects.widths)
    slopes, spreads = pilot.slopes[terms:], np.empty(len(effects.widths))
    residuals, variances, events = np.empty(bins), np.empty(bins), 1.0
    for i in range(bins):
        residuals[i] = sample.counts[i] - pilot.expected[i]
        variances[i] = pilot.expected[i] + settings.tune[1]
        events += sample.counts[i]
        for row, q in enumerate(effects.varied):
            slopes[q, i] = folded[count + 1 + row, i]
    # C = diag W + A Aᵀ, where each column of A is one way in which the counts could move.
    moves = np.zeros((bins, SPEEDS + len(pilot.parameters) + 1))
    heights = np.empty(SPEEDS)
    for j in range(SPEEDS):
        low, high = max(j - 1, 0), min(j + 1, SPEEDS - 1)
        width = (grid.speeds[high] - grid.speeds[low]) / (
            grid.speeds[high] + grid.speeds[low] + 1e-300
        )
        heights[j] = settings.tune[0] * pilot.eta[j] * math.sqrt(width)
    for i in range(bins):
        below = 0.0
        for j in range(SPEEDS):
            below += response[i, j]
            moves[i, j] = below * heights[j] * pilot.factors[i // BINS]
    for k in range(len(pilot.parameters) + 1):
        slope, q = pilot.slopes[k] if k < len(pilot.parameters) else folded[count], k - terms
        spread = _unconstrained(slope, events)
        if 0 <= q < len(spreads):
            spread = spreads[q] = effects.widths[q] ** 2 if effects.widths[q] < math.inf else spread
            for i in range(bins if effects.widths[q] < math.inf else 0):
                residuals[i] += slope[i] * pilot.parameters[k]
        for i in range(bins):
            moves[i, SPEEDS + k] = slope[i] * math.sqrt(spread)
    factor = np.empty((bins, bins))
    for i in range(bins):
        for other in range(i + 1):
            factor[i, other] = dot(moves[i], moves[other])
        factor[i, i] += variances[i]
    cholesky(factor, variances)
    return Linearised(
        pilot, grid.speeds, residuals, variances, factor, folded[:count], slopes, spreads
    )


@hot_kernel
def cholesky(matrix: Floats, least_pivots: Floats) -> None:
    """Replace the lower half by L, where matrix = L Lᵀ. Rounding cannot lower a pivot too far."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], matrix[j])) / matrix[j, j]
        row[i] = math.sqrt(max(row[i] - dot(row[:i], row), least_pivots[i]))


@kernel
def cholesky_solve(factor: Floats, vector: Floats) -> Floats:
    solution = np.empty(len(vector))
    for i in range(len(vector)):
        solution[i] = (vector[i] - dot(solution[:i], factor[i])) / factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        solution[i] /= factor[i, i]
        for j in range(i):
            solution[j] -= factor[i, j] * solution[i]
    return solution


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
    pulls, fitted, misfit = (
        cholesky_solve(model.factor, model.residuals),
        np.empty(bins),
        model.pilot.deviance,
    )
    for i in range(bins):
        fitted[i] = max(sample.counts[i] - model.variances[i] * pulls[i], 0.0)
        left = sample.counts[i] - model.pilot.expected[i]
        misfit += pulls[i] * model.residuals[i] - left * left / model.variances[i]
    terms = len(model.pilot.parameters) - len(widths)
    for q in range(len(widths)):
        misfit -= (model.pilot.parameters[terms + q] / widths[q]) ** 2
    weights, values = np.empty((count, bins)), np.empty(count)
    slopes, covariance = np.empty((count, count)), np.zeros((count, count))
    for p in range(count):
        for i, weight in enumerate(cholesky_solve(model.factor, model.directions[p])):
            weights[p, i] = weight
        values[p] = dot(weights[p], model.residuals)
    for p in range(count):
        for other in range(count):
            slopes[p, other] = dot(weights[p], model.directions[other])
            for i in range(bins):
                covariance[p, other] += weights[p, i] * weights[other, i] * fitted[i]
            for q in range(len(widths)):
                if widths[q] < math.inf:
                    leak = dot(weights[p], model.slopes[q]) * dot(weights[other], model.slopes[q])
                    covariance[p, other] += leak * widths[q] ** 2
    return Scores(values, slopes, covariance, misfit)
