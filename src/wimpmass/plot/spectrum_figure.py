"""Spectra: counts with Poisson errors, the fit's components in the same bins, and residuals."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.tables import format_number
from wimpmass.inference.panels import BinnedSpectrum, is_wide, poisson_interval, spectrum_labels
from wimpmass.plot import canvas

FEWEST_SHOWN = 0.01  # events of a background
_LARGEST_RESIDUAL = 6.0
_CROWDED = 0.05  # a linear axis fails if half of the events lie within this share of it
_ISOTOPES = {"7Be": "⁷Be", "8B": "⁸B"}


def spectrum_panels(spectra: Sequence[BinnedSpectrum]) -> canvas.Panels:
    """A spectrum and its residuals for each detector, or one panel if no spectrum was fitted."""
    if any(one.signal is None for one in spectra):
        return {"spectra": functools.partial(draw_spectra, spectra)}
    return {
        f"{kind}:{one.label}": functools.partial(draw, one)
        for one in spectra
        for kind, draw in (("spectrum", draw_spectrum), ("residuals", draw_residuals))
    }


def background_label(name: str, detector: str) -> str:
    """A parameter's name in words: "⁸B neutrinos" for neutrinos_8B, "radon, Xe" for radon_Xe."""
    stem = name.removesuffix(f"_{detector}") or name
    owner = f", {detector}" if stem != name else ""
    source = stem.removeprefix("neutrinos_") or stem
    if source != stem or (owner and stem == "8B"):
        stem = f"{_ISOTOPES.get(source, source)} neutrinos"
    return stem + owner


def _bins(spectrum: BinnedSpectrum) -> tuple[Floats, Floats]:
    return np.array(spectrum.edges, float), np.array(spectrum.counts, float)


def _middles(axes: Any, edges: Floats) -> Floats:
    left, right = np.maximum(edges[:-1], axes.get_xlim()[0]), edges[1:]
    return np.sqrt(left * right) if axes.get_xscale() == "log" else (left + right) / 2


def set_energy_axis(axes: Any, spectra: Sequence[BinnedSpectrum]) -> None:
    """Logarithmic for a wide window, and for one from zero whose events crowd at its start."""
    bins = [_bins(one) for one in spectra]
    low, high = min(edges[0] for edges, _ in bins), max(edges[-1] for edges, _ in bins)
    halves = [np.interp(n.sum() / 2, np.append(0, n.cumsum()), e) for e, n in bins if n.any()]
    if low == 0 and halves and min(halves) < _CROWDED * high:
        low = min(edges[0] or edges[1] / 3 for edges, _ in bins)
    if is_wide(low, high):
        canvas.log_axis(axes, "x")
    axes.set_xlim(low, high)
    canvas.label_axes(axes, x=spectrum_labels([one.energy_unit for one in spectra])[0])


def set_rate_axis(axes: Any, spectra: Sequence[BinnedSpectrum], curves: Sequence[Floats]) -> None:
    """From below the lowest point to above the highest, with the peak of each curve if near."""
    bins = [(np.diff(edges), counts) for edges, counts in map(_bins, spectra)]
    lowest = min((np.where(n > 0, n, 1) / widths).min() for widths, n in bins)
    highest = max((poisson_interval(n)[1] / widths).max() for widths, n in bins)
    peaks = [curve.max() for curve in curves if curve.max() > lowest / 100]
    canvas.log_axis(axes, "y")
    axes.set_ylim(min([lowest / 8, *(peak / 3 for peak in peaks)]), 2 * max([highest, *peaks]))
    canvas.label_axes(axes, y=spectrum_labels([one.energy_unit for one in spectra])[1])


def draw_counts(axes: Any, spectrum: BinnedSpectrum) -> Any:
    """Events per unit energy, with bars for the bin and the error. An empty bin is a limit."""
    edges, counts = _bins(spectrum)
    widths, color = np.diff(edges), canvas.colour(axes, "detector", spectrum.label)
    lower, upper = (end / widths for end in poisson_interval(counts))
    rates = np.where(counts > 0, counts / widths, upper)
    middles = _middles(axes, edges)
    axes.hlines(rates, edges[:-1], edges[1:], color=color, lw=canvas.width(0.7), zorder=2.5)
    return draw_points(axes, middles, np.where(counts > 0, rates, 0.0), lower, upper, color)


def draw_points(axes: Any, x: Floats, y: Floats, lower: Floats, upper: Floats, color: Any) -> Any:
    """Points with bars, within limits that are set. One below the axis is an upper limit."""
    bottom, top = axes.get_ylim()
    shown, limits = y >= bottom, (y < bottom) & (upper > bottom)
    style = {"color": color, "elinewidth": canvas.width(0.7), "ms": canvas.marker_size()}
    errors = np.maximum([y - lower, upper - y], 0)[:, shown]
    if limits.any():
        tips = np.maximum(upper[limits] * (bottom / top) ** 0.07, bottom)
        axes.vlines(x[limits], tips, upper[limits], color=color, lw=canvas.width(0.7))
        axes.plot(x[limits], upper[limits], ls="", marker="_", color=color)
        canvas.arrows(axes, x[limits], tips, "down", color)
    return axes.errorbar(x[shown], y[shown], errors, ls="", marker="o", zorder=3, **style)


def draw_spectra(spectra: Sequence[BinnedSpectrum], axes: Any) -> None:
    """Every detector's data on one pair of axes, each with its fit if it has one."""
    fits = [(one, one.expected / np.diff(one.edges)) for one in spectra if one.signal is not None]
    set_energy_axis(axes, spectra)
    set_rate_axis(axes, spectra, [rates for _, rates in fits])
    entries = {one.label: draw_counts(axes, one) for one in spectra}
    for one, rates in fits:
        color = canvas.colour(axes, "detector", one.label)
        axes.stairs(rates, one.edges, baseline=None, color=color, lw=canvas.width(0.8))
    canvas.label_axes(axes, title="Spectra")
    canvas.legend(axes, entries)


def draw_spectrum(spectrum: BinnedSpectrum, axes: Any) -> None:
    """One detector's data, the fit, and each of its components. The legend counts their events."""
    edges, counts = _bins(spectrum)
    whole = {"color": canvas.ink(), "ls": "-", "lw": canvas.width(0.8)}
    parts = [("fit", spectrum.expected, whole)]
    if spectrum.backgrounds:
        parts += [("signal", spectrum.signal, {"color": canvas.colour(axes, "signal"), "ls": "--"})]
    backgrounds = [
        (background_label(name, spectrum.label), events, canvas.background_style(axes, name))
        for name, events in spectrum.backgrounds.items()
        if sum(events) >= FEWEST_SHOWN
    ]
    first_background, common = len(parts), {}
    parts += backgrounds
    rates = [np.array(events, float) / np.diff(edges) for _, events, _ in parts]
    set_energy_axis(axes, [spectrum])
    set_rate_axis(axes, [spectrum], rates)
    entries = {f"data ({counts.sum():.0f})": draw_counts(axes, spectrum)}
    for index, ((name, events, style), rate) in enumerate(zip(parts, rates, strict=True)):
        label = f"{name} ({format_number(sum(events), 2) if sum(events) >= FEWEST_SHOWN else 0})"
        while label in entries:  # a background may be called "signal"
            label += " "
        line = {"baseline": None, "zorder": 2, "lw": canvas.width(1)} | style
        entries[label] = axes.stairs(rate, edges, **line)
        if index >= first_background:
            common[label] = name
    canvas.label_axes(axes, title=spectrum.label)
    canvas.legend(axes, entries, common=common)


def residuals(counts: Floats, expected: Floats) -> Floats:
    """The signed root of each bin's Poisson deviance: (n − μ)/√μ where the counts are large."""
    from scipy.special import kl_div

    return np.asarray(np.sign(counts - expected) * np.sqrt(2 * kl_div(counts, expected).clip(0)))


def draw_residuals(spectrum: BinnedSpectrum, axes: Any) -> None:
    """How many σ each bin lies from the fit. One beyond the axis ends in an arrow."""
    edges, counts = _bins(spectrum)
    found, color = (
        residuals(counts, spectrum.expected),
        canvas.colour(axes, "detector", spectrum.label),
    )
    tick = 2.0 if np.abs(found).max() < 3.5 else 4.0
    reach = min(max(np.abs(found).max(), 2.5), _LARGEST_RESIDUAL)
    set_energy_axis(axes, [spectrum])
    axes.set(ylim=(-1.2 * reach, 1.2 * reach), yticks=[-tick, 0, tick])
    axes.axhline(0, **canvas.guide_style(axes))
    shown, fill = found.clip(-reach, reach), canvas.faded(axes, color)
    axes.stairs(shown, edges, fill=True, facecolor=fill, edgecolor=color, lw=canvas.width(0.7))
    middles = _middles(axes, edges)
    for beyond, direction in ((found > reach, "up"), (found < -reach, "down")):
        canvas.arrows(axes, middles[beyond], shown[beyond], direction, color)
    canvas.label_axes(axes, title=spectrum.label, y="Residual [σ]")
