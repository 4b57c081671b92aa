"""A detector's events in narrow cells of measured energy, and what a halo would put there."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background
from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.smearing import highest_measured, smear
from wimpmass.physics.form_factors import form_amplitude
from wimpmass.physics.kinematics import minimum_speed
from wimpmass.physics.spectrum import rate_scale

_EVEN_CELLS, _EMPTY_CELLS = 64, 12
_LARGEST_SHARE, _MOST_HALVINGS = 1 / 24, 12
# Where the efficiency is below this share of its peak, a detector does not count as looking.
_LEAST_ACCEPTANCE = 0.05


class Response(NamedTuple):
    """Events in each cell = rate_scale · matrix @ η(speeds), with a column for each true recoil."""

    matrix: Any
    recoils: Floats
    nuclear_masses: Floats

    def speeds(self, mass: float) -> Floats:
        return np.asarray(minimum_speed(self.recoils, mass, self.nuclear_masses))

    def fold(self, mass: float, scaled_eta: Floats) -> Floats:
        """The signal in each cell, from ρ σ_p η at `speeds`."""
        return np.asarray(rate_scale(mass, 1.0, 1.0) * (self.matrix @ scaled_eta))


class Cells:
    """One detector, up to `reach` keV. A missing exposure counts as 1 kg·day.

    Attributes:
        backgrounds: a row for each, with the share of its events that falls in each cell.
        sensitive: whether the detector accepts recoils in each cell.
    """

    def __init__(self, experiment: Experiment, reach: float, fn_fp: float) -> None:
        self.experiment, self.fn_fp = experiment, fn_fp
        self.edges = _cell_edges(experiment, reach)
        self.counts = _counts(experiment.events, self.edges)
        self.response = self.response_at(1.0)
        shares = [_shares(part, experiment, self.edges) for part in experiment.background]
        self.backgrounds = np.reshape(shares, (-1, len(self.counts)))
        self.expected_backgrounds = np.array([part.expected for part in experiment.background])
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        accepted = [experiment.acceptance(middles, e) for e in experiment.target.elements]
        acceptance = np.max(accepted, axis=0)
        self.sensitive = acceptance > _LEAST_ACCEPTANCE * acceptance.max()
        self._check_possible()

    def response_at(self, energy_scale: float) -> Response:
        from scipy import sparse

        experiment, edges = self.experiment, self.edges
        measured, widths = window_rule(
            experiment, edges[-1], edges / energy_scale, pieces=8, energy_scale=energy_scale
        )
        cell = np.searchsorted(edges[1:-1], measured)
        true_edges = recoil_edges(experiment, highest_measured(experiment.resolution, edges[-1]))
        blocks, recoils, nuclear_masses = [], [], []
        target = experiment.target
        for part in smear(experiment.resolution, measured, true_edges, energy_scale=energy_scale):
            rows = part.row + part.block.start
            for fraction, nucleus in zip(target.mass_fractions, target.nuclei, strict=True):
                amplitude = form_amplitude(experiment.form_factor, nucleus, part.recoils)
                true = fraction * (nucleus.coherent_charge(self.fn_fp) * amplitude) ** 2
                true *= efficiency_values(experiment.efficiency, nucleus.element, part.recoils)
                seen = efficiency_values(experiment.measured_efficiency, nucleus.element, measured)
                entries = (seen * widths)[rows] * part.weight * true[part.node]
                shape = (len(self.counts), len(part.recoils))
                blocks.append(sparse.csr_array((entries, (cell[rows], part.node)), shape))
                recoils.append(part.recoils)
                nuclear_masses.append(np.full(len(part.recoils), nucleus.mass))
        matrix = sparse.hstack(blocks, format="csr") * (experiment.exposure or 1.0)
        return Response(matrix, np.concatenate(recoils), np.concatenate(nuclear_masses))

    def leading_masses(self, mass: float, eta: Floats | None) -> Floats:
        """The mass of the nucleus that gives most of each cell's signal, for η at `speeds`.

        While η is unknown it is the one that needs the lowest speed.
        """
        target = self.experiment.target
        masses = np.array([nucleus.mass for nucleus in target.nuclei])
        if not target.is_compound:
            return np.full(len(self.counts), target.nucleus.mass)
        if eta is None:
            return np.full(len(self.counts), masses[minimum_speed(1.0, mass, masses).argmin()])
        own = self.response.nuclear_masses[:, None] == masses
        return np.asarray(masses[(self.response.matrix @ (eta[:, None] * own)).argmax(axis=1)])

    def _check_possible(self) -> None:
        name, signal = self.experiment.name, self.response.matrix.sum(axis=1)
        if not (self.sensitive.any() and signal.any()):
            raise InputError(
                f"{name} would see no WIMPs in its window. Check its efficiency, and fn_fp."
            )
        possible = (signal > 0) | self.backgrounds.any(axis=0)
        if len(impossible := np.flatnonzero((self.counts > 0) & ~possible)):
            raise InputError(
                f"{name} has an event near {self.edges[impossible[0]]:.3g} keV, where its "
                "efficiency is zero. Narrow the window or correct the efficiency."
            )


def _counts(events: Floats, edges: Floats) -> Floats:
    below = np.searchsorted(events, edges[1:-1])
    return np.diff(below, prepend=0, append=len(events)).astype(float)


def _cell_edges(experiment: Experiment, reach: float) -> Floats:
    """Even in speed as far as there are events, finer where they crowd, and coarse beyond."""
    events, low = experiment.events, experiment.q_min
    top = min(experiment.q_max, max(reach, 2 * low))
    last = min(top, 1.1 * events[-1]) if len(events) and events[-1] > 0 else top
    roots = np.linspace(math.sqrt(low), math.sqrt(last), _EVEN_CELLS + 1)
    if last < top:
        roots = np.append(roots, np.geomspace(roots[-1], math.sqrt(top), _EMPTY_CELLS + 1)[1:])
    for _ in range(_MOST_HALVINGS):
        crowded = _counts(events, roots**2) > max(_LARGEST_SHARE * len(events), 10)
        if not crowded.any():
            break
        roots = np.union1d(roots, (roots[:-1] + roots[1:])[crowded] / 2)
    return np.concatenate([[low], roots[1:-1] ** 2, [top]])


def _shares(background: Background, experiment: Experiment, edges: Floats) -> Floats:
    table = background.table(experiment.q_min, experiment.q_max)
    points = np.union1d(table.x, np.clip(edges, table.x[0], table.x[-1]))
    density = table(points)
    below = np.append(0.0, np.cumsum(np.diff(points) * (density[:-1] + density[1:]) / 2))
    return np.diff(np.interp(edges, points, below))
