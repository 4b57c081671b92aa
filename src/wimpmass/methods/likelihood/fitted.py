"""The model that a likelihood fit arrives at, and its spectra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Events
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.nuisances import DetectorState
from wimpmass.detector.spectra import (
    Spectrum,
    background_densities,
    background_events,
    expected_spectrum,
    spectrum_grid,
)
from wimpmass.inference.panels import Panel, SpectraPanel, binned_spectrum, shown_edges
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp


class Fitted(NamedTuple):
    """The model that fits best at one mass and one set of nuisance parameters.

    Without exposures `exposures` and `cross_section` mean something only as a product.
    """

    experiments: Sequence[Experiment]
    mass: float
    halo: Halo
    cross_section: float
    interaction: Interaction
    exposures: Floats
    energy_scales: Floats
    efficiency_shifts: Floats
    signals: Floats  # events in each detector
    backgrounds: Floats  # events in each background, detector by detector
    states: list[DetectorState]
    components: int  # of the signal, in use
    unexplained: list[Events]  # each detector's events at which the model has no density
    values: dict[str, float]  # of all nuisance parameters, also those profiled inside

    @property
    def wimp(self) -> Wimp:
        return Wimp(self.mass, self.halo, self.cross_section, self.interaction)

    def backgrounds_of(self, detector: int) -> Floats:
        start = sum(len(experiment.background) for experiment in self.experiments[:detector])
        return self.backgrounds[start : start + len(self.experiments[detector].background)]

    def background_density(self, detector: int, energies: Floats) -> Floats:
        """The events per keV of all its backgrounds."""
        rows = background_densities(self.experiments[detector], energies, self.states[detector])
        return np.asarray(rows.sum(axis=0))

    def spectra(self, *, every: int = 1) -> list[Spectrum]:
        """Each detector's measured energies and events per keV; `every` thins the grid out."""
        spectra = []
        for d, experiment in enumerate(self.experiments):
            grid = spectrum_grid(experiment, self.wimp)
            spectrum = expected_spectrum(
                experiment,
                self.wimp,
                grid=np.append(grid[:-1:every], grid[-1]),
                exposure=self.exposures[d],
                energy_scale=self.energy_scales[d],
                efficiency_shift=self.efficiency_shifts[d],
                backgrounds=self.states[d].backgrounds,
                exposure_factor=self.states[d].exposure,
                variations=self.states[d].variations,
            )
            spectra.append(spectrum)
        return spectra

    def panel(self, spectra: Sequence[Spectrum]) -> Panel:
        """The data, and the signal and each background integrated over the same bins."""
        binned = []
        for d, label in enumerate(unique_labels(self.experiments)):
            experiment, (grid, rates) = self.experiments[d], spectra[d]
            signal = np.maximum(rates - self.background_density(d, grid), 0.0)
            edges = shown_edges(experiment)
            in_bins = Spectrum(grid, signal).in_bins(edges)
            backgrounds = background_events(experiment, edges, self.states[d])
            binned.append(binned_spectrum(label, experiment, edges, in_bins, backgrounds))
        return SpectraPanel.of(binned)
