"""The counts at one trial mass, and all the ways in which the halo and the nuisances move them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.cholesky import cholesky, fill_covariance
from wimpmass._jit.lanes import WIDTH, stack_array
from wimpmass._jit.linear import dot
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.methods.score.kernels.pilot import PARABOLA, fit_pilot
from wimpmass.methods.score.kernels.speeds import (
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
# The columns of A: η's steps, the parabola's numbers, a scaling of speeds, then the nuisances.
NUISANCE_MOVES = SPEEDS + PARABOLA + 1


class Linearised(NamedTuple):
    """The counts near the pilot's.

    Attributes:
        residuals: n − λ₀, with the constrained parameters put back to their nominal values.
        variances, moves, factor: W and A of the covariance C = diag W + A Aᵀ, and its Cholesky
            factor. Each column of A is one way in which the counts could move.
        directions: ∂λ₀/∂θ, for the mass and for any free parameter of the interaction.
        slopes, spreads: ∂λ₀ by each nuisance parameter, and the σ that C gives it.
    """

    pilot: LogLinearFit
    speeds: Floats
    response: Floats
    residuals: Floats
    variances: Floats
    moves: Floats
    factor: Floats
    directions: Floats
    slopes: Floats
    spreads: Floats


@inner_kernel
def _interpolate(
    grid: SpeedGrid, at_knots: Floats, factors: Floats, owners: Integers, out: Floats
) -> None:
    """A function of the speed at the nodes, times each detector's factor."""
    for node in range(len(out)):
        j = np.uint64(grid.cells[node])
        low, high = at_knots[j], at_knots[j + np.uint64(1)]
        out[node] = factors[np.uint64(owners[node])] * (low + grid.shares[node] * (high - low))


@inner_kernel
def _node_values(recoils: Floats, at_nodes: Floats, common: Floats, values: Floats) -> None:
    """Fill the rate's derivative by each parameter, by a scaling of speeds, and the rate itself."""
    speed, of_eta, of_h = recoils[0, SPEED], recoils[0, OF_ETA], recoils[0, OF_H]
    eta, eta_slope, h = at_nodes[0], at_nodes[1], at_nodes[2]
    scaling, rate = values[len(common)], values[len(common) + 1]
    by_speed = eta_slope  # overwritten in place
    for i in range(len(speed)):
        by_speed[i] = of_eta[i] * eta_slope[i] - of_h[i] * speed[i] * eta[i] * (
            2 / SPEED_OF_LIGHT**2
        )
    for i in range(len(speed)):
        scaling[i] = by_speed[i] * speed[i] - 2 * of_h[i] * h[i]
    for i in range(len(speed)):
        rate[i] = of_eta[i] * eta[i] + of_h[i] * h[i]
    for p, shared in enumerate(common):
        slopes, out = recoils[1 + p], values[p]
        faster, more_eta, more_h = slopes[SPEED], slopes[OF_ETA], slopes[OF_H]
        for i in range(len(speed)):
            out[i] = (
                by_speed[i] * faster[i]
                - shared * scaling[i]
                + more_eta[i] * eta[i]
                + more_h[i] * h[i]
            )


@allocating_driver
def _fold_pilot(
    sample: Sample, grid: SpeedGrid, pilot: LogLinearFit, recoils: Floats, shares: Floats
) -> Floats:
    """How the signal follows each parameter of interest, a scaling of speeds, and each shape."""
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
    at_nodes = np.empty((3, nodes))
    for row, at_knots in enumerate((eta, eta_slope, h)):
        _interpolate(grid, at_knots, pilot.factors, sample.owners, at_nodes[row])
    _node_values(recoils, at_nodes, common, values)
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
    return UNCONSTRAINED * events / size if size > 1e-100 else 0.0


@inline_kernel
def _fill_move(slope: Floats, spread: float, moves: Floats, column: int) -> None:
    for i in range(len(slope)):
        moves[i, column] = slope[i] * spread


@inner_kernel
def _fill_steps(grid: SpeedGrid, response: Floats, pilot: LogLinearFit, moves: Floats) -> None:
    """The counts from a step of η just above each knot, of the height that C allows."""
    speeds, heights, peak = grid.speeds, stack_array(SPEEDS, (SPEEDS,)), 0.0
    for j in range(SPEEDS):
        low, high = speeds[max(j - 1, 0)], speeds[min(j + 1, SPEEDS - 1)]
        eta = pilot.eta[j] if grid.standardised[j] < _FAR else min(pilot.eta[j], peak)
        peak = max(peak, eta)
        heights[j] = STEP_SCALE * eta * math.sqrt((high - low) / (high + low))
    for i in range(len(response)):
        below = 0.0
        for j in range(SPEEDS):
            below += response[i, j]
            moves[i, j] = below * heights[j] * pilot.factors[i // BINS]


@kernel
def linearise(
    sample: Sample, effects: ParameterEffects, recoils: Floats, shares: Floats
) -> Linearised:
    """`recoils` holds `BinnedModel.recoils`, then its derivative by each parameter."""
    bins, count = len(sample.counts), len(recoils) - 1
    grid = speed_grid(recoils[0, SPEED], shares)
    response = knot_response(sample, grid, recoils[0, OF_ETA], recoils[0, OF_H])
    pilot = fit_pilot(sample, effects, response, grid.standardised)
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
    moves = np.zeros((bins, WIDTH * math.ceil((NUISANCE_MOVES + len(spreads)) / WIDTH)))
    _fill_steps(grid, response, pilot, moves)
    for k in range(PARABOLA + 1):
        slope = pilot.slopes[k] if k < PARABOLA else folded[count]
        _fill_move(slope, _unconstrained(slope, events), moves, SPEEDS + k)
    for q, width in enumerate(effects.widths):
        spreads[q] = width if width < math.inf else _unconstrained(slopes[q], events)
        _fill_move(slopes[q], spreads[q], moves, NUISANCE_MOVES + q)
        # The pilot's own slopes, since it has moved no signal's shape that would need putting back.
        for i in range(bins if width < math.inf else 0):
            residuals[i] += pilot.slopes[terms + q, i] * shifts[q]
    factor = np.empty((bins, bins))
    fill_covariance(moves, variances, factor)
    cholesky(factor, variances)
    return Linearised(
        pilot,
        grid.speeds,
        response,
        residuals,
        variances,
        moves,
        factor,
        folded[:count],
        slopes,
        spreads,
    )
