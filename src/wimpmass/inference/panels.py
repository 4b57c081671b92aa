"""Plain data behind a plot, so that a saved result can be drawn again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.tables import format_number
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment

_ONE_SIGMA_TAIL = math.erfc(math.sqrt(0.5)) / 2
_LOGARITHMIC_FROM = 10  # the ratio of a window's ends
_MOST_OWN_BINS = 40


@dataclass(frozen=True)
class Series:
    """A detector's points with error bars if `error` is given, else a line."""

    label: str
    x: Any
    y: Any
    error: Any = None


@dataclass(frozen=True)
class CountedSeries(Series):
    """Points that come from counts, with the ends of their Poisson 1σ intervals."""

    lower: Any = None
    upper: Any = None

    @classmethod
    def of(cls, label: str, x: Any, counts: Any, unit: Any, less: Any = 0.0) -> CountedSeries:
        """The points `unit` × (`counts` − `less`)."""
        y, lower, upper = (unit * (n - less) for n in (counts, *poisson_interval(counts)))
        return cls(label, x, y, unit * np.sqrt(counts), lower, upper)


@dataclass(frozen=True)
class BinnedSpectrum:
    """One detector's events in bins of measured energy, and what a fit expects in the same bins.

    `signal` is None for a method that fits no spectrum. `backgrounds` are by name.
    """

    label: str
    energy_unit: str
    edges: Any
    counts: Any
    signal: Any = None
    backgrounds: dict[str, Any] = field(default_factory=dict)

    @property
    def expected(self) -> Floats:
        return np.asarray(np.sum([self.signal, *self.backgrounds.values()], axis=0, dtype=float))


@dataclass(frozen=True)
class Panel:
    """One pair of axes. With `categories`, x counts them from zero."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_y: bool = False
    categories: tuple[str, ...] = ()

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> Panel:
        """The panel with just the fields that were stored, so that it is written back as it was."""
        series = tuple((CountedSeries if "lower" in s else Series)(**s) for s in stored["series"])
        labels = stored["title"], stored["x_label"], stored["y_label"]
        common = *labels, series, stored["log_y"], tuple(stored["categories"])
        if "spectra" not in stored:
            return Panel(*common)
        return SpectraPanel(*common, tuple(BinnedSpectrum(**one) for one in stored["spectra"]))


@dataclass(frozen=True)
class SpectraPanel(Panel):
    """Every detector's spectrum. Its `series` repeat the data and the totals, per unit energy."""

    spectra: tuple[BinnedSpectrum, ...] = ()

    @classmethod
    def of(cls, spectra: Sequence[BinnedSpectrum]) -> SpectraPanel:
        data, models = [], []
        for one in spectra:
            widths = np.diff(one.edges)
            middles, errors = one.edges[:-1] + widths / 2, np.sqrt(one.counts) / widths
            data.append(Series(one.label, middles, one.counts / widths, errors))
            if one.signal is not None:
                models.append(Series(one.label, middles, one.expected / widths))
        labels = spectrum_labels([one.energy_unit for one in spectra])
        return cls("Spectra", *labels, (*data, *models), log_y=True, spectra=tuple(spectra))


def poisson_interval(counts: Any) -> tuple[Floats, Floats]:
    """Garwood's central 68.3% interval for the mean of each count. Zero gives 0 to 1.84."""
    from scipy.special import gammaincinv

    lower = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-3), _ONE_SIGMA_TAIL), 0.0)
    return np.minimum(lower, counts), gammaincinv(counts + 1, 1 - _ONE_SIGMA_TAIL)


def spectrum_labels(units: Sequence[str]) -> tuple[str, str]:
    """The labels of both axes, for detectors that measure in these units."""
    unit = " or ".join(dict.fromkeys(units))
    return f"{'Recoil' if unit == 'keV' else 'Measured'} energy [{unit}]", f"Events per {unit}"


def bin_count(events: int) -> int:
    return min(max(round(1.5 * int(events) ** (1 / 3)), 1), 30)


def is_wide(low: float, high: float) -> bool:
    """Whether these energies call for a logarithmic axis."""
    return 0 < _LOGARITHMIC_FROM * low <= high


def shown_edges(experiment: Experiment, available: Floats | None = None) -> Floats:
    """Bins over the window that widen as the events thin out, or the data's own if they are few.

    With `available`, every edge is one of those.
    """
    data, low, top = experiment.data, experiment.q_min, experiment.q_max
    seen = data.energies
    if isinstance(data, Bins):
        available = data.edges if available is None else available
        if len(data.counts) <= _MOST_OWN_BINS:
            return available
        seen = data.edges[1:][data.counts > 0]
    span = 1.05 * (seen[-1] - low) if len(seen) else 0.0
    reach = min(low + span, top) if span > 1e-6 * low else top if top < math.inf else low + 100
    steps = _fractions(max(round(1.4 * bin_count(round(data.total))), 4))
    if is_wide(low, top if top < math.inf else reach):
        edges = low * (reach / low) ** steps
    else:
        edges = low + (reach - low) * steps**1.5
    if top - reach < (reach - edges[-2]) / 2:
        edges[-1] = top
    elif top < math.inf:  # the empty end of the window has bins too, of about an octave
        octaves = int(min(max(math.log2(top / reach), 1), 4))
        beyond = reach * (top / reach) ** _fractions(octaves)[:-1]
        edges = np.concatenate([edges[:-1], beyond, [top]])
    if available is None:
        return edges
    places = np.rint(np.interp(edges, available, np.arange(len(available)))).astype(int)
    places[-1] = np.searchsorted(available[:-1], edges[-1])  # so that no event lies beyond
    return np.asarray(available[np.unique(places)])


def _fractions(parts: int) -> Floats:
    """From 0 to 1. Every fit needs these, and `linspace` and `geomspace` are slow to start."""
    return np.arange(parts + 1) / parts


def background_names(label: str, experiment: Experiment) -> list[str]:
    """Each background's name. One that has none is called after its detector."""
    numbered = len(experiment.background) > 1
    return [
        background.name or f"{label} background" + f" {number}" * numbered
        for number, background in enumerate(experiment.background, 1)
    ]


def binned_spectrum(
    label: str,
    experiment: Experiment,
    edges: Floats,
    signal: Floats | None = None,
    backgrounds: Iterable[Floats] = (),
) -> BinnedSpectrum:
    """The data in these bins, with the events that a fit gives the signal and each background."""
    named: dict[str, Any] = {}
    for name, events in zip(background_names(label, experiment), backgrounds, strict=False):
        named[name] = named.get(name, 0.0) + np.maximum(events, 0.0)
    observed = experiment.data.counts_in(edges)
    return BinnedSpectrum(label, experiment.energy_unit, edges, observed, signal, named)


def halo_by_detector(
    mass: float, series: Sequence[Series], y_label: str = "η(v), relative"
) -> Panel:
    title = f"Each detector's halo at {format_number(mass)} GeV"
    return Panel(title, "Minimum speed [km/s]", y_label, tuple(series), log_y=True)


def spectra_panel(experiments: Sequence[Experiment], labels: Sequence[str]) -> Panel:
    """Each detector's measured spectrum, for a method that fits none."""
    pairs = zip(labels, experiments, strict=True)
    return SpectraPanel.of([binned_spectrum(label, e, shown_edges(e)) for label, e in pairs])
