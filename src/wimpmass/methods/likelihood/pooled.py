"""The maximum of the likelihood over the amounts of given components, for all events at once."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import BACKGROUND, Nuisance, Nuisances
from wimpmass.detector.spectra import background_shapes
from wimpmass.methods.likelihood.kernels.mixture import fit_mixture

# Events per keV under everything, so that an event which nothing explains has a finite price.
DENSITY_FLOOR = 1e-30
# Beyond this many events the solver starts from a fit to bins, and then needs few steps.
_MANY_EVENTS, _BINS = 5000, 200


class Solution(NamedTuple):
    """−2 ln L at its least, the signal's coefficients, and the backgrounds' parameters."""

    value: float
    coefficients: Floats
    backgrounds: Floats


def _bin_starts(energies: Floats) -> Integers:
    """The first event of each bin that holds any, for bins that are even in speed."""
    roots = np.sqrt(energies)
    bins = np.searchsorted(np.linspace(0, roots.max(initial=0), _BINS), roots)
    return np.unique(bins, return_index=True)[1]


class PooledEvents:
    """The events of several detectors in one row, with their backgrounds."""

    def __init__(self, experiments: Sequence[Experiment], backgrounds: Iterable[Nuisance]) -> None:
        self.backgrounds = Nuisances(experiments, backgrounds)
        self.counts = np.concatenate([experiment.data.counts for experiment in experiments])
        self.total = float(self.counts.sum())
        ends = np.cumsum([0, *(len(experiment.data.energies) for experiment in experiments)])
        self.blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.shapes = np.zeros((len(self.backgrounds.owners), len(self.counts)))
        for d, experiment in enumerate(experiments):
            own = self.backgrounds.owners == d
            self.shapes[own, self.blocks[d]] = background_shapes(
                experiment, experiment.data.energies
            )
        self._floors = np.array([nuisance.limits[0] for nuisance in self.backgrounds], float)
        self._fitted_shapes = self.backgrounds.slopes(BACKGROUND).T @ self.shapes
        self._at_floors = self._held(self._floors)
        self._bin_starts: Integers | None = None
        if len(self.counts) > _MANY_EVENTS:
            starts = (_bin_starts(experiment.data.energies) for experiment in experiments)
            self._bin_starts = np.concatenate([*map(np.add, ends, starts)])

    def _held(self, values: Floats) -> tuple[Floats, float]:
        """The backgrounds' density at each event, and twice their count, at these parameters."""
        counts = self.backgrounds.conditions(values).backgrounds
        return counts @ self.shapes + DENSITY_FLOOR, 2 * float(counts.sum())

    def solve(self, densities: Floats, totals: Floats, backgrounds: Floats | None) -> Solution:
        """Fit the signal's components, given their densities at the events and their integrals.

        `backgrounds` are the backgrounds' parameters, whose constraints are then left out of the
        value. None fits them as well. `densities` is overwritten.
        """
        extra = len(self.backgrounds) if backgrounds is None else 0
        fixed, price = self._at_floors if backgrounds is None else self._held(backgrounds)
        # A component that no detector can see is left out.
        per_event = 1 / np.where(totals > 1e-150, totals, np.inf)
        size = len(totals)
        amounts = np.full(size + extra, (self.total + 1e-3) / (size + extra))
        centres, precisions = np.zeros(size + extra), np.zeros(size + extra)
        components = np.multiply(densities, per_event[:, None], out=densities)
        if extra:
            components = np.concatenate([components, self._fitted_shapes])
            centres[size:] = self.backgrounds.centres - self._floors
            precisions[size:] = self.backgrounds.widths**-2
        if self._bin_starts is not None:
            sums = [
                np.add.reduceat(x, self._bin_starts, axis=-1)
                for x in (components, fixed, self.counts)
            ]
            fit_mixture(sums[0], sums[1], sums[2], centres, precisions, amounts)
            amounts += 1e-3  # so that no single event starts without density
        least = fit_mixture(components, fixed, self.counts, centres, precisions, amounts)
        values = self._floors + amounts[size:] if backgrounds is None else backgrounds
        return Solution(2 * least + price, amounts[:size] * per_event, values)
