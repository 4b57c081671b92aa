"""One detector's response, reduced to weights on a lattice so that any mass is quick."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.response import Block, Response
from wimpmass.detector.smearing import highest_measured, visible_recoils
from wimpmass.methods.likelihood.basis import POWER, SOFTEST, Reach, Steps, energy_at, position
from wimpmass.methods.likelihood.kernels.steps import TAPS, deposit, fold_steps
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.interactions.base import Interaction

_POINTS_PER_WIDTH = 4
_PIECES = 12


class LatticeResponse:
    """Densities in the terms, and integrals over the window, of each step's spectrum.

    Args:
        reach: of the steps to come.
        refinement: by what factor the lattice and the quadratures are finer than usual.
    """

    def __init__(self, response: Response, terms: Terms, reach: Reach, refinement: int = 1) -> None:
        experiment, energy_scale = response.experiment, response.energy_scale
        self._response = response
        visible = visible_recoils(experiment.resolution, 0.0, experiment.q_max / energy_scale)
        self._hardest = min(energy_at(reach.farthest), visible[1])
        self._spacing = reach.finest / (_POINTS_PER_WIDTH * refinement)
        softest = experiment.q_min / energy_scale if experiment.resolution is None else 0.0
        # The lattice keeps its place when the energy scale moves the window over it.
        self._origin = math.floor(position(softest) / self._spacing) - 2
        size = max(math.ceil(position(self._hardest) / self._spacing) - self._origin, 0) + TAPS
        self._lattice = self._spacing * (self._origin + np.arange(size))
        self._recoils = np.maximum(energy_at(self._lattice), SOFTEST)
        self._below_zero = int(np.count_nonzero(self._lattice < 0))

        cuts = energy_at(self._lattice[self._lattice > 0][::_POINTS_PER_WIDTH])
        top = min(
            energy_scale * highest_measured(experiment.resolution, self._hardest), experiment.q_max
        )
        pieces = _PIECES * refinement
        rule = window_rule(
            experiment,
            top,
            response.with_cutoffs(cuts),
            pieces=pieces,
            energy_scale=energy_scale,
            edges=terms.edges,
        )
        points, rows, shares, weights = terms.readout(*rule)
        edges = recoil_edges(
            experiment, self._hardest, response.with_cutoffs(cuts[::2]), pieces=pieces
        )
        first, deposits = self._deposits(points, edges)
        used, counted = rows >= 0, weights > 0
        self._first, self._in_terms = first[used], deposits.compress(used, axis=2)
        if terms.is_binned:
            self._first, self._in_terms = _summed(
                self._first, self._in_terms * shares[used], rows[used], len(terms.counts), size
            )
        taps = (first[counted] + np.arange(deposits.shape[1])[:, None]).ravel()
        parts = deposits[:, :, counted] * weights[counted]
        self._window = np.array([np.bincount(taps, p.ravel(), size)[:size] for p in parts], float)

    def _deposits(self, points: Floats, edges: Floats) -> tuple[Integers, Floats]:
        blocks = [
            (b.smearing.block, *self._deposit_block(b))
            for b in self._response.blocks(points, edges)
        ]
        taps = max((part.shape[1] for _, _, part in blocks), default=TAPS)
        first = np.zeros(len(points), np.int64)
        deposits = np.zeros((len(self._response.scattering.nuclei), taps, len(points)))
        for block, starts, part in blocks:
            first[block], deposits[:, : part.shape[1], block] = starts, part
        return first, deposits

    def _deposit_block(self, block: Block) -> tuple[Integers, Floats]:
        smearing, detected, accepted = block
        recoils = np.minimum(smearing.recoils, self._hardest)
        responses = np.ascontiguousarray((detected * (smearing.recoils <= self._hardest)).T)
        positions = np.maximum(position(recoils) / self._spacing - self._origin, 1.0)
        rows, cells = smearing.block.stop - smearing.block.start, positions.astype(np.int64)
        entry_cells = cells[smearing.node]
        first = np.full(rows, len(self._lattice) - 1)
        np.minimum.at(first, smearing.row, entry_cells - 1)
        taps = (entry_cells - first[smearing.row]).max(initial=1) + TAPS - 1
        deposits = np.zeros((len(detected), TAPS * math.ceil(taps / TAPS), rows))
        deposit(smearing.row, smearing.node, smearing.weight, positions, responses, first, deposits)
        deposits *= accepted[:, None, :]
        return first, deposits

    def fold(
        self, mass: float, interaction: Interaction, steps: Steps, isotopes: Any = None
    ) -> tuple[Floats, Floats]:
        """Each step's density in each term, and its integral. `isotopes` is a mask of rows."""
        scattering = self._response.scattering.with_parameter(interaction)
        coordinates = scattering.speeds(self._recoils, mass) ** POWER
        # Where the speed starts from zero, a sign carries the steps smoothly on to negative points.
        if (zero := self._below_zero) and coordinates[0, zero] < coordinates[0, 0]:
            coordinates[:, :zero] *= -1
        weights = scattering.weights(self._recoils, mass)
        if isotopes is not None:
            weights *= isotopes[:, None]
        return fold_steps(coordinates, self._first, self._in_terms, self._window, weights, *steps)


def _summed(
    first: Integers, deposits: Floats, rows: Integers, count: int, size: int
) -> tuple[Integers, Floats]:
    """The deposits of `count` sums of points, on a lattice of this size."""
    starts = np.full(count, size - 1)
    np.minimum.at(starts, rows, first)
    places = first - starts[rows] + np.arange(deposits.shape[1])[:, None]
    taps = TAPS * (places.max(initial=0) // TAPS + 1)
    sums = [np.bincount((places * count + rows).ravel(), d.ravel(), taps * count) for d in deposits]
    return starts, np.array(sums, float).reshape(len(deposits), taps, count)
