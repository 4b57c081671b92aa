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
from wimpmass.inference.halo_panel import FittedBins, fitted_halo_panel
from wimpmass.inference.panels import Panel
from wimpmass.methods.likelihood.basis import StepHalo
from wimpmass.methods.likelihood.extended import ExtendedCost
from wimpmass.methods.likelihood.fitted import Fitted
from wimpmass.model.goodness import grouped_deviance

_LEAST_PER_BIN = 5
_PANEL_BINS = 48
_FASTEST_GALACTIC = 1000.0  # km/s; the escape speed and the Sun's add up to about 800
_FEW_SIGNAL_EVENTS, _FEWEST_FOR_WILKS = 10, 50


def _bin_edges(experiment: Experiment, spectrum: Spectrum, shares: Floats) -> Floats:
    """A detector's own, or else the energies below which the spectrum has these shares."""
    if isinstance(experiment.data, Bins):
        return experiment.data.edges
    below = spectrum.below
    return np.asarray(np.interp(below[-1] * shares, below, spectrum.energies))


def binned_deviance(
    cost: ExtendedCost, model: Fitted, spectra: Sequence[Spectrum]
) -> tuple[float, int]:
    """The Poisson deviance in bins of equal expectation, and its degrees of freedom.

    The pulls of constrained parameters are left out, and so are their degrees of freedom.
    """
    deviance, bins = 0.0, 0
    for d, (experiment, spectrum) in enumerate(zip(cost.experiments, spectra, strict=True)):
        total = model.signals[d] + model.backgrounds_of(d).sum()
        events = experiment.data.total
        if events == 0 and total < 0.5:
            continue
        count = int(max(1, min(2 * events**0.4, events // _LEAST_PER_BIN)))
        edges = _bin_edges(experiment, spectrum, np.arange(count + 1) / count)
        shares = np.full(count, 1 / count)
        if isinstance(experiment.data, Bins):
            shares = spectrum.in_bins(edges) / max(spectrum.total, 1e-300)
        least = 0.99 * total / count
        own, groups = grouped_deviance(experiment.data.counts_in(edges), total * shares, least)
        deviance, bins = deviance + own, bins + groups
    fitted = 1 + model.components + np.isinf(cost.all_nuisances.widths).sum()
    return float(deviance), bins - int(fitted)


def eta_panel(cost: ExtendedCost, model: Fitted, spectra: Sequence[Spectrum]) -> Panel:
    """The fitted η, and each detector's own."""
    detectors = []
    for d, (experiment, (grid, rates)) in enumerate(zip(cost.experiments, spectra, strict=True)):
        noise = Spectrum(grid, model.background_density(d, grid))
        signal = Spectrum(grid, np.maximum(rates - noise.rates, 0.0))
        edges = _bin_edges(experiment, signal, 1 - np.linspace(1, 0, _PANEL_BINS + 1) ** 2)
        ends = signal.up_to(edges)
        recoils = np.interp((ends[1:] + ends[:-1]) / 2, signal.below, grid) / model.energy_scales[d]
        scattering = Response(experiment, model.interaction).scattering
        speeds = scattering.speeds(recoils, model.mass)[scattering.fractions.argmax()]
        counts, others = experiment.data.counts_in(edges), np.diff(noise.up_to(edges))
        detectors.append(FittedBins(cost.labels[d], counts, np.diff(ends), others, speeds))
    strength = 1.0 if cost.shape_only else model.cross_section
    y_label = "η [s/km]" if cost.shape_only else "σ η [cm² s/km]"
    return fitted_halo_panel(
        model.mass, detectors, lambda speeds: strength * model.halo.eta(speeds), "fit", y_label
    )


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
            f"{model.backgrounds.sum():.1f} to backgrounds. With so little signal its intervals, "
            "which rest on Wilks' theorem, are rough."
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
