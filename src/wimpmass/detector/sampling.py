"""Seeded Poisson samples of events from tabulated spectra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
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
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import ENERGY_SCALE, Conditions, Nuisances, ToyNumbers
from wimpmass.detector.spectra import Spectrum, background_shapes, expected_spectrum, spectrum_grid
from wimpmass.physics.scattering import Wimp

_SCALE_REACH = 7.0  # in σ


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


_NO_INDICES, _NO_ROWS, _NO_PLANES = np.empty(0, np.int64), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_COMPONENTS = Components(
    _NO_ROWS, _NO_INDICES, _NO_ROWS, _NO_PLANES, _NO_PLANES, _NO_PLANES, _NO_ROWS, _NO_INDICES
)
_NO_CONDITIONS = Conditions(_NO_ROWS, _NO_ROWS, _NO_ROWS, _NO_ROWS)


class VaryingSource(EventSource):
    """The same where each toy draws its true conditions from the declared uncertainties."""

    def __init__(self, detectors: Sequence[Experiment], wimp: Wimp) -> None:
        nuisances = Nuisances(detectors)
        reaches = 1 + _SCALE_REACH * nuisances.slopes(ENERGY_SCALE) @ np.nan_to_num(
            nuisances.widths, posinf=0
        )
        grids = [_scaled_grid(d, wimp, reach) for d, reach in zip(detectors, reaches, strict=True)]
        parts = [_signal_parts(*each, wimp) for each in zip(detectors, grids, reaches, strict=True)]
        unscaled, signal, by_shift, accepted = zip(*parts, strict=True)
        nominal = []
        for detector, grid, (energies, rates, _, kept) in zip(detectors, grids, parts, strict=True):
            seen = sum(k * np.interp(grid, energies, r) for k, r in zip(kept, rates, strict=True))
            nominal.append(
                Spectrum(
                    grid, seen + expected_spectrum(detector, wimp, grid=grid, exposure=0).rates
                )
            )
        super().__init__(nominal)
        shapes = [s for d, g in zip(detectors, grids, strict=True) for s in background_shapes(d, g)]
        self._components = Components(
            _stacked(grids, "edge"),
            np.array([len(grid) for grid in grids]),
            _stacked(unscaled, "edge"),
            _stacked(signal),
            _stacked(by_shift),
            _stacked(accepted),
            _stacked(shapes) if shapes else _NO_ROWS,
            nuisances.owners,
        )
        self._draws = nuisances.toy_draws()

    def for_toys(self, seed: int, toys: ToyNumbers) -> Draws:
        conditions, parts = self._draws.conditions(seed, toys), self._components
        signal, by_shift = (
            np.trapezoid(np.abs(rates).sum(axis=1), parts.unscaled)
            for rates in (parts.signal, parts.by_shift)
        )
        signals = conditions.rates * (signal + np.abs(conditions.efficiency_shifts) * by_shift)
        spectra, most = self._room_for(
            1.01 * (signals.max() + conditions.backgrounds.sum(axis=1).max())
        )
        return Draws(spectra, parts, conditions, seed, np.array(toys, np.int64), most)


def _scaled_grid(detector: Experiment, wimp: Wimp, reach: float) -> Floats:
    """The usual grid, carried on to where the highest energy scale would end the spectrum."""
    grid = spectrum_grid(detector, wimp)
    top = min(grid[-1] * reach, detector.q_max)
    return np.union1d(grid, np.linspace(grid[-1], top, 200))


def _signal_parts(
    detector: Experiment, grid: Floats, reach: float, wimp: Wimp
) -> tuple[Floats, Floats, Floats, Floats]:
    """`unscaled`, `signal`, `by_shift` and `accepted` of `Components`, for one detector."""
    window = {"q_min": detector.q_min / reach, "q_max": detector.q_max / max(2 - reach, 0.05)}
    bare = detector.replace(background=None, measured_efficiency=None, **window)
    unscaled = grid if reach == 1 else spectrum_grid(bare, wimp)
    elements = detector.target.elements
    if isinstance(detector.measured_efficiency, dict):
        alone = [{e: 1.0 if e == one else np.zeros_like for e in elements} for one in elements]
        parts = [bare.replace(measured_efficiency=efficiency) for efficiency in alone]
    else:
        parts, elements = [bare], elements[:1]

    def rates(shift: float) -> Floats:
        spectra = (expected_spectrum(p, wimp, grid=unscaled, efficiency_shift=shift) for p in parts)
        return np.array([spectrum.rates for spectrum in spectra])

    signal = rates(0.0)
    by_shift = (rates(0.5) - signal) / 0.5 if detector.efficiency_band else 0 * signal
    accepted = [efficiency_values(detector.measured_efficiency, e, grid) for e in elements]
    return unscaled, signal, by_shift, np.array(accepted)


def _stacked(arrays: Sequence[Floats], padding: Any = "constant") -> Floats:
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(a, [(0, n) for n in shape - a.shape], padding) for a in arrays])
