"""The counts at one trial mass, and all the ways in which the halo and the nuisances move them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, load_within, spread, stack_array, store
from wimpmass._jit.linear import dot
from wimpmass._jit.matrices import add_multiple, cholesky, multiply_strip, padded, rows_in_use
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel, kernel
from wimpmass._util.arrays import Floats
from wimpmass.methods.score.kernels.pilot import PARABOLA, fit_pilot
from wimpmass.methods.score.kernels.speeds import (
    ONE,
    SPEEDS,
    SpeedGrid,
    fold_nodes,
    h_weights,
    knot_response,
    speed_grid,
)
from wimpmass.model.effects import ParameterEffects, count_slopes
from wimpmass.model.log_linear_fit import LogLinearFit
from wimpmass.model.sample import BINS, OF_ETA, OF_H, SPEED, Sample
from wimpmass.physics.constants import SPEED_OF_LIGHT

STEP_SCALE = 3.0  # η may step by about this many times its own height within an e-fold of speed
LEAST_VARIANCE = 0.05  # of a bin's count
UNCONSTRAINED = 10.0  # a σ that moves this many times all events stands for no constraint
# This many σ above the events' mean speed, next to nothing holds the pilot's parabola down.
# A step there counts with at most η's peak, since a huge one would drown C in rounding.
_FAR = 10.0
# The rows of A: η's steps, the parabola's numbers, a scaling of speeds, then the nuisances.
NUISANCE_MOVES = SPEEDS + PARABOLA + 1


class Linearised(NamedTuple):
    """The counts near the pilot's.

    Attributes:
        by_knot: by detector, knot and bin, the signal for η = 1 at one of the `speeds` alone.
        residuals: n − λ₀, with the constrained parameters put back to their nominal values.
        variances, moves, factor: W and A of the covariance C = diag W + Aᵀ A, and its upper
            Cholesky factor. Each row of A is one way in which the counts could move.
        directions: ∂λ₀/∂θ, for the mass and for any free parameter of the interaction.
        slopes, spreads: ∂λ₀ by each nuisance parameter, and the σ that C gives it.
    """

    pilot: LogLinearFit
    speeds: Floats
    by_knot: Floats
    residuals: Floats
    variances: Floats
    moves: Floats
    factor: Floats
    directions: Floats
    slopes: Floats
    spreads: Floats

    @property
    def response(self) -> Floats:
        """The matrix from η at the knots (columns) to the signal in all bins (rows)."""
        return self.by_knot.transpose(0, 2, 1).reshape(-1, SPEEDS)


@inner_kernel
def _interpolate(grid: SpeedGrid, at_knots: Floats, at_nodes: Floats) -> None:
    """Three functions of the speed, in rows."""
    for node in range(len(grid.cells)):
        cell, share = grid.cells[node], grid.shares[node]
        for row in range(3):
            low, high = at_knots[row][cell], at_knots[row][cell + ONE]
            at_nodes[row, node] = low + share * (high - low)


@inner_kernel
def _node_values(recoils: Floats, common: Floats, values: Floats) -> None:
    """Fill the rate's derivative by each parameter and by a scaling of speeds, and the rate itself.

    The last three rows come in as the slope of η, η and h.
    """
    count = len(common)
    for i in range(0, recoils.shape[2], WIDTH):
        speed = load_within(recoils[0, SPEED], i, 0.0)
        of_eta, of_h = (
            load_within(recoils[0, OF_ETA], i, 0.0),
            load_within(recoils[0, OF_H], i, 0.0),
        )
        eta, h = load(values[count + 1], i), load(values[count + 2], i)
        by_speed = of_eta * load(values[count], i) - of_h * speed * eta * (2 / SPEED_OF_LIGHT**2)
        scaling = by_speed * speed - 2.0 * of_h * h
        store(values[count], i, scaling)
        store(values[count + 1], i, of_eta * eta + of_h * h)
        for p in range(count):
            slopes = recoils[1 + p]
            moved = by_speed * load_within(slopes[SPEED], i, 0.0) - common[p] * scaling
            moved += load_within(slopes[OF_ETA], i, 0.0) * eta
            store(values[p], i, moved + load_within(slopes[OF_H], i, 0.0) * h)


@allocating_driver
def _fold_pilot(
    sample: Sample, grid: SpeedGrid, pilot: LogLinearFit, recoils: Floats, shares: Floats
) -> Floats:
    """How the signal follows each parameter of interest, a scaling of speeds, and each shape."""
    count, at_knots = len(recoils) - 1, np.zeros((3, SPEEDS))
    eta, eta_slope, h = pilot.eta, at_knots[0], at_knots[2]
    for j in range(SPEEDS):
        low, high = max(j - 1, 0), min(j + 1, SPEEDS - 1)
        rise = pilot.log_eta[high] - pilot.log_eta[low]
        at_knots[1, j], eta_slope[j] = (
            eta[j],
            eta[j] * rise / (grid.speeds[high] - grid.speeds[low]),
        )
    for j in range(SPEEDS - 2, -1, -1):
        own, following = h_weights(grid.speeds, j)
        h[j] = h[j + 1] + (own * eta[j] + following * eta[j + 1])
    # What all speeds have in common is a change of halo, and would only cost precision.
    common, values = np.empty(count), np.empty((count + 3, padded(len(shares))))
    for p in range(count):
        common[p] = dot(shares, recoils[1 + p, SPEED]) / grid.mean
    _interpolate(grid, at_knots, values[count:])
    _node_values(recoils, common, values)
    folded = np.empty((count + len(sample.signal), len(sample.counts)))
    fold_nodes(sample.signal[0], sample.owners, values[: count + 1], folded)
    for row in range(1, len(sample.signal)):
        fold_nodes(sample.signal[row], sample.owners, values[count + 1 : -1], folded[count + row :])
    for row in range(len(folded)):
        for i in range(folded.shape[1]):
            folded[row, i] *= pilot.factors[i // BINS]
    return folded


@inline_kernel
def _unconstrained(slope: Floats, events: float) -> float:
    size = 1e-150
    for value in slope:
        size += abs(value)
    return UNCONSTRAINED * events / size if size > 1e-100 else 0.0


@inner_kernel
def _fill_steps(grid: SpeedGrid, by_knot: Floats, pilot: LogLinearFit, moves: Floats) -> None:
    """The counts from a step of η just above each knot, of the height that C allows."""
    speeds, heights, peak = grid.speeds, stack_array(SPEEDS, (SPEEDS,)), 0.0
    for j in range(SPEEDS):
        low, high = speeds[max(j - 1, 0)], speeds[min(j + 1, SPEEDS - 1)]
        eta = pilot.eta[j] if grid.standardised[j] < _FAR else min(pilot.eta[j], peak)
        peak = max(peak, eta)
        heights[j] = STEP_SCALE * eta * math.sqrt((high - low) / (high + low))
    for i in range(0, moves.shape[1], WIDTH):
        d, below = i // BINS, spread(0.0)
        for j in range(SPEEDS):
            below += load(by_knot[d, j], i - d * BINS)
            store(moves[j], i, below * (heights[j] * pilot.factors[d]))


@inner_kernel
def _fill_covariance(by_knot: Floats, moves: Floats, variances: Floats, matrix: Floats) -> None:
    """The upper half of C, by pairs of detectors. No step below a detector's onset moves it."""
    for d in range(len(by_knot)):
        own, onset = slice(d * BINS, (d + 1) * BINS), rows_in_use(by_knot[d])[0]
        for first in range(d * BINS, len(matrix), BINS):
            multiply_strip(moves[onset:, own].T, moves[onset:], first, matrix[own], first)
    for i in range(len(matrix)):
        matrix[i, i] += variances[i]


@kernel
def linearise(
    sample: Sample, effects: ParameterEffects, recoils: Floats, shares: Floats
) -> Linearised:
    """`recoils` holds `BinnedModel.recoils`, then its derivative by each parameter."""
    bins, count = len(sample.counts), len(recoils) - 1
    grid = speed_grid(recoils[0, SPEED], shares)
    response = knot_response(sample, grid, recoils[0, OF_ETA], recoils[0, OF_H])
    by_knot, pilot = response[0], fit_pilot(sample, effects, response, grid.standardised)
    folded = _fold_pilot(sample, grid, pilot, recoils, shares)
    terms = len(pilot.parameters) - len(effects.widths)
    slopes, spreads = np.empty((len(effects.widths), bins)), np.empty(len(effects.widths))
    shifts = pilot.shifts
    count_slopes(sample, effects, shifts, 0, pilot.signal, folded[count + 1 :], slopes)
    residuals, variances, events = np.empty(bins), np.empty(bins), 1.0
    for i in range(bins):
        residuals[i] = sample.counts[i] - pilot.expected[i]
        variances[i] = pilot.expected[i] + LEAST_VARIANCE
        events += sample.counts[i]
    moves = np.zeros((NUISANCE_MOVES + len(spreads), bins))
    _fill_steps(grid, by_knot, pilot, moves)
    for k in range(PARABOLA + 1):
        slope = pilot.slopes[k] if k < PARABOLA else folded[count]
        add_multiple(_unconstrained(slope, events), slope, moves[SPEEDS + k])
    for q, width in enumerate(effects.widths):
        spreads[q] = width if width < math.inf else _unconstrained(slopes[q], events)
        add_multiple(spreads[q], slopes[q], moves[NUISANCE_MOVES + q])
        # The pilot's own slopes, since it has moved no signal's shape that would need putting back.
        if width < math.inf:
            add_multiple(shifts[q], pilot.slopes[terms + q], residuals)
    factor = np.empty((bins, bins))
    _fill_covariance(by_knot, moves, variances, factor)
    cholesky(factor, variances)
    return Linearised(
        pilot,
        grid.speeds,
        by_knot,
        residuals,
        variances,
        moves,
        factor,
        folded[:count],
        slopes,
        spreads,
    )
