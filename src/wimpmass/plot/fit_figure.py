"""Plots of fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.tables import format_interval, format_number
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.result import Result
from wimpmass.plot.canvas import (
    PathLike,
    current_axes,
    finish,
    log_mass_axis,
    new_figure,
    plain_legend,
)
from wimpmass.plot.panel_drawing import draw_panel

_LABELS = {
    "fn_fp": "$f_n/f_p$",
    "splitting": "Mass splitting [keV]",
    "mediator_mass": "Mediator's mass [GeV]",
}


def draw_profiles(results: Sequence[Result], axes: Any = None) -> Any:
    """Each fit's χ² against mass, with bars over the masses accepted at 1σ and 2σ."""
    axes = current_axes(axes)
    span = min(r.mass_span[0] for r in results), max(r.mass_span[1] for r in results)
    handles, labels = [], []
    for index, result in enumerate(results):
        masses, deviates = result.profile
        handles += axes.plot(masses, deviates**2, color=f"C{index}")
        interval = format_interval(result.interval(1))
        labels.append(f"{result.title}: {format_number(result.mass)} ({interval})")
        for sigma in REPORTED_SIGMAS:
            height = sigma**2 + 0.14 * (index - (len(results) - 1) / 2)
            for segment in result.accepted(sigma):
                ends = np.clip(segment, *span)
                axes.plot(ends, [height] * 2, color=f"C{index}", lw=3, solid_capstyle="butt")
    for sigma in REPORTED_SIGMAS:
        axes.axhline(sigma**2, color="0.8", lw=0.8, zorder=0)
    axes.set(xlim=span, ylim=(0, 9), ylabel="χ² (one degree of freedom)")
    axes.set_title("Profile, with the 1σ and 2σ intervals", fontsize="medium")
    log_mass_axis(axes)
    plain_legend(axes, handles, labels, loc="upper center", framealpha=0.95)
    return axes


def draw_joint_region(result: Result, axes: Any = None) -> Any:
    """The joint 1σ and 2σ regions of the mass and the parameter that a fit left free."""
    axes, region = current_axes(axes), _region(result)
    name = (region.keys() - {"mass", "deviate"}).pop()
    values, label = np.array(region[name]), _LABELS.get(name, name)
    is_ratio = name in ("fn_fp", "proton", "neutron")
    # The angle shows all ratios at once, and opens up the narrow solutions near −1.
    heights = np.arctan(values) if is_ratio else values
    levels = [-1.0, *REPORTED_SIGMAS]
    axes.contourf(region["mass"], heights, region["deviate"], levels, colors=["C0", "#b5d0e6"])
    if is_ratio:
        ticks = np.array([-10, -3, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 3, 10])
        axes.set_yticks(np.arctan(ticks), [f"{tick:g}" for tick in ticks])
        axes.set_ylim(-np.pi / 2, np.pi / 2)
    elif values[0] > 0 and values[-1] > 30 * values[0]:
        axes.set_yscale("log")
    axes.set_ylabel(label, parse_math=name in _LABELS)
    axes.set_title("Joint 1σ and 2σ regions", fontsize="medium")
    log_mass_axis(axes)
    return axes


def _region(result: Result) -> Any:
    return result.details.get("joint_region") or result.details.get("coupling_region")


def plot_results(results: Sequence[Result], path: PathLike | None = None) -> Any:
    """One figure: the last fit's spectra and agreement, and all the fits' profiles."""
    last = results[-1]
    has_region = _region(last) is not None
    figure, axes = new_figure(len(last.panels) + 1 + has_region, to_file=path is not None)
    for panel, panel_axes in zip(last.panels, axes, strict=False):
        draw_panel(panel, panel_axes)
    draw_profiles(results, axes[len(last.panels)])
    if has_region:
        draw_joint_region(last, axes[-1])
    return finish(figure, path)
