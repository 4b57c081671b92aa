"""A fitted η, beside what each detector's counts say of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.panels import CountedSeries, Panel, Series, bin_count, halo_by_detector

_MOST_POINTS = 8


class FittedBins(NamedTuple):
    """One detector's events in narrow bins, the fit's, and the mean speed of each bin's signal."""

    label: str
    counts: Floats
    signal: Floats
    backgrounds: Floats
    speeds: Floats


def fitted_halo_panel(
    mass: float,
    detectors: Sequence[FittedBins],
    eta: Callable[[Floats], Floats],
    label: str,
    y_label: str | None = None,
) -> Panel:
    """The fitted η, and each detector's own: the fit's, times signal seen over signal expected.

    Without a `y_label`, η is relative to its greatest value at the points.
    """
    grouped = [_grouped(bins) for bins in detectors]
    shown = np.concatenate([bins.speeds for bins in grouped])
    unit = 1.0 if y_label else eta(shown).max(initial=1e-300)
    series: list[Series] = [
        CountedSeries.of(name, speeds, counts, eta(speeds) / (unit * signal), backgrounds)
        for name, counts, signal, backgrounds, speeds in grouped
    ]
    if len(shown):
        along = np.linspace(0.95 * shown.min(), 1.05 * shown.max(), 100)
        series.append(Series(label, along, eta(along) / unit))
    return halo_by_detector(mass, series, y_label) if y_label else halo_by_detector(mass, series)


def _grouped(bins: FittedBins) -> FittedBins:
    """Groups hold fewer events toward the tail, which would otherwise be one wide group."""
    below = np.append(0.0, np.cumsum(bins.signal))
    if below[-1] < 1:
        return FittedBins(bins.label, *np.empty((4, 0)))
    count = min(bin_count(int(below[-1])), _MOST_POINTS)
    shares = 1 - (1 - np.arange(count) / count) ** 2
    nearest = np.abs(below[:-1] / below[-1] - shares[:, None]).argmin(axis=1)
    columns = [bins.counts, bins.signal, bins.backgrounds, bins.signal * bins.speeds]
    sums = np.add.reduceat(columns, np.unique(nearest), axis=1)
    counts, signal, backgrounds, weighted = sums[:, sums[1] > 1e-6 * below[-1]]
    return FittedBins(bins.label, counts, signal, backgrounds, weighted / signal)
