"""The spectra that a detector expects in measured energy: signal, backgrounds, and both."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._jit.options import inline_kernel
from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass.detector.background import UnscaledSpectrum, unscaled_of
from wimpmass.detector.corners import efficiency_corners
from wimpmass.detector.efficiency import efficiency_values, for_element
from wimpmass.detector.experiment import Experiment, at_resolution
from wimpmass.detector.grids import grid_for_table, measured_grid
from wimpmass.detector.nuisances import DetectorState
from wimpmass.detector.response import Response
from wimpmass.detector.uncertainties import sources
from wimpmass.detector.variations import OF_RESOLUTION
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.nuclei import Nucleus
from wimpmass.physics.scattering import Wimp

LEAST_SCALE = 0.05
_SCALE_REACH = 7.0  # in σ
_MOST_CORNERS = 1500
AS_DECLARED = DetectorState()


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
        areas = np.diff(self.energies) * (self.rates[1:] + self.rates[:-1]) / 2
        return np.append(0.0, np.cumsum(areas))

    def at(self, energies: Floats) -> Floats:
        return np.asarray(np.interp(energies, *self, 0.0, 0.0))

    def up_to(self, energies: Floats) -> Floats:
        """The events below any energies, in an array of any shape."""
        points = np.clip(energies, self.energies[0], self.energies[-1])
        left = np.searchsorted(self.energies, points, "right") - 1
        mean_rates = (self.rates[left] + np.interp(points, *self)) / 2
        return np.asarray(self.below[left] + mean_rates * (points - self.energies[left]))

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
    efficiency_shift: float = 0.0,
    grid: Floats | None = None,
) -> Spectrum:
    """What the detector makes of any nuclear recoils, over its window.

    Args:
        rates: an isotope's recoils per keV of true energy and kg of that isotope.
        corners: true energies between which all those are smooth, up to the hardest recoil.
    """
    # The default interaction has a row for each isotope.
    response = Response(experiment, DEFAULT_INTERACTION, 1.0, efficiency_shift)
    scattering = response.scattering
    bends = scattering.to_visible(np.sort(np.ravel(corners)))

    def spectra(visible: Floats) -> Floats:
        recoils = np.broadcast_to(
            scattering.to_recoil(visible), (len(scattering.nuclei), len(visible))
        )
        rows = [rates(*pair) for pair in zip(scattering.nuclei, recoils, strict=True)]
        return np.asarray(scattering.fractions * scattering.jacobians(visible) * rows)

    grid = grid_for_table(experiment, bends) if grid is None else grid
    return Spectrum(grid, response.fold(spectra, bends, grid))


def scale_reach(experiment: Experiment) -> float:
    """How far from 1 a fit or a toy may take the detector's energy scale."""
    return _SCALE_REACH * float(sum(sources(experiment.energy_scale_uncertainty).values()))


def unscaled_window(experiment: Experiment) -> tuple[float, float]:
    """The energies that some energy scale brings into the window."""
    reach = scale_reach(experiment)
    return experiment.q_min / (1 + reach), experiment.q_max / max(1 - reach, LEAST_SCALE)


def unscaled_spectrum(
    experiment: Experiment, spectrum_in: Callable[[Experiment, float, Floats | None], Spectrum]
) -> UnscaledSpectrum:
    """Of any recoils.

    `spectrum_in` gives their spectrum in a detector at a shift of its efficiency: at given
    energies, or else at its own.
    """
    low, high = unscaled_window(experiment)
    bare = experiment.replace(
        energies=(), q_min=low, q_max=high, background=None, measured_efficiency=None
    )
    elements, whole = experiment.target.elements, spectrum_in(bare, 0.0, None)
    energies = whole.energies
    if isinstance(experiment.measured_efficiency, dict):
        alone = [{e: 1.0 if e == one else np.zeros_like for e in elements} for one in elements]
        parts = [bare.replace(measured_efficiency=efficiency) for efficiency in alone]
        rates = np.array([spectrum_in(part, 0.0, energies).rates for part in parts])
    else:
        parts, elements, rates = [bare], elements[:1], whole.rates[None]
    by_shift = np.zeros_like(rates)
    if experiment.efficiency_band is not None:
        by_shift = (
            np.array([spectrum_in(part, 0.5, energies).rates for part in parts]) - rates
        ) / 0.5
    return UnscaledSpectrum(energies, rates, by_shift, elements)


def rescaled_densities(
    experiment: Experiment, spectrum: UnscaledSpectrum, energies: Floats, scale: float, shift: float
) -> Floats:
    """Events per keV at measured energies in the window, at an energy scale and a shift."""
    densities = np.zeros(len(energies))
    for element, part in _by_element(spectrum, shift):
        accepted = efficiency_values(experiment.measured_efficiency, element, energies)
        densities += accepted * part.at(energies / scale) / scale
    return densities


def rescaled_counts(
    experiment: Experiment, spectrum: UnscaledSpectrum, edges: Floats, scales: Floats, shift: float
) -> Floats:
    """The same between edges, with a row for each of the energy scales."""
    counts, efficiency = np.zeros((len(scales), len(edges) - 1)), experiment.measured_efficiency
    for element, part in _by_element(spectrum, shift):
        top = min(edges[-1], max(edges[-2], part.energies[-1] * scales.max()))
        cuts = np.append(edges[:-1], top)
        if callable(for_element(efficiency, element)):  # it must be nearly constant between cuts
            corners = efficiency_corners(efficiency, (element,), edges[0], top, _MOST_CORNERS)
            finer = np.concatenate(
                [part.energies, np.linspace(part.energies[-1], top, 64), corners]
            )
            cuts = np.sort(np.append(cuts, np.clip(finer, edges[0], top)))
        accepted = efficiency_values(efficiency, element, (cuts[1:] + cuts[:-1]) / 2)
        pieces = accepted * np.maximum(np.diff(part.up_to(cuts / scales[:, None])), 0.0)
        counts += np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)
    return counts


def _by_element(spectrum: UnscaledSpectrum, shift: float) -> list[tuple[str, Spectrum]]:
    shifted = np.maximum(spectrum.rates + shift * spectrum.by_shift, 0.0)
    return [
        (element, Spectrum(spectrum.energies, rates))
        for element, rates in zip(spectrum.elements, shifted, strict=True)
    ]


@inline_kernel
def flux_factor(count: Any, expected: float) -> Any:
    """A source that leaves no events at the nominal energy scale has no parameter."""
    return count / expected if expected > 0 else 1.0


def _amounts(
    experiment: Experiment, state: DetectorState
) -> Iterator[tuple[float, UnscaledSpectrum | None]]:
    """Each background's events and None; or if the state moves it, its kg days and recoils."""
    is_moved = (state.exposure, state.energy_scale, state.efficiency_shift) != (1, 1, 0)
    for index, one in enumerate(experiment.background):
        count = one.expected if state.backgrounds is None else state.backgrounds[index]
        if is_moved and experiment.exposure and (recoils := unscaled_of(one)):
            yield flux_factor(count, one.expected) * state.exposure * experiment.exposure, recoils
        else:
            yield count, None


def shape_changes(
    experiment: Experiment, state: DetectorState
) -> Iterator[tuple[int, float, Spectrum]]:
    """For each background that the variations change: its index, count, and change per event."""
    for index, one in enumerate(experiment.background if state.variations else ()):
        if varied := one.varied(experiment.q_min, experiment.q_max):
            count = one.expected if state.backgrounds is None else state.backgrounds[index]
            yield index, count, Spectrum(*varied.change(state.variations or {}))


def background_densities(
    experiment: Experiment, energies: Floats, state: DetectorState = AS_DECLARED
) -> Floats:
    """Each background's events per keV at measured energies in the window, in rows."""
    rows = background_shapes(experiment, energies)
    for row, (amount, recoils) in zip(rows, _amounts(experiment, state), strict=True):
        if recoils:
            scale, shift = state.energy_scale, state.efficiency_shift
            row[:] = rescaled_densities(experiment, recoils, energies, scale, shift)
        row *= amount
    for index, count, change in shape_changes(experiment, state):
        rows[index] = np.maximum(rows[index] + count * change.at(energies), 0.0)
    return rows


def background_events(
    experiment: Experiment, edges: Floats, state: DetectorState = AS_DECLARED
) -> Floats:
    """Each background's events in bins within the window, in rows."""
    rows = background_shares(experiment, edges)
    for row, (amount, recoils) in zip(rows, _amounts(experiment, state), strict=True):
        if recoils:
            scales, shift = np.array([state.energy_scale]), state.efficiency_shift
            row[:] = rescaled_counts(experiment, recoils, edges, scales, shift)[0]
        row *= amount
    for index, count, change in shape_changes(experiment, state):
        rows[index] = np.maximum(rows[index] + count * change.in_bins(edges), 0.0)
    return rows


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
    exposure_factor: float = 1.0,
    variations: Mapping[str, float] | None = None,
) -> Spectrum:
    """Signal and backgrounds together. What is not given is as the detector declares it.

    `exposure` is the signal's. The last five arguments are the backgrounds' `DetectorState`.
    """
    if grid is None:
        grid = spectrum_grid(experiment, wimp)
        if energy_scale != 1:  # the spectrum's corners and its end move with the scale
            grid = np.union1d(
                grid, np.clip(grid * energy_scale, experiment.q_min, experiment.q_max)
            )
    state = DetectorState(exposure_factor, energy_scale, efficiency_shift, backgrounds, variations)
    rates = background_densities(experiment, grid, state).sum(axis=0)
    exposure = experiment.exposure if exposure is None else exposure
    if exposure and wimp.cross_section:
        seen_by = at_resolution(experiment, (variations or {}).get(OF_RESOLUTION, 0.0))
        rates += exposure * signal_spectrum(seen_by, wimp, grid, energy_scale, efficiency_shift)
    return Spectrum(grid, rates)
