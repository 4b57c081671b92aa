"""The two figures of null results: a limit against the mass, and η̃ against v_min."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.inference.result import Result
from wimpmass.limits.results import HaloBounds, Sensitivity, UpperLimit, level_of
from wimpmass.plot import canvas
from wimpmass.plot.cross_section_figure import CROSS_SECTION_LABEL, draw_regions

_BAND_COLOURS = {2: "#ffdf3d", 1: "#3fbf5a"}  # yellow and green, as the field has them
_DISCOVERY_COLOUR = "#832db6"  # it must show on both
_MOST_RANGE = 1e6  # of the values shown


def _finite(values: Floats) -> Floats:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _set_heights(axes: Any, curves: list[Floats], must_show: list[Floats]) -> tuple[float, float]:
    """A logarithmic axis from the lowest curve, which ends before the steep rise at a threshold."""
    canvas.log_axis(axes, "y")
    values = _finite(np.concatenate(curves + must_show))
    if np.isnan(values).all():
        axes.set_ylim(1, 10)
        axes.tick_params(axis="y", which="both", left=False, labelleft=False)
    else:
        low = np.nanmin(values)
        needed = np.nanmax(_finite(np.concatenate([[low], *must_show])))
        axes.set_ylim(low / 3, 3 * max(min(np.nanmax(values), low * _MOST_RANGE), needed))
    return axes.get_ylim()


def _line(axes: Any, x: Floats, y: Floats, **style: Any) -> Any:
    """In order of x. A lone point gets a marker, or it would not show."""
    order, shown = np.argsort(x), _finite(y)
    marker = "o" if np.isfinite(shown).sum() == 1 else ""
    return axes.plot(x[order], shown[order], marker=marker, ms=canvas.marker_size(), **style)[0]


def draw_limit(
    found: UpperLimit | Sensitivity, axes: Any = None, region: Result | None = None
) -> Any:
    """A limit, the expected one with its bands, and a fit's allowed region, as far as given."""
    if region is not None and getattr(region, "cross_section", None) is None:
        raise InputError('The region must be a fit by "fixed-halo", with exposures.')
    axes, masses, ink = canvas.current_axes(axes), found.masses, canvas.ink()
    expected = found if isinstance(found, Sensitivity) else found.expected
    curves = [found.cross_sections] if isinstance(found, UpperLimit) else []
    if expected is not None:
        curves += [*expected.bands[2], expected.discovery]
    ends, marks = [masses.min(), masses.max()], []
    if region is not None and region.cross_section and region.cross_section.value > 0:
        ends, marks = [*ends, region.mass], [region.cross_section.value * np.array([1.0, 10.0])]
    margin = 1.0 if len(set(masses)) > 1 and not marks else 1.2
    axes.set_xlim(min(ends) / margin, max(ends) * margin)
    canvas.log_mass_axis(axes)
    _set_heights(axes, curves, marks)
    entries = {}
    if isinstance(found, UpperLimit):
        style = {"color": ink, "lw": canvas.width(1.3), "zorder": 2.5}
        entries[f"observed ({found.statistic})"] = _line(axes, masses, curves[0], **style)
    if expected is not None:
        style = {"color": canvas.faded(axes, strength=0.75), "ls": "--"}
        entries["median expected"] = _line(axes, masses, expected.median, **style)
        order = np.argsort(masses)
        for sigma in (1, 2):
            lower, upper = (_finite(edge[order]) for edge in expected.bands[sigma])
            style = {"color": _BAND_COLOURS[sigma], "zorder": 0.4 / sigma}
            entries[f"expected, {sigma}σ"] = axes.fill_between(masses[order], lower, upper, **style)
        style = {"color": _DISCOVERY_COLOUR, "ls": ":"}
        entries["3σ discovery"] = _line(axes, masses, expected.discovery, **style)
    if region is not None:
        entries |= draw_regions(region, axes)
        if "best fit" in entries:  # the ink stands for the limit here
            entries["best fit"].set_color(canvas.colour(axes, "fit", region.title))
    title = f"{level_of(found.settings)} CL upper limit, assumed halo"
    canvas.label_axes(axes, title=title, y=CROSS_SECTION_LABEL)
    canvas.legend(axes, entries)
    return axes


def draw_halo_bounds(bounds: HaloBounds, axes: Any = None) -> Any:
    """Each detector's limit on η̃, over the joint fit and its band."""
    axes, speeds, order = canvas.current_axes(axes), bounds.speeds, np.argsort(bounds.speeds)
    margin = 0.0 if len(set(speeds)) > 1 else 10.0
    axes.set_xlim(speeds.min() - margin, speeds.max() + margin)
    least = [np.array([limit.min()]) for limit in bounds.limits.values()]
    curves = [bounds.best, bounds.lower, bounds.upper, *bounds.limits.values()]
    bottom, top = _set_heights(axes, curves, least)
    level, entries = level_of(bounds.settings), {}
    style: dict[str, Any]
    if bounds.best.any():
        steps = np.maximum(bounds.best[order], bottom / 10)
        style = {"color": canvas.ink(), "drawstyle": "steps-mid"}
        entries["joint fit"] = _line(axes, speeds[order], steps, **style)
    # Far beyond the axes, which may yet grow to make room for the legend.
    edges = (np.clip(edge[order], bottom / 10, top * 1e6) for edge in (bounds.lower, bounds.upper))
    style = {"color": canvas.faded(axes, strength=0.18), "zorder": 0.4}
    entries[f"{level} band"] = axes.fill_between(speeds[order], *edges, **style)
    for name, limit in bounds.limits.items():
        colour = canvas.colour(axes, "detector", name)
        entries[f"{name} limit"] = _line(axes, speeds, limit, color=colour)
    title = f"Bounds for any halo at {bounds.mass:.4g} GeV, {level} CL"
    canvas.label_axes(axes, title=title, x="Least speed [km/s]", y="ρ σ c² η / m [1/day]")
    canvas.legend(axes, entries)
    return axes


def limit_panels(found: UpperLimit | Sensitivity, region: Result | None = None) -> canvas.Panels:
    return {"limit": functools.partial(draw_limit, found, region=region)}


def halo_bound_panels(bounds: HaloBounds) -> canvas.Panels:
    return {"halo-bounds": functools.partial(draw_halo_bounds, bounds)}


def plot_limit(
    found: UpperLimit | Sensitivity, path: canvas.PathLike | None, region: Result | None
) -> Any:
    return canvas.figure_of(limit_panels(found, region), path)


def plot_halo_bounds(bounds: HaloBounds, path: canvas.PathLike | None) -> Any:
    return canvas.figure_of(halo_bound_panels(bounds), path)
