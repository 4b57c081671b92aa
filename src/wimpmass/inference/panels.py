"""Plain data behind a plot, so that a saved result can be drawn again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment


@dataclass(frozen=True)
class Series:
    """Points with error bars if `error` is given, else a line. Equal labels share a colour."""

    label: str
    x: Any
    y: Any
    error: Any = None


@dataclass(frozen=True)
class Panel:
    """One pair of axes. With `categories`, x counts them from zero."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_y: bool = False
    categories: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Panel:
        series = tuple(Series(**one) for one in stored["series"])
        return cls(
            stored["title"],
            stored["x_label"],
            stored["y_label"],
            series,
            stored["log_y"],
            tuple(stored["categories"]),
        )


def bin_count(events: int) -> int:
    return int(np.clip(round(1.5 * events ** (1 / 3)), 1, 30))


def binned_events(label: str, events: Floats, q_min: float) -> Series:
    """Events per keV in bins that widen with energy, as the events thin out."""
    if len(events) == 0 or events[-1] <= q_min:
        return Series(label, [], [], [])
    edges = q_min + (events[-1] - q_min) * np.linspace(0, 1, bin_count(len(events)) + 1) ** 1.5
    counts = np.diff(np.append(np.searchsorted(events, edges[:-1]), len(events)))
    widths = np.diff(edges)
    return Series(label, edges[:-1] + widths / 2, counts / widths, np.sqrt(counts) / widths)


def spectra_panel(
    experiments: Sequence[Experiment], labels: Sequence[str], models: Sequence[Series] = ()
) -> Panel:
    """Each detector's measured spectrum, with any model curves in events per keV."""
    data = [
        binned_events(label, experiment.events, experiment.q_min)
        for label, experiment in zip(labels, experiments, strict=True)
    ]
    return Panel("Spectra", "Recoil energy [keV]", "Events per keV", (*data, *models), log_y=True)
