"""One detector's response, reduced to weights on a lattice so that any mass is quick."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.efficiency import Efficiency, efficiency_values
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.resolution import resolution_values
from wimpmass.detector.smearing import REACH, Smearing, highest_measured, smear
from wimpmass.methods.likelihood.basis import Steps, energy_at, position, stretch
from wimpmass.methods.likelihood.kernels.steps import TAPS, deposit, fold_steps
from wimpmass.physics.form_factors import form_amplitude

_POINTS_PER_WIDTH = 4
_PIECES = 12


class LatticeResponse:
    """Densities at given energies, and integrals over the window, of Σ A² F² ε B_k(α√Q).

    Args:
        energies: measured, increasing and within the window.
        finest, farthest: the least width and the greatest end, as positions, of the steps to come.
        refinement: by what factor the lattice and the quadratures are finer than usual.
    """

    def __init__(
        self,
        experiment: Experiment,
        energies: Floats,
        *,
        finest: float,
        farthest: float,
        refinement: int = 1,
        energy_scale: float = 1.0,
    ) -> None:
        self._experiment, self._energy_scale = experiment, energy_scale
        nuclei = experiment.target.nuclei
        self._nuclear_masses = np.array([nucleus.mass for nucleus in nuclei])
        self._protons = np.array([nucleus.coherent_charge(0.0) for nucleus in nuclei])
        self._neutrons = (
            np.array([nucleus.coherent_charge(1.0) for nucleus in nuclei]) - self._protons
        )
        self._hardest = min(energy_at(farthest), self._hardest_in_window())
        self._spacing = finest / (_POINTS_PER_WIDTH * refinement)
        self._softest = experiment.q_min / energy_scale if experiment.resolution is None else 0.0
        # The lattice keeps its place when the energy scale moves the window over it.
        self._origin = math.floor(position(self._softest) / self._spacing) - 2
        size = max(math.ceil(position(self._hardest) / self._spacing) - self._origin, 0) + TAPS
        self._lattice = self._spacing * (self._origin + np.arange(size))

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
        edge = self._experiment.q_max / self._energy_scale
        if self._experiment.resolution is None or math.isinf(edge):
            return edge
        hardest = edge
        for _ in range(4):  # σ grows with the energy; if it keeps pace, the steps end first
            hardest = edge + REACH * float(resolution_values(self._experiment.resolution, hardest))
        return hardest

    def _deposits(self, points: Floats, edges: Floats) -> tuple[Integers, Floats]:
        experiment = self._experiment
        smearings = smear(experiment.resolution, points, edges, energy_scale=self._energy_scale)
        blocks = [(smearing.block, *self._deposit_block(smearing)) for smearing in smearings]
        taps = max((part.shape[1] for _, _, part in blocks), default=TAPS)
        first = np.zeros(len(points), np.int64)
        deposits = np.zeros((len(self._nuclear_masses), taps, len(points)))
        for block, starts, part in blocks:
            first[block], deposits[:, : part.shape[1], block] = starts, part
        if experiment.measured_efficiency is not None:
            deposits *= self._by_isotope(experiment.measured_efficiency, points).T[:, None, :]
        return first, deposits

    def _deposit_block(self, smearing: Smearing) -> tuple[Integers, Floats]:
        experiment, target = self._experiment, self._experiment.target
        recoils = np.minimum(smearing.recoils, self._hardest)
        amplitudes = [form_amplitude(experiment.form_factor, n, recoils) for n in target.nuclei]
        responses = np.column_stack(amplitudes) ** 2 * target.mass_fractions
        responses *= self._by_isotope(experiment.efficiency, recoils)
        responses[smearing.recoils > self._hardest] = 0.0
        positions = np.maximum(position(recoils) / self._spacing - self._origin, 1.0)
        rows, cells = smearing.block.stop - smearing.block.start, positions.astype(np.int64)
        entry_cells = cells[smearing.node]
        first = np.full(rows, len(self._lattice) - 1)
        np.minimum.at(first, smearing.row, entry_cells - 1)
        taps = (entry_cells - first[smearing.row]).max(initial=1) + TAPS - 1
        deposits = np.zeros((len(target.nuclei), TAPS * math.ceil(taps / TAPS), rows))
        deposit(smearing.row, smearing.node, smearing.weight, positions, responses, first, deposits)
        return first, deposits

    def _by_isotope(self, efficiency: Efficiency, energies: Floats) -> Floats:
        target = self._experiment.target
        values = {e: efficiency_values(efficiency, e, energies) for e in target.elements}
        return np.column_stack([values[nucleus.element] for nucleus in target.nuclei])

    def fold(self, mass: float, fn_fp: float, steps: Steps) -> tuple[Floats, Floats]:
        """Each step's density at each energy, and its integral over the window."""
        stretches = stretch(mass, self._nuclear_masses)
        strengths = (self._protons + fn_fp * self._neutrons) ** 2
        return fold_steps(
            self._lattice, self._first, self._at_events, self._window, stretches, strengths, *steps
        )
