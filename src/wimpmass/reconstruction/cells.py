"""A detector's events in narrow cells of measured energy, and what a halo would put there."""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Folding, Response, scattering_in
from wimpmass.detector.spectra import background_shares
from wimpmass.detector.speed_ranges import speed_ranges
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target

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
        response = Response(experiment, interaction)
        self._response = response.in_bins(self.edges)
        self.backgrounds = background_shares(experiment, self.edges)
        self.expected_backgrounds = np.array([part.expected for part in experiment.background])
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        accepted = [experiment.acceptance(middles, e) for e in experiment.target.elements]
        acceptance = np.max(accepted, axis=0)
        self.sensitive = acceptance > _LEAST_ACCEPTANCE * acceptance.max()
        self._kinematics, target = response.scattering, experiment.target
        # Whether one energy may stand for quite different speeds; else the mean nucleus serves.
        self.is_mixed = target.is_compound or self._kinematics.nuclei != target.nuclei
        if not self.is_mixed:
            mean = Target(target.name, (target.nucleus,), (1.0,))
            self._kinematics = scattering_in(experiment, interaction, mean)
        self._foldings: dict[tuple[float, float, float], Folding] = {}
        self._check_possible()

    def folding(
        self, mass: float, energy_scale: float = 1.0, efficiency_shift: float = 0.0
    ) -> Folding:
        if (key := (mass, energy_scale, efficiency_shift)) not in self._foldings:
            response = self._response
            if key[1:] != (1, 0):
                response = Response(self.experiment, self.interaction, *key[1:]).in_bins(self.edges)
            self._foldings[key] = response.at(mass, self.experiment.exposure or 1.0)
        return self._foldings[key]

    def speed_ranges(self, mass: float, eta: Floats | None) -> Floats:
        """Each cell's least and greatest speed, on the nucleus that gives most of its signal.

        `eta` is given at the folding's `speeds`. Without it that nucleus is the one that needs
        the lowest speed.
        """
        ends = self.edges[:-1], self.edges[1:]
        least, greatest = speed_ranges(self._kinematics, self.experiment.smearing, *ends, mass)
        leading = greatest.argmin(axis=0)
        if eta is not None:
            matrix, _, isotopes = self.folding(mass)
            signals = matrix @ (eta[:, None] * (isotopes[:, None] == np.arange(len(least))))
            leading = np.where(signals.any(axis=1), signals.argmax(axis=1), leading)
        return np.array([least, greatest])[:, leading, np.arange(len(leading))]

    def _check_possible(self) -> None:
        name, matrix = self.experiment.name, self.folding(1.0).matrix
        signal = matrix @ np.ones(matrix.shape[1])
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
    data, low = experiment.data, experiment.q_min
    events = data.edges[1:][data.counts > 0] if isinstance(data, Bins) else data.energies
    top = min(experiment.q_max, max(reach, 2 * low))
    last = min(top, 1.1 * events[-1]) if len(events) and events[-1] > 0 else top
    roots = np.linspace(math.sqrt(low), math.sqrt(last), _EVEN_CELLS + 1)
    if last < top:
        roots = np.append(roots, np.geomspace(roots[-1], math.sqrt(top), _EMPTY_CELLS + 1)[1:])
    for _ in range(_MOST_HALVINGS):
        crowded = data.counts_in(roots**2) > max(_LARGEST_SHARE * data.total, 10)
        if not crowded.any():
            break
        roots = np.union1d(roots, (roots[:-1] + roots[1:])[crowded] / 2)
    if isinstance(data, Bins):  # which cannot be split
        places = np.searchsorted(data.energies, roots[:-1] ** 2)
        end = min(np.searchsorted(data.edges, max(top, events.max(initial=0))), len(data.counts))
        return np.asarray(data.edges[np.union1d(places, [end])])
    return np.concatenate([[low], roots[1:-1] ** 2, [top]])
