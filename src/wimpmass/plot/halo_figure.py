"""Plots of a reconstructed speed distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass._util.tables import format_number
from wimpmass.plot.canvas import PathLike, current_axes, finish, new_figure, plain_legend
from wimpmass.reconstruction.result import Reconstruction, SpeedDistribution

_PER_THOUSAND = 1e3


def _curves(reconstruction: Reconstruction) -> list[tuple[str, SpeedDistribution, float]]:
    """The combination, then each detector with the factor that puts it on the same scale."""
    combined = reconstruction.combined
    curves = [("combined", combined, 1.0)]
    for name, alone in reconstruction.detectors.items():
        if alone is combined:
            return [(name, combined, 1.0)]
        if alone.cross_section and combined.cross_section:
            factor = alone.cross_section.value / combined.cross_section.value
        else:
            shared = np.interp(alone.speeds, combined.speeds, combined.eta.value, right=0.0)
            factor = shared.sum() / alone.eta.value.sum()
        curves.append((name, alone, factor))
    return curves


def draw_speed_density(reconstruction: Reconstruction, axes: Any = None) -> Any:
    """f₁ in bins with 1σ errors: boxes for the combination, and points for each detector."""
    axes, curves, handles = current_axes(axes), _curves(reconstruction), []
    for index, (_, found, factor) in enumerate(curves):
        scale, f1 = _PER_THOUSAND * factor, found.f1
        value, lower, upper = scale * f1.value, scale * f1.lower, scale * f1.upper
        if index == 0:
            axes.stairs(upper, found.edges, baseline=lower, fill=True, color="0.85")
            handles.append(axes.hlines(value, found.edges[:-1], found.edges[1:], color="k"))
        else:
            middles = (found.edges[:-1] + found.edges[1:]) / 2
            errors = [value - lower, upper - value]
            style = {"fmt": "o", "ms": 3, "lw": 1, "color": f"C{index - 1}"}
            handles.append(axes.errorbar(middles, value, errors, **style))
    axes.axhline(0, color="0.6", lw=0.8, zorder=0)
    axes.use_sticky_edges = False
    axes.set(xlabel="speed [km/s]", ylabel="$f_1$ [$10^{-3}$ s/km]")
    axes.set_xlim(left=0)
    title = f"Speed distribution at {format_number(reconstruction.mass)} GeV, with 1σ errors"
    axes.set_title(title, fontsize="medium")
    plain_legend(axes, handles, [name for name, _, _ in curves])
    return axes


def draw_eta(reconstruction: Reconstruction, axes: Any = None) -> Any:
    """η with the combination's 1σ band, and a line for each detector."""
    axes, curves, handles = current_axes(axes), _curves(reconstruction), []
    combined = reconstruction.combined
    axes.fill_between(combined.speeds, combined.eta.lower, combined.eta.upper, color="0.85")
    for index, (_, found, factor) in enumerate(curves):
        style = {"color": f"C{index - 1}", "ls": "--", "lw": 1} if index else {"color": "k"}
        handles += axes.plot(found.speeds, factor * found.eta.value, **style)
    peak = combined.eta.value.max()
    bottom = max(combined.eta.value.min(), 1e-6 * peak) / 3
    axes.set(yscale="log", ylim=(bottom, 3 * peak), xlabel="speed [km/s]", ylabel="η [s/km]")
    axes.set_xlim(left=0)
    axes.set_title("Mean inverse speed, with its 1σ band", fontsize="medium")
    plain_legend(axes, handles, [name for name, _, _ in curves], loc="lower left")
    return axes


def plot_reconstruction(reconstruction: Reconstruction, path: PathLike | None = None) -> Any:
    figure, (left, right) = new_figure(2, to_file=path is not None)
    draw_speed_density(reconstruction, left)
    draw_eta(reconstruction, right)
    return finish(figure, path)
