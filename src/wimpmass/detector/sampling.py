"""Seeded Poisson samples of events from tabulated spectra."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.draws import SPAN, TIP, Spectra, draw_events, fill_alias_table
from wimpmass.detector.experiment import MAX_EVENTS
from wimpmass.detector.spectra import Spectrum


class EventSource:
    """Draws toys from one spectrum for each detector.

    A toy depends only on the seed and its own index.
    """

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        self.expected = np.array([spectrum.total for spectrum in spectra])
        if not self.expected.max() <= MAX_EVENTS:
            raise InputError(
                f"A detector expects {self.expected.max():.3g} events, above the limit of "
                f"{MAX_EVENTS:,}. Check the exposure and the cross section."
            )
        cells = max(1, *(len(energies) - 1 for energies, _ in spectra))
        # Ten standard deviations leave out less than a double-precision uniform can reach.
        reach = np.ceil(10 * np.sqrt(self.expected) + 20).astype(np.int64)
        least = np.maximum(self.expected.astype(np.int64) - reach, 0)
        counts = least[:, None] + np.arange(2 * reach.max())
        self.highest_energy = max(float(energies[-1]) for energies, _ in spectra)
        self.most_events = int(counts.max())
        self.spectra = Spectra(
            np.array([_triangles(*spectrum, cells) for spectrum in spectra]),
            np.array([_poisson_cdf(*row) for row in zip(self.expected, counts, strict=True)]),
            least,
        )

    def draw(self, seed: int, toy: int = 0) -> list[Floats]:
        """Each detector's energies in one toy."""
        buffer = np.empty(self.most_events)
        return [
            buffer[: draw_events(self.spectra, detector, seed, toy, buffer)].copy()
            for detector in range(len(self.expected))
        ]


def _triangles(energies: Floats, rates: Floats, cells: int) -> Floats:
    widths = np.diff(energies)
    used = 2 * len(widths)
    triangles, areas = np.zeros((2 * cells, 4)), np.zeros(2 * cells)
    triangles[:used, TIP] = np.concatenate([energies[:-1], energies[1:]])
    triangles[:used, SPAN] = np.concatenate([widths, -widths])
    areas[:used] = np.concatenate([widths * rates[1:], widths * rates[:-1]])
    if areas.sum() > 0:
        fill_alias_table(areas / areas.sum(), triangles)
    return triangles


def _poisson_cdf(mean: float, counts: np.ndarray) -> Floats:
    if mean <= 0:
        return np.ones(len(counts))
    log_chances = np.append(0.0, np.cumsum(np.log(mean) - np.log(counts[1:])))
    cumulative = np.cumsum(np.exp(log_chances - log_chances.max()))
    return np.asarray(cumulative / cumulative[-1])
