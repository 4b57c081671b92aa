"""A detector's events in narrow cells of measured energy, and what a halo would put there."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Folding, Response
from wimpmass.detector.spectra import background_shares
from wimpmass.physics.interactions.base import Interaction

_EVEN_CELLS, _EMPTY_CELLS = 64, 12
_LARGEST_SHARE, _MOST_HALVINGS = 1 / 24, 12
# Where the efficiency is below this share of its peak, a detector does not count as looking.
_LEAST_ACCEPTANCE = 0.05


class Cells:
    """One detector, up to `reach` keV. A missing exposure counts as 1 kg·day.

    Attributes:
        backgrounds: a row for each, with the share of its events that falls in each cell.
        sensitive: whether the detector accepts recoils in each cell.
    """

    def __init__(self, experiment: Experiment, reach: float, interaction: Interaction) -> None:
        self.experiment, self.interaction = experiment, interaction
        self.edges = _cell_edges(experiment, reach)
        self.counts = experiment.data.counts_in(self.edges)
        self._response = Response(experiment, interaction).in_bins(self.edges)
        self.backgrounds = background_shares(experiment, self.edges)
        self.expected_backgrounds = np.array([part.expected for part in experiment.background])
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        accepted = [experiment.acceptance(middles, e) for e in experiment.target.elements]
        acceptance = np.max(accepted, axis=0)
        self.sensitive = acceptance > _LEAST_ACCEPTANCE * acceptance.max()
        self._check_possible()

    def folding(self, mass: float, energy_scale: float = 1.0) -> Folding:
        response = self._response
        if energy_scale != 1:
            response = Response(self.experiment, self.interaction, energy_scale).in_bins(self.edges)
        return response.at(mass, self.experiment.exposure or 1.0)

    def leading_masses(self, mass: float, eta: Floats | None) -> Floats:
        """The mass of the nucleus that gives most of each cell's signal, for η at `speeds`.

        While η is unknown it is the one that needs the lowest speed.
        """
        target = self.experiment.target
        masses = np.array([nucleus.mass for nucleus in target.nuclei])
        if not target.is_compound:
            return np.full(len(self.counts), target.nucleus.mass)
        if eta is None:
            return np.full(
                len(self.counts), masses[self.interaction.minimum_speed(1.0, mass, masses).argmin()]
            )
        matrix, _, isotopes = self.folding(mass)
        own = isotopes[:, None] == np.arange(len(masses))
        return np.asarray(masses[(matrix @ (eta[:, None] * own)).argmax(axis=1)])

    def _check_possible(self) -> None:
        name, signal = self.experiment.name, self.folding(1.0).matrix.sum(axis=1)
        if not (self.sensitive.any() and signal.any()):
            raise InputError(
                f"{name} would see no WIMPs in its window. Check its efficiency and the couplings."
            )
        possible = (signal > 0) | self.backgrounds.any(axis=0)
        if len(impossible := np.flatnonzero((self.counts > 0) & ~possible)):
            raise InputError(
                f"{name} has an event near {self.edges[impossible[0]]:.3g} keV, where its "
                "efficiency is zero. Narrow the window or correct the efficiency."
            )


def _cell_edges(experiment: Experiment, reach: float) -> Floats:
    """Even in speed as far as there are events, finer where they crowd, and coarse beyond."""
    events, low = experiment.events, experiment.q_min
    top = min(experiment.q_max, max(reach, 2 * low))
    last = min(top, 1.1 * events[-1]) if len(events) and events[-1] > 0 else top
    roots = np.linspace(math.sqrt(low), math.sqrt(last), _EVEN_CELLS + 1)
    if last < top:
        roots = np.append(roots, np.geomspace(roots[-1], math.sqrt(top), _EMPTY_CELLS + 1)[1:])
    for _ in range(_MOST_HALVINGS):
        crowded = experiment.data.counts_in(roots**2) > max(_LARGEST_SHARE * len(events), 10)
        if not crowded.any():
            break
        roots = np.union1d(roots, (roots[:-1] + roots[1:])[crowded] / 2)
    return np.concatenate([[low], roots[1:-1] ** 2, [top]])
