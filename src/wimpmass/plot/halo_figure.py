"""Plots of a reconstructed speed distribution."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from wimpmass._util.tables import format_number
from wimpmass.plot import canvas
from wimpmass.reconstruction.result import Reconstruction, SpeedDistribution

_PER_THOUSAND = 1e3


def reconstruction_panels(reconstruction: Reconstruction) -> canvas.Panels:
    return {
        "speeds": functools.partial(draw_speed_density, reconstruction),
        "eta": functools.partial(draw_eta, reconstruction),
    }


def _curves(
    reconstruction: Reconstruction,
) -> tuple[str, list[tuple[str, SpeedDistribution, float]]]:
    """The combination's name, and each detector with the factor that puts it on the same scale."""
    combined, curves = reconstruction.combined, []
    for name, alone in reconstruction.detectors.items():
        if alone is combined:
            return name, []
        if alone.cross_section and combined.cross_section:
            factor = alone.cross_section.value / combined.cross_section.value
        else:
            shared = np.interp(alone.speeds, combined.speeds, combined.eta.value, right=0.0)
            factor = shared.sum() / alone.eta.value.sum()
        curves.append((name, alone, factor))
    return "combined", curves


def draw_speed_density(reconstruction: Reconstruction, axes: Any) -> None:
    """f₁ in bins with 1σ errors: boxes for the combination, and points for each detector."""
    whole, curves = _curves(reconstruction)
    edges, f1 = reconstruction.combined.edges, reconstruction.combined.f1
    value, lower, upper = _PER_THOUSAND * np.array([f1.value, f1.lower, f1.upper])
    bars = [
        _PER_THOUSAND * factor * np.array([found.f1.value, found.f1.lower, found.f1.upper])
        for _, found, factor in curves
    ]
    shown = np.concatenate([[0.0], value, lower, upper])
    shown = shown[np.isfinite(shown)]
    reach = shown.min() - np.ptp(shown), shown.max() + np.ptp(shown)  # of one detector's errors
    shown = np.concatenate([shown, *(bar.clip(*reach).ravel() for bar in bars)])
    bottom, top = shown.min() - 0.05 * np.ptp(shown), shown.max() + 0.05 * np.ptp(shown)
    fastest = max([edges[-1], *(found.edges[-1] for _, found, _ in curves)])
    axes.set(xlim=(0, 1.03 * fastest), ylim=(bottom, top))
    axes.axhline(0, **canvas.guide_style(axes))
    band = {
        "baseline": lower.clip(bottom),
        "fill": True,
        "color": canvas.faded(axes, strength=0.17),
    }
    boxes = axes.stairs(upper.clip(None, top), edges, lw=0, zorder=0.8, **band)
    entries = {whole: (boxes, axes.hlines(value, edges[:-1], edges[1:], color=canvas.ink()))}
    for (name, found, _), (heights, low, high) in zip(curves, bars, strict=True):
        color = canvas.colour(axes, "detector", name)
        middles = (found.edges[:-1] + found.edges[1:]) / 2
        canvas.intervals(axes, middles, low, high, color, weight=0.7)
        style = {"ls": "", "marker": "o", "ms": canvas.marker_size(), "color": color}
        (entries[name],) = axes.plot(middles, heights, **style)
    title = f"Speed distribution at {format_number(reconstruction.mass)} GeV"
    canvas.label_axes(axes, title=title, x="Speed [km/s]", y="f₁ [10⁻³ s/km]")
    canvas.legend(axes, entries)


def draw_eta(reconstruction: Reconstruction, axes: Any) -> None:
    """η with the combination's 1σ band, and a line for each detector."""
    whole, curves = _curves(reconstruction)
    speeds, eta = reconstruction.combined.speeds, reconstruction.combined.eta
    peak = eta.value.max()
    canvas.log_axis(axes, "y")
    axes.set_ylim(bottom := max(eta.value.min(), 1e-6 * peak) / 3, 3 * peak)
    ends = np.clip([eta.lower, eta.upper], bottom / 10, 1e6 * peak)
    band = axes.fill_between(speeds, *ends, color=canvas.faded(axes, strength=0.17), lw=0)
    entries = {whole: (band, *axes.plot(speeds, eta.value, color=canvas.ink(), ls="-"))}
    for name, found, factor in curves:
        style = {"color": canvas.colour(axes, "detector", name), "ls": "--"}
        (entries[name],) = axes.plot(found.speeds, factor * found.eta.value, **style)
    axes.set_xlim(left=0)
    canvas.label_axes(axes, title="Mean inverse speed", x="Minimum speed [km/s]", y="η [s/km]")
    canvas.legend(axes, entries)


def plot_reconstruction(reconstruction: Reconstruction, path: canvas.PathLike | None = None) -> Any:
    return canvas.figure_of(reconstruction_panels(reconstruction), path)
