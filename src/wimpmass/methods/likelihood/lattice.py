"""One detector's response, reduced to weights on a lattice so that any mass is quick."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.resolution import resolution_values
from wimpmass.detector.response import Block, Response
from wimpmass.detector.smearing import REACH, highest_measured
from wimpmass.methods.likelihood.basis import POWER, Steps, energy_at, position
from wimpmass.methods.likelihood.kernels.steps import TAPS, deposit, fold_steps
from wimpmass.physics.interactions.base import Interaction

_POINTS_PER_WIDTH = 4
_PIECES = 12


class LatticeResponse:
    """Densities at the events, and integrals over the window, of each step's spectrum.

    Args:
        finest, farthest: the least width and the greatest end, as positions, of the steps to come.
        refinement: by what factor the lattice and the quadratures are finer than usual.
    """

    def __init__(
        self,
        response: Response,
        *,
        finest: float,
        farthest: float,
        refinement: int = 1,
    ) -> None:
        experiment, energy_scale = response.experiment, response.energy_scale
        self._response, energies = response, experiment.data.energies
        self._hardest = min(energy_at(farthest), self._hardest_in_window())
        self._spacing = finest / (_POINTS_PER_WIDTH * refinement)
        self._softest = experiment.q_min / energy_scale if experiment.resolution is None else 0.0
        # The lattice keeps its place when the energy scale moves the window over it.
        self._origin = math.floor(position(self._softest) / self._spacing) - 2
        size = max(math.ceil(position(self._hardest) / self._spacing) - self._origin, 0) + TAPS
        self._lattice = self._spacing * (self._origin + np.arange(size))
        self._recoils, self._signs = energy_at(self._lattice), np.sign(self._lattice)

        cuts = energy_at(self._lattice[self._lattice > 0][::_POINTS_PER_WIDTH])
        top = energy_scale * highest_measured(experiment.resolution, self._hardest)
        pieces = _PIECES * refinement
        nodes, weights = window_rule(
            experiment, min(top, experiment.q_max), cuts, pieces=pieces, energy_scale=energy_scale
        )
        edges = recoil_edges(experiment, self._hardest, cuts[::2], pieces=pieces)
        points = np.concatenate([energies, nodes])
        order = np.argsort(points, kind="stable")
        first, deposits = self._deposits(points[order], edges)
        is_event = order < len(energies)
        self._first, self._at_events = first[is_event], deposits.compress(is_event, axis=2)
        taps = (first[~is_event] + np.arange(deposits.shape[1])[:, None]).ravel()
        parts = deposits[:, :, ~is_event] * weights
        self._window = np.array([np.bincount(taps, p.ravel(), size)[:size] for p in parts], float)

    def _hardest_in_window(self) -> float:
        """The true energy above which nothing is measured within the window."""
        edge = self._response.experiment.q_max / self._response.energy_scale
        if self._response.experiment.resolution is None or math.isinf(edge):
            return edge
        hardest = edge
        for _ in range(4):  # σ grows with the energy; if it keeps pace, the steps end first
            hardest = edge + REACH * float(
                resolution_values(self._response.experiment.resolution, hardest)
            )
        return hardest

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

    def fold(self, mass: float, interaction: Interaction, steps: Steps) -> tuple[Floats, Floats]:
        """Each step's density at each energy, and its integral over the window."""
        scattering = self._response.scattering.with_parameter(interaction)
        # The sign carries the steps smoothly on to the lattice's points below zero.
        coordinates = self._signs * scattering.speeds(self._recoils, mass) ** POWER
        strengths = scattering.weights(self._recoils, mass)[0]
        return fold_steps(
            coordinates, self._first, self._at_events, self._window, strengths, *steps
        )
