"""How well a fitted model describes the events, and what a user should be told about it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.backgrounds import background_spectrum
from wimpmass.inference.panels import Panel, Series, bin_count
from wimpmass.methods.likelihood.extended import ExtendedCost, Fitted
from wimpmass.methods.likelihood.parameters import main_isotope
from wimpmass.physics.kinematics import minimum_speed

_LEAST_PER_BIN = 5
_MOST_POINTS = 8
_FASTEST_GALACTIC = 1000.0  # km/s; the escape speed and the Sun's add up to about 800
_FEW_SIGNAL_EVENTS = 10


def binned_deviance(
    cost: ExtendedCost, model: Fitted, spectra: Sequence[tuple[Floats, Floats]]
) -> tuple[float, int]:
    """The Poisson deviance in bins of equal expectation, and its degrees of freedom.

    The pulls of constrained parameters are left out, and so are their degrees of freedom.
    """
    deviance, bins = 0.0, 0
    for d, (seen, (grid, rates)) in enumerate(zip(cost.observed, spectra, strict=True)):
        total = model.signals[d] + model.backgrounds[cost.pool.owners == d].sum()
        events = len(seen.energies)
        if events == 0 and total < 0.5:
            continue
        count = int(max(1, min(2 * events**0.4, events // _LEAST_PER_BIN)))
        below = _events_below(grid, rates)
        edges = np.interp(below[-1] * np.arange(1, count) / count, below, grid)
        found = np.bincount(np.searchsorted(edges, seen.energies), minlength=count)
        expected = max(total / count, 1e-9)
        deviance += 2 * np.sum(expected - found + found * np.log(np.maximum(found, 1) / expected))
        bins += count
    free_backgrounds = np.count_nonzero(cost.pool.uncertain & (cost.pool.precisions == 0))
    free_rates = np.count_nonzero(cost.precisions == 0)
    fitted = 1 + model.components + free_backgrounds + free_rates + (cost.fn_fp is None)
    return float(deviance), bins - int(fitted)


def _events_below(grid: Floats, rates: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.diff(grid) * (rates[1:] + rates[:-1]) / 2))


def eta_panel(cost: ExtendedCost, model: Fitted, spectra: Sequence[tuple[Floats, Floats]]) -> Panel:
    """The fitted η, and each detector's own: the fit's, times signal seen over signal expected."""
    strength = 1.0 if cost.shape_only else model.cross_section
    series = []
    for d, (experiment, (grid, rates)) in enumerate(zip(cost.experiments, spectra, strict=True)):
        if model.signals[d] < 1:
            series.append(Series(cost.labels[d], [], [], []))
            continue
        noise = background_spectrum(experiment, grid, model.backgrounds[cost.pool.owners == d])
        signal = _events_below(grid, np.maximum(rates - noise, 0.0))
        count = min(bin_count(int(model.signals[d])), _MOST_POINTS)
        # Bins hold fewer events toward the tail, which would otherwise be one wide bin.
        shares = 1 - np.linspace(1, 0, 2 * count + 1) ** 2
        edges, middles = np.interp(shares[::2], signal / signal[-1], grid), shares[1::2]
        found = np.bincount(np.searchsorted(edges[1:-1], experiment.events), minlength=count)
        excess = found - np.diff(np.interp(edges, grid, _events_below(grid, noise)))
        recoils = np.interp(middles, signal / signal[-1], grid) / model.energy_scales[d]
        speeds = minimum_speed(recoils, model.mass, main_isotope(experiment).mass)
        per_event = strength * model.halo.eta(speeds) / (signal[-1] * np.diff(shares[::2]))
        series.append(Series(cost.labels[d], speeds, per_event * excess, per_event * found**0.5))
    shown = np.concatenate([one.x for one in series])
    if len(shown):
        along = np.linspace(0.9 * shown.min(), 1.1 * shown.max(), 100)
        series.append(Series("fit", along, strength * model.halo.eta(along)))
    y_label = "η [s/km]" if cost.shape_only else "σ η [cm² s/km]"
    return Panel("The halo, by detector", "Speed [km/s]", y_label, tuple(series), log_y=True)


def model_warnings(cost: ExtendedCost, model: Fitted) -> Iterator[str]:
    for label, energies in zip(cost.labels, model.unexplained, strict=True):
        if len(energies):
            yield (
                f"{label}: the model cannot explain {len(energies)} of the events, the first at "
                f"{energies[0]:.4g} keV: it has neither signal nor background there. Check the "
                "efficiency, declare a background, or narrow the window."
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
    pulls = (model.backgrounds - cost.pool.expected) * np.sqrt(cost.pool.precisions)
    for parameter, pull in zip(cost.background_parameters, pulls[cost.pool.uncertain], strict=True):
        yield from pull_warning(parameter.name, pull)
    if cost.fn_fp is None:
        yield (
            "Rates go as the square of Z + N f_n/f_p, so other values of fn_fp may fit as well. "
            "The mass's intervals allow for all of them; the error of fn_fp does not."
        )


def pull_warning(name: str, pull: float) -> Iterator[str]:
    if abs(pull) > 3:
        yield f"The fit moves {name} by {pull:+.1f}σ from its constraint. Check that input."


def _share_too_fast(cost: ExtendedCost, model: Fitted) -> float:
    """Among the WIMPs fast enough for the softest event, the share that no galaxy could hold."""
    slowest = min(
        float(minimum_speed(experiment.events[0], model.mass, nucleus.mass))
        for experiment in cost.experiments
        for nucleus in experiment.target.nuclei
        if len(experiment.events)
    )
    visible = model.halo.moment(0, slowest)
    return model.halo.moment(0, max(slowest, _FASTEST_GALACTIC)) / visible if visible > 0 else 0.0
