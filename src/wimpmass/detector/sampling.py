"""Seeded Poisson samples of events from tabulated spectra."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.background import UnscaledSpectrum, unscaled_of
from wimpmass.detector.data import MAX_EVENTS
from wimpmass.detector.draws import (
    Components,
    Draws,
    Spectra,
    count_reach,
    draw_events,
    fill_spectrum,
    vary_spectra,
)
from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.experiment import Experiment, at_resolution
from wimpmass.detector.nuisances import Conditions, Nuisances, ToyNumbers
from wimpmass.detector.spectra import (
    Spectrum,
    background_densities,
    background_shapes,
    expected_spectrum,
    flux_factor,
    rescaled_densities,
    scale_reach,
    signal_spectrum,
    spectrum_grid,
    unscaled_spectrum,
)
from wimpmass.detector.variations import OF_RESOLUTION, Variations
from wimpmass.physics.curves import Curve
from wimpmass.physics.scattering import Wimp


class EventSource:
    """Draws toys from one spectrum for each detector.

    A toy depends only on the seed and its own index.

    Attributes:
        expected: each detector's events at nominal conditions.
    """

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        self.expected = np.array([spectrum.total for spectrum in spectra])
        self.highest_energy = max(float(energies[-1]) for energies, _ in spectra)
        self._points = max(2, *(len(energies) for energies, _ in spectra))
        self._spectra, self._most_events = self._room_for(self.expected.max())
        for detector, (energies, rates) in enumerate(spectra):
            fill_spectrum(self._spectra, detector, np.array(energies), np.array(rates))

    def _room_for(self, mean: float) -> tuple[Spectra, int]:
        """Empty tables for spectra of up to this many events, and the most that they can draw."""
        if not mean <= MAX_EVENTS:
            raise InputError(
                f"A detector expects {mean:.3g} events, above the limit of "
                f"{MAX_EVENTS:,}. Check the exposure and the cross section."
            )
        count, counts = len(self.expected), 2 * count_reach(mean)
        triangles = np.zeros((count, 2 * (self._points - 1), 4))
        spectra = Spectra(triangles, np.empty((count, counts)), np.zeros(count, np.int64))
        return spectra, int(mean) + counts

    def for_toys(self, seed: int, toys: ToyNumbers) -> Draws:
        """All that compiled code needs to draw these toys. Only one thread may use it."""
        return Draws(
            self._spectra,
            _NO_COMPONENTS,
            _NO_CONDITIONS,
            seed,
            np.array(toys, np.int64),
            self._most_events,
        )

    def draw(self, seed: int, toy: int = 0) -> list[Floats]:
        """Each detector's energies in one toy."""
        draws = self.for_toys(seed, [toy])
        if len(draws.components.points):
            vary_spectra(draws.components, draws.conditions, 0, draws.spectra)
        buffer = np.empty(draws.most_events)
        return [
            buffer[: draw_events(draws.spectra, detector, seed, toy, buffer)].copy()
            for detector in range(len(self.expected))
        ]


_NO_INDICES, _NO_ROWS = np.empty(0, np.int64), np.empty((0, 0))
_NO_COMPONENTS = Components(
    energies=_NO_ROWS,
    points=_NO_INDICES,
    unscaled=_NO_ROWS,
    rates=_NO_ROWS,
    by_shift=_NO_ROWS,
    accepted=_NO_ROWS,
    detectors=_NO_INDICES,
    sources=_NO_INDICES,
    shapes=_NO_ROWS,
    owners=_NO_INDICES,
    expected=np.empty(0),
    changes=np.empty((0, 3, 0)),
    changed=np.empty((0, 4), np.int64),
)
_NO_CONDITIONS = Conditions(*[_NO_ROWS] * len(Conditions._fields))


class VaryingSource(EventSource):
    """The same where each toy draws its true conditions from the declared uncertainties."""

    def __init__(self, detectors: Sequence[Experiment], wimp: Wimp) -> None:
        nuisances = Nuisances(detectors)
        grids = [_scaled_grid(detector, wimp) for detector in detectors]
        rows, nominal = [], []
        shapes: list[Floats] = []
        for d, (detector, grid) in enumerate(zip(detectors, grids, strict=True)):
            signal = _unscaled_signal(detector, grid, wimp)
            rows += _rows(detector, grid, signal, 1.0, d, -1)
            seen = rescaled_densities(detector, signal, grid, 1.0, 0.0)
            nominal.append(Spectrum(grid, seen + background_densities(detector, grid).sum(axis=0)))
            for one, shape in zip(
                detector.background, background_shapes(detector, grid), strict=True
            ):
                if recoils := unscaled_of(one):
                    rows += _rows(detector, grid, recoils, detector.exposure or 0.0, d, len(shapes))
                shapes.append(0 * shape if recoils else shape)
        super().__init__(nominal)
        unscaled, rates, by_shift, accepted, owners, sources = zip(*rows, strict=True)
        changes = list(_changes(nuisances, grids, wimp))
        self._components = Components(
            energies=_stacked(grids, "edge"),
            points=np.array([len(grid) for grid in grids]),
            unscaled=_stacked(unscaled, "edge"),
            rates=_stacked(rates),
            by_shift=_stacked(by_shift),
            accepted=_stacked(accepted),
            detectors=np.array(owners),
            sources=np.array(sources),
            shapes=_stacked(shapes) if shapes else _NO_ROWS,
            owners=nuisances.owners,
            expected=nuisances.expected,
            changes=_stacked([rows for rows, _ in changes]) if changes else _NO_COMPONENTS.changes,
            changed=np.array([labels for _, labels in changes], np.int64).reshape(-1, 4),
        )
        self._draws = nuisances.toy_draws()

    def for_toys(self, seed: int, toys: ToyNumbers) -> Draws:
        conditions, parts = self._draws.conditions(seed, toys), self._components
        spectra, most = self._room_for(1.01 * _most_expected(parts, conditions))
        return Draws(spectra, parts, conditions, seed, np.array(toys, np.int64), most)


def _most_expected(parts: Components, conditions: Conditions) -> float:
    """A bound on the events that any detector expects in any of these toys."""
    events = conditions.backgrounds.sum(axis=1, keepdims=True) + 0 * conditions.rates
    for row, (d, source) in enumerate(zip(parts.detectors, parts.sources, strict=True)):
        grid, lowest = parts.unscaled[row], parts.energies[d, 0] / conditions.energy_scales[:, d]
        plain, by_shift = (
            spectrum.total - spectrum.up_to(lowest)
            for rates in (parts.rates, parts.by_shift)
            for spectrum in [Spectrum(grid, np.abs(rates[row]))]
        )
        amounts = conditions.rates[:, d] * parts.accepted[row].max()
        if source >= 0:
            amounts *= flux_factor(conditions.backgrounds[:, source], parts.expected[source])
        events[:, d] += amounts * (plain + np.abs(conditions.efficiency_shifts[:, d]) * by_shift)
    for change, (d, source, variation, _) in zip(parts.changes, parts.changed, strict=True):
        points, alphas = parts.points[d], np.abs(conditions.variations[:, variation])
        sizes = np.trapezoid(np.abs(change[1:, :points]), parts.energies[d, :points])
        amounts = conditions.rates[:, d] if source < 0 else conditions.backgrounds[:, source]
        events[:, d] += amounts * (alphas + alphas**2) * sizes.sum()
    return float(events.max())


def _changes(
    nuisances: Nuisances, grids: Sequence[Floats], wimp: Wimp
) -> Iterator[tuple[Floats, tuple[int, ...]]]:
    """The rows of `Components.changes`, each with that of `Components.changed`."""
    for d, (detector, grid) in enumerate(zip(nuisances.experiments, grids, strict=True)):
        own = zip(np.flatnonzero(nuisances.owners == d).tolist(), detector.background, strict=True)
        sources = {row: one.varied(detector.q_min, detector.q_max) for row, one in own}
        for source, varied in ({-1: _varied_signal(detector, grid, wimp)} | sources).items():
            if varied is not None:
                for name, changes in varied.changes.items():
                    rows = [
                        Spectrum(varied.energies, y).at(grid) for y in (varied.nominal, *changes)
                    ]
                    labels = d, source, nuisances.varied.index((d, name)), name == OF_RESOLUTION
                    yield np.array(rows), labels


def _varied_signal(detector: Experiment, grid: Floats, wimp: Wimp) -> Variations | None:
    if not (detector.resolution_uncertainty and detector.exposure and wimp.cross_section):
        return None
    down, nominal, up = (
        Curve(grid, detector.exposure * signal_spectrum(at_resolution(detector, alpha), wimp, grid))
        for alpha in (-1, 0, 1)
    )
    return Variations.of(nominal, {OF_RESOLUTION: (down, up)})


def _scaled_grid(detector: Experiment, wimp: Wimp) -> Floats:
    """The usual grid, carried on to where the highest energy scale would end the spectrum."""
    grid = spectrum_grid(detector, wimp)
    top = min(grid[-1] * (1 + scale_reach(detector)), detector.q_max)
    return np.union1d(grid, np.linspace(grid[-1], top, 200))


def _unscaled_signal(detector: Experiment, grid: Floats, wimp: Wimp) -> UnscaledSpectrum:
    def spectrum_in(bare: Experiment, shift: float, energies: Floats | None) -> Spectrum:
        energies = energies if detector.energy_scale_uncertainty else grid
        return expected_spectrum(bare, wimp, grid=energies, efficiency_shift=shift)

    return unscaled_spectrum(detector, spectrum_in)


def _rows(
    detector: Experiment, grid: Floats, spectrum: UnscaledSpectrum, factor: float, *labels: int
) -> list[tuple[Any, ...]]:
    """A multiple of a spectrum as rows of `Components`, which end with these labels."""
    energies, rates, by_shift, elements = spectrum
    accepted = [efficiency_values(detector.measured_efficiency, e, grid) for e in elements]
    parts = zip(factor * rates, factor * by_shift, accepted, strict=True)
    return [(energies, *part, *labels) for part in parts]


def _stacked(arrays: Sequence[Floats], padding: Any = "constant") -> Floats:
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(a, [(0, n) for n in shape - a.shape], padding) for a in arrays])
