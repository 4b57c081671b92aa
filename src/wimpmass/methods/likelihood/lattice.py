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
from wimpmass.methods.likelihood.kernels.steps import TAPS, add_to_lattice, fold_steps, sum_points
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.interactions.base import Interaction

_POINTS_PER_WIDTH, _MOST_WIDTHS = 4, 250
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
        visible = visible_recoils(experiment.smearing, 0.0, experiment.q_max / energy_scale)
        self._hardest = min(energy_at(reach.farthest), visible[1])
        softest = experiment.q_min / energy_scale if experiment.smearing is None else 0.0
        finest = max(reach.finest, (position(self._hardest) - position(softest)) / _MOST_WIDTHS)
        self._spacing = finest / (_POINTS_PER_WIDTH * refinement)
        # The lattice keeps its place when the energy scale moves the window over it.
        self._origin = math.floor(position(softest) / self._spacing) - 2
        size = max(math.ceil(position(self._hardest) / self._spacing) - self._origin, 0) + TAPS
        self._lattice = self._spacing * (self._origin + np.arange(size))
        self._recoils = np.maximum(energy_at(self._lattice), SOFTEST)
        self._below_zero = int(np.count_nonzero(self._lattice < 0))

        cuts = energy_at(self._lattice[self._lattice > 0][::_POINTS_PER_WIDTH])
        top = min(
            energy_scale * highest_measured(experiment.smearing, self._hardest), experiment.q_max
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
        count = len(terms.counts)  # the window's integral is one more row
        self._rows = sum_points(
            *self._at_points(points, edges),
            np.array([rows, np.where(weights > 0, count, -1)]),
            np.array([shares, weights]),
            count + 1,
        )

    def _at_points(self, points: Floats, edges: Floats) -> tuple[Integers, Floats]:
        blocks = [
            (b.smearing.block, *self._block_on_lattice(b))
            for b in self._response.blocks(points, edges)
        ]
        taps = max((part.shape[1] for _, _, part in blocks), default=TAPS)
        first = np.zeros(len(points), np.int64)
        coefficients = np.zeros((len(points), taps, len(self._response.scattering.nuclei)))
        for block, starts, part in blocks:
            first[block], coefficients[block, : part.shape[1]] = starts, part
        return first, coefficients

    def _block_on_lattice(self, block: Block) -> tuple[Integers, Floats]:
        smearing, detected, accepted = block
        recoils = np.minimum(smearing.recoils, self._hardest)
        responses = np.ascontiguousarray((detected * (smearing.recoils <= self._hardest)).T)
        positions = np.maximum(position(recoils) / self._spacing - self._origin, 1.0)
        rows, cells = smearing.block.stop - smearing.block.start, positions.astype(np.int64)
        row, node, weight = smearing.entries()
        entry_cells = cells[node]
        first = np.full(rows, len(self._lattice) - 1)
        np.minimum.at(first, row, entry_cells - 1)
        taps = (entry_cells - first[row]).max(initial=1) + TAPS - 1
        coefficients = np.zeros((rows, taps, len(detected)))
        add_to_lattice(row, node, weight, positions, responses, first, coefficients)
        coefficients *= accepted.T[:, None, :]
        return first, coefficients

    def fold(
        self, mass: float, interaction: Interaction, steps: Steps, isotopes: Any = None
    ) -> tuple[Floats, Floats]:
        """Each step's density in each term, and its integral. `isotopes` is a mask of rows."""
        scattering = self._response.scattering.with_parameter(interaction)
        coordinates = scattering.speeds(self._recoils, mass) ** POWER
        # Where the speed starts from zero, a sign carries the steps smoothly on to negative points.
        if zero := self._below_zero:
            coordinates[coordinates[:, zero] < coordinates[:, 0], :zero] *= -1
        weights = scattering.weights(self._recoils, mass)
        if isotopes is not None:
            weights *= isotopes[:, None]
        folded = fold_steps(coordinates, weights, *self._rows, *steps)
        return folded[:, :-1], folded[:, -1]
