"""Plain data behind a plot, so that a saved result can be drawn again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass.detector.data import Bins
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


def binned_events(label: str, experiment: Experiment) -> Series:
    """Events per keV in the data's own bins, or in ones that widen as the events thin out."""
    data, low = experiment.data, experiment.q_min
    if not data.total or data.energies[-1] <= low:
        return Series(label, [], [], [])
    if isinstance(data, Bins):
        edges = np.append(data.edges[: -1 : math.ceil(len(data.counts) / 60)], data.edges[-1])
    else:
        edges = (
            low
            + (data.energies[-1] - low) * np.linspace(0, 1, bin_count(round(data.total)) + 1) ** 1.5
        )
    counts, widths = data.counts_in(edges), np.diff(edges)
    return Series(label, edges[:-1] + widths / 2, counts / widths, np.sqrt(counts) / widths)


def spectra_panel(
    experiments: Sequence[Experiment], labels: Sequence[str], models: Sequence[Series] = ()
) -> Panel:
    """Each detector's measured spectrum, with any model curves in events per keV."""
    data = [
        binned_events(label, experiment)
        for label, experiment in zip(labels, experiments, strict=True)
    ]
    return Panel("Spectra", "Recoil energy [keV]", "Events per keV", (*data, *models), log_y=True)
