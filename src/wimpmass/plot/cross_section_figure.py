"""Plots of the cross section against the mass."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.inference.mass_test import REPORTED_SIGMAS, p_value_of
from wimpmass.inference.result import Result
from wimpmass.plot import canvas
from wimpmass.plot.legends import GUIDE

if TYPE_CHECKING:
    from wimpmass.reconstruction.cross_section import CrossSectionBound

CROSS_SECTION_LABEL = "WIMP–proton cross section [cm²]"
_HEAVIEST = 3e3  # GeV; beyond it the cross section only grows in proportion
_MOST_RANGE = 1e6  # of the cross sections shown


def draw_cross_section_region(result: Result, axes: Any = None) -> Any:
    """The joint 1σ and 2σ regions of the mass and the cross section, for an assumed halo."""
    if (section := result.cross_section) is None:
        raise InputError('Only a fit by "fixed-halo", with exposures, has a cross section.')
    axes = canvas.current_axes(axes)
    canvas.log_axis(axes, "y")
    if bands := [band for band in section.region(2) if np.isfinite(band.upper).any()]:
        edges = np.concatenate(bands, axis=1)
        masses, lower, upper = edges[:, np.isfinite(edges[2])]
        top = min(masses.max(), max(_HEAVIEST, 3 * result.mass))
        margin = min((top / masses.min()) ** 0.15, 1.5)
        axes.set_xlim(masses.min() / margin, top * margin)
        shown = masses <= top * margin
        _set_heights(axes, np.where(lower > 0, lower, upper / 100)[shown], upper[shown])
    canvas.log_mass_axis(axes)
    entries = draw_regions(result, axes)
    canvas.label_axes(axes, title="Mass and cross section, assumed halo", y=CROSS_SECTION_LABEL)
    canvas.legend(axes, entries)
    return axes


def _set_heights(axes: Any, lower: Floats, upper: Floats) -> None:
    low = max(lower.min(), upper.min() / 100)
    high = min(upper.max(), low * _MOST_RANGE)
    margin = (high / low) ** 0.15
    axes.set_ylim(low / margin, high * margin)


def draw_regions(result: Result, axes: Any) -> dict[str, Any]:
    """Within the limits that are set. Arrows mark where a region runs on beyond them."""
    assert result.cross_section is not None
    colour, entries = canvas.colour(axes, "fit", result.title), {}
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    for sigma in REPORTED_SIGMAS:
        style = {"color": canvas.faded(axes, colour, 0.6 / sigma), "lw": 0, "zorder": 1 / sigma}
        for masses, lower, upper in result.cross_section.region(sigma):
            label = f"{1 - p_value_of(sigma):.0%} region"
            if masses[0] < left and np.isinf(upper[0]):
                canvas.arrows(axes, [left], [np.sqrt(bottom * top)], "left", colour)
            upper = np.where(np.isinf(upper), _MOST_RANGE * top, upper)
            entries[label] = axes.fill_between(masses, np.maximum(lower, bottom), upper, **style)
            if len(
                open_below := masses[
                    (lower == 0) & (masses > left) & (masses < right) & (upper > bottom)
                ]
            ):
                middle = np.sqrt(open_below[0] * open_below[-1])
                canvas.arrows(axes, [middle], [bottom], "down", colour)
            if masses[0] < right < masses[-1]:
                ends = [np.interp(right, masses, edge) for edge in (lower, upper)]
                middle = np.sqrt(np.clip(ends, bottom, top).prod())
                canvas.arrows(axes, [right], [middle], "right", colour)
    if result.cross_section.value > 0:
        point = {"ls": "", "marker": "o", "ms": canvas.marker_size(), "color": canvas.ink()}
        entries["best fit"] = axes.plot(result.mass, result.cross_section.value, **point)[0]
    return entries


def draw_lower_bound(bound: CrossSectionBound, axes: Any = None) -> Any:
    """The least cross section at each mass for any halo, over the mass's intervals."""
    axes, masses, misfits = canvas.current_axes(axes), bound.masses, bound.no_halo_fits
    bounds = np.where(misfits, np.nan, bound.lower_bounds)
    canvas.log_axis(axes, "y")
    axes.set_xlim(masses[0] / 1.1, masses[-1] * 1.1)
    canvas.log_mass_axis(axes)
    (left, right), shown, entries = axes.get_xlim(), np.where(bounds > 0, bounds, np.nan), {}
    if (bounds > 0).any():
        low = np.nanmin(shown)
        axes.set_ylim(low / 2, 2 * min(np.nanmax(shown), low * _MOST_RANGE))
    else:
        axes.set_ylim(1, 10)
        axes.tick_params(axis="y", which="both", left=False, labelleft=False)
    bottom, top = axes.get_ylim()
    if (result := bound.mass_fit) is not None:
        colour = canvas.colour(axes, "fit", result.title)
        for sigma in REPORTED_SIGMAS:
            style = {"color": canvas.faded(axes, colour, 0.4 / sigma), "zorder": 0.4 / sigma}
            for low, high in result.accepted(sigma):
                ends = np.clip([low, high], left, right)
                entries[f"mass, {sigma}σ"] = axes.axvspan(*ends, lw=0, gid=GUIDE, **style)
                for end, side in zip(ends, ("left", "right"), strict=True):
                    if end not in (low, high):
                        canvas.arrows(axes, [end], [np.sqrt(bottom * top)], side, colour)
    ink, hatched = canvas.ink(), {"facecolor": "none", "lw": 0, "edgecolor": canvas.faded(axes)}
    if (bounds > 0).any():
        line = axes.plot(masses, shown, color=ink, marker="o", ms=canvas.marker_size(0.4))[0]
        entries["lower bound"] = line
        entries["excluded"] = axes.fill_between(masses, bottom, shown, hatch="//", **hatched)
    for label, chosen, marker in (
        ("no bound", bounds == 0, "v"),
        ("too fast", np.isnan(bound.lower_bounds), "x"),
        ("no halo fits", misfits, "+"),
    ):
        if chosen.any():
            style = {"ls": "", "marker": marker, "color": ink, "clip_on": False, "in_layout": False}
            entries[label] = axes.plot(masses[chosen], [bottom] * chosen.sum(), **style)[0]
    canvas.label_axes(
        axes, title=f"Lower bound for any halo\n{bound.conditions}", y=CROSS_SECTION_LABEL
    )
    canvas.legend(axes, entries, headroom=bool((bounds > 0).any()))
    return axes


def bound_panels(bound: CrossSectionBound) -> canvas.Panels:
    return {"lower-bound": functools.partial(draw_lower_bound, bound)}


def plot_bound(bound: CrossSectionBound, path: canvas.PathLike | None = None) -> Any:
    return canvas.figure_of(bound_panels(bound), path)
