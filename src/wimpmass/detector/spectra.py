"""The spectra that a detector expects in measured energy: signal, backgrounds, and both."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import grid_for_table, measured_grid
from wimpmass.detector.response import Response
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.nuclei import Nucleus
from wimpmass.physics.scattering import Wimp


class Spectrum(NamedTuple):
    """Events per keV at increasing measured energies, and linear between them."""

    energies: Floats
    rates: Floats

    @property
    def total(self) -> float:
        return float(np.trapezoid(self.rates, self.energies))

    @property
    def below(self) -> Floats:
        """The events up to each energy."""
        from scipy.integrate import cumulative_trapezoid

        return np.asarray(cumulative_trapezoid(self.rates, self.energies, initial=0))

    def in_bins(self, edges: Floats) -> Floats:
        points = np.union1d(self.energies, np.clip(edges, self.energies[0], self.energies[-1]))
        below = Spectrum(points, np.interp(points, *self)).below
        return np.diff(np.interp(edges, points, below))


def signal_spectrum(
    experiment: Experiment,
    wimp: Wimp,
    energies: ArrayLike,
    energy_scale: float = 1.0,
    efficiency_shift: float = 0.0,
) -> Floats:
    """Signal events per keV of measured energy, kg and day; zero outside the window."""
    measured = check_array("The energies", energies)
    flat = measured.ravel()
    inside = np.flatnonzero((flat >= experiment.q_min) & (flat <= experiment.q_max))
    inside = inside[np.argsort(flat[inside], kind="stable")]
    rates = np.zeros(flat.shape)
    rates[inside] = Response(
        experiment, wimp.interaction, energy_scale, efficiency_shift
    ).densities(wimp, flat[inside])
    return rates.reshape(measured.shape)


def signal_rate(experiment: Experiment, wimp: Wimp, energy_scale: float = 1.0) -> float:
    """Signal events per kg and day in the window."""
    return Response(experiment, wimp.interaction, energy_scale).total(wimp)


def measured_spectrum(
    experiment: Experiment,
    rates: Callable[[Nucleus, Floats], Floats],
    corners: ArrayLike,
    *,
    energy_scale: float = 1.0,
    efficiency_shift: float = 0.0,
) -> Spectrum:
    """What the detector makes of any nuclear recoils, over its window.

    Args:
        rates: an isotope's recoils per keV of true energy and kg of that isotope.
        corners: true energies between which all those are smooth, up to the hardest recoil.
    """
    # The default interaction has a row for each isotope.
    response = Response(experiment, DEFAULT_INTERACTION, energy_scale, efficiency_shift)
    scattering = response.scattering
    bends = scattering.to_visible(np.sort(np.ravel(corners)))

    def spectra(visible: Floats) -> Floats:
        recoils = np.broadcast_to(
            scattering.to_recoil(visible), (len(scattering.nuclei), len(visible))
        )
        rows = [rates(*pair) for pair in zip(scattering.nuclei, recoils, strict=True)]
        return np.asarray(scattering.fractions * scattering.jacobians(visible) * rows)

    grid = grid_for_table(experiment, bends * max(energy_scale, 1.0))
    return Spectrum(grid, response.fold(spectra, bends, grid))


def background_shapes(experiment: Experiment, energies: Floats) -> Floats:
    """Each background's probability density per keV, in rows."""
    window = experiment.q_min, experiment.q_max
    shapes = [background.density(energies, *window) for background in experiment.background]
    return np.reshape(shapes, (len(shapes), len(energies)))


def background_shares(experiment: Experiment, edges: Floats) -> Floats:
    """The share of each background's events in each bin, in rows."""
    tables = [b.table(experiment.q_min, experiment.q_max) for b in experiment.background]
    shares = [Spectrum(table.x, table.y).in_bins(edges) for table in tables]
    return np.reshape(shares, (len(shares), len(edges) - 1))


def spectrum_grid(experiment: Experiment, wimp: Wimp) -> Floats:
    """Measured energies that resolve the spectrum wherever events can fall."""
    scattering = Response(experiment, wimp.interaction).scattering
    grid, fine = measured_grid(experiment, scattering.corners(wimp)), scattering.fine_energies(wimp)
    return np.union1d(grid, np.clip(fine, grid[0], grid[-1])) if len(fine) else grid


def expected_spectrum(
    experiment: Experiment,
    wimp: Wimp,
    *,
    grid: Floats | None = None,
    exposure: float | None = None,
    energy_scale: float = 1.0,
    efficiency_shift: float = 0.0,
    backgrounds: Floats | None = None,
) -> Spectrum:
    """Signal and backgrounds together. What is not given is as the detector declares it."""
    if grid is None:
        grid = spectrum_grid(experiment, wimp)
        if energy_scale != 1:  # the spectrum's corners and its end move with the scale
            grid = np.union1d(
                grid, np.clip(grid * energy_scale, experiment.q_min, experiment.q_max)
            )
    counts = [b.expected for b in experiment.background] if backgrounds is None else backgrounds
    rates = counts @ background_shapes(experiment, grid)
    exposure = experiment.exposure if exposure is None else exposure
    if exposure and wimp.cross_section:
        rates += exposure * signal_spectrum(experiment, wimp, grid, energy_scale, efficiency_shift)
    return Spectrum(grid, rates)
