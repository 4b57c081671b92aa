"""How well a fitted model describes the events, and what a user should be told about it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Response
from wimpmass.detector.spectra import Spectrum
from wimpmass.detector.speed_ranges import speed_ranges
from wimpmass.inference.checks import pull_warnings
from wimpmass.inference.panels import CountedSeries, Panel, Series, bin_count, halo_by_detector
from wimpmass.methods.likelihood.basis import StepHalo
from wimpmass.methods.likelihood.extended import ExtendedCost
from wimpmass.methods.likelihood.fitted import Fitted

_LEAST_PER_BIN = 5
_MOST_POINTS = 8
_FASTEST_GALACTIC = 1000.0  # km/s; the escape speed and the Sun's add up to about 800
_FEW_SIGNAL_EVENTS, _FEWEST_FOR_WILKS = 10, 50


def _on_edges(experiment: Experiment, wanted: Floats) -> Floats:
    """The nearest of a binned detector's own edges; the outer ones are the window's."""
    if not isinstance(experiment.data, Bins):
        return wanted
    places = np.searchsorted(experiment.data.energies, wanted[1:-1])
    return np.asarray(experiment.data.edges[np.union1d(places, [0, len(experiment.data.counts)])])


def binned_deviance(
    cost: ExtendedCost, model: Fitted, spectra: Sequence[Spectrum]
) -> tuple[float, int]:
    """The Poisson deviance in bins of equal expectation, and its degrees of freedom.

    The pulls of constrained parameters are left out, and so are their degrees of freedom.
    """
    from scipy.special import xlogy

    deviance, bins = 0.0, 0
    for d, (experiment, spectrum) in enumerate(zip(cost.experiments, spectra, strict=True)):
        total = model.signals[d] + model.backgrounds_of(d).sum()
        events = experiment.data.total
        if events == 0 and total < 0.5:
            continue
        count = int(max(1, min(2 * events**0.4, events // _LEAST_PER_BIN)))
        below = spectrum.below
        edges = np.interp(below[-1] * np.arange(count + 1) / count, below, spectrum.energies)
        edges, shares = _on_edges(experiment, edges), np.full(count, 1 / count)
        if isinstance(experiment.data, Bins):
            shares = spectrum.in_bins(edges) / max(below[-1], 1e-300)
        found, expected = experiment.data.counts_in(edges), np.maximum(total * shares, 1e-9)
        deviance += 2 * np.sum(expected - found + xlogy(found, found / expected))
        bins += len(found)
    fitted = 1 + model.components + np.isinf(cost.all_nuisances.widths).sum()
    return float(deviance), bins - int(fitted)


def eta_panel(cost: ExtendedCost, model: Fitted, spectra: Sequence[Spectrum]) -> Panel:
    """The fitted η, and each detector's own: the fit's, times signal seen over signal expected."""
    strength = 1.0 if cost.shape_only else model.cross_section
    series = []
    for d, (experiment, (grid, rates)) in enumerate(zip(cost.experiments, spectra, strict=True)):
        if model.signals[d] < 1:
            series.append(Series(cost.labels[d], [], [], []))
            continue
        noise = model.background_density(d, grid)
        signal = Spectrum(grid, np.maximum(rates - noise, 0.0)).below
        count = min(bin_count(int(model.signals[d])), _MOST_POINTS)
        # Bins hold fewer events toward the tail, which would otherwise be one wide bin.
        shares = 1 - np.linspace(1, 0, 2 * count + 1) ** 2
        below = signal / signal[-1]
        edges, middles = _on_edges(experiment, np.interp(shares[::2], below, grid)), shares[1::2]
        parts = np.diff(shares[::2])
        if isinstance(experiment.data, Bins):
            parts = np.diff(ends := np.interp(edges, grid, below))
            middles = ends[:-1] + parts / 2
        found = experiment.data.counts_in(edges)
        others = np.diff(np.interp(edges, grid, Spectrum(grid, noise).below))
        recoils = np.interp(middles, below, grid) / model.energy_scales[d]
        scattering = Response(experiment, model.interaction).scattering
        speeds = scattering.speeds(recoils, model.mass)[scattering.fractions.argmax()]
        per_event = strength * model.halo.eta(speeds) / (signal[-1] * np.maximum(parts, 1e-12))
        series.append(CountedSeries.of(cost.labels[d], speeds, found, per_event, others))
    shown = np.concatenate([one.x for one in series])
    if len(shown):
        along = np.linspace(0.9 * shown.min(), 1.1 * shown.max(), 100)
        series.append(Series("fit", along, strength * model.halo.eta(along)))
    y_label = "η [s/km]" if cost.shape_only else "σ η [cm² s/km]"
    return halo_by_detector(model.mass, series, y_label)


def coverage_warnings(cost: ExtendedCost, model: Fitted) -> Iterator[str]:
    """Where the Gaussian levels of the profile are known not to hold."""
    remedy = 'Use method="score", or check them with calibration="toys".'
    if (signal := model.signals.sum()) < _FEWEST_FOR_WILKS:
        yield f"With {signal:.0f} signal events the Gaussian levels are rough. {remedy}"
        return
    too_narrow = f"the Gaussian levels tend to give too narrow an interval. {remedy}"
    if any(e.target.is_compound and e.data.total for e in cost.experiments):
        yield f"With a compound target {too_narrow}"
    loose = sum(
        count
        for d, experiment in enumerate(cost.experiments)
        for count, background in zip(model.backgrounds_of(d), experiment.background, strict=True)
        if background.uncertainty**2 > count  # the events say more of it than its constraint
    )
    if loose > signal:
        yield (
            f"With {loose:.0f} events of free or loosely known backgrounds, beside {signal:.0f} "
            f"of signal, {too_narrow}"
        )


def few_bins_warning(cost: ExtendedCost, steps: int) -> Iterator[str]:
    bins = len(cost.pool.counts)
    if bins <= steps and all(terms.is_binned for terms in cost.terms):
        yield (
            f"The halo has {steps} steps and the data only {bins} filled bins, so a range of "
            "masses may fit perfectly, and the best fit is any one of them. Quote the interval, "
            "or use finer bins."
        )


def model_warnings(cost: ExtendedCost, model: Fitted) -> Iterator[str]:
    for label, events in zip(cost.labels, model.unexplained, strict=True):
        if len(events.energies):
            yield (
                f"{label}: the model cannot explain {events.total:.0f} of the events, the first at "
                f"{events.energies[0]:.4g} keV: it has neither signal nor background there. Check "
                "the efficiency, declare a background, or narrow the window."
            )
    signal = model.signals.sum()
    if model.backgrounds.any() and signal < max(
        _FEW_SIGNAL_EVENTS, 3 * model.backgrounds.sum() ** 0.5
    ):
        yield (
            f"The fit ascribes only {signal:.1f} events to WIMPs, and "
            f"{model.backgrounds.sum():.1f} to backgrounds. Without a clear signal the mass and "
            "its intervals mean little."
        )
    if (share := _share_too_fast(cost, model)) > 0.1:
        yield (
            f"At the best fit, {share:.0%} of the WIMPs that the detectors can see are faster than "
            f"{_FASTEST_GALACTIC:.0f} km/s, far beyond any Galactic halo. Check the energy unit "
            "and the backgrounds."
        )
    if name := cost.interaction.free_name:
        yield (
            f"The likelihood may have several minima in {name}, so other values may fit as well. "
            f"The mass's intervals allow for all of them; the error of {name} does not."
        )
    yield from pull_warnings(cost.all_nuisances, model.values)


def _share_too_fast(cost: ExtendedCost, model: Fitted) -> float:
    """Among the WIMPs fast enough for some event, the share that no galaxy could hold."""
    if isinstance(model.halo, StepHalo) and model.halo.fastest_needed < _FASTEST_GALACTIC:
        return 0.0
    slowest = math.inf
    for terms in cost.terms:
        if len(terms.energies):
            scattering = Response(terms.experiment, model.interaction).scattering
            ends = terms.energies[:1], terms.energies[-1:]
            ranges = speed_ranges(scattering, terms.experiment.smearing, *ends, model.mass)
            slowest = min(slowest, float(ranges.min()))
    visible = model.halo.moment(0, slowest)
    return model.halo.moment(0, max(slowest, _FASTEST_GALACTIC)) / visible if visible > 0 else 0.0
