"""Plots of a forecast against the true mass."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.significance import DISCOVERY
from wimpmass.plot import canvas
from wimpmass.studies.forecast_result import Expectation, Forecast

_WIDEST_RATIO = 10.0  # of an interval's end to the true mass, on the axis
_WORST_PRECISION = 500.0  # per cent, on the axis


def forecast_panels(forecast: Forecast) -> canvas.Panels:
    """The precision, the intervals and, if backgrounds are declared, the significance."""
    panels = {"precision": draw_precision, "intervals": draw_intervals}
    if any(row.significance is not None for row in forecast.rows):
        panels["significance"] = draw_significance
    return {name: functools.partial(draw, forecast) for name, draw in panels.items()}


def plot_forecast(forecast: Forecast, path: canvas.PathLike | None = None) -> Any:
    return canvas.figure_of(forecast_panels(forecast), path)


def _column(entries: Sequence[Expectation], key: str) -> Floats:
    in_order = sorted(entries, key=lambda entry: entry.true_mass)
    return np.array([getattr(entry, key) for entry in in_order], float)


def _set_axes(forecast: Forecast, axes: Any, shown: Floats, room: float) -> None:
    """Logarithmic axes for the masses and these values, with a share of `room` at either end."""
    masses, margin = (
        _column(forecast.rows, "true_mass"),
        max(shown.max() / shown.min(), 1.1) ** room,
    )
    canvas.log_mass_axis(axes, "True mass [GeV]")
    canvas.log_axis(axes, "y")
    axes.set_xlim(masses.min() / 1.3, masses.max() * 1.3)
    axes.set_ylim(shown.min() / margin, shown.max() * margin)


def _draw_curves(
    forecast: Forecast, axes: Any, key: str, factor: float, limits: tuple[float, float], goal: float
) -> None:
    """All detectors together, and each pair. A value beyond the limits is an arrow."""
    groups = {" + ".join(forecast.rows[0].detectors): forecast.rows}
    for name in sorted({" + ".join(pair.detectors) for pair in forecast.pairs}):
        groups[name] = [pair for pair in forecast.pairs if " + ".join(pair.detectors) == name]
    every = factor * _column(forecast.rows + forecast.pairs, key)
    inside = every[(every >= limits[0]) & (every <= limits[1])]
    shown = np.append(inside, [goal] if goal else [] if len(inside) else [100.0])
    _set_axes(forecast, axes, shown, 0.25)
    bottom, top = axes.get_ylim()
    entries = {}
    for index, (name, group) in enumerate(groups.items()):
        masses, values = _column(group, "true_mass"), factor * _column(group, key)
        color = canvas.colour(axes, "pair", name) if index else canvas.ink()
        # Each curve's arrows have a height of their own, so that none hides another.
        inset = (top / bottom) ** (0.02 + 0.12 * index / len(groups))
        below, above = values < limits[0], values > limits[1]
        canvas.arrows(axes, masses[above], np.full(above.sum(), top / inset), "up", color)
        canvas.arrows(axes, masses[below], np.full(below.sum(), bottom * inset), "down", color)
        style = {"ms": canvas.marker_size(0.5 if index else 0.7), "zorder": 2 if index else 2.5}
        (entries[name],) = axes.plot(
            masses,
            np.where(below | above, math.nan, values),
            "o-",
            color=color,
            lw=canvas.width(0.6 if index else 1.2),
            **style,
        )
    if goal:
        axes.axhline(goal, **canvas.guide_style(axes))
    canvas.legend(axes, entries, headroom=not (every > limits[1]).any())


def draw_precision(forecast: Forecast, axes: Any) -> None:
    """The mass's relative error. An open interval is an arrow, and the wanted precision a line."""
    goal = 100 * (forecast.settings["precision"] or 0)
    canvas.label_axes(axes, title="Expected precision of the mass", y="Precision [%]")
    _draw_curves(forecast, axes, "precision", 100, (1e-6, _WORST_PRECISION), goal)


def draw_significance(forecast: Forecast, axes: Any) -> None:
    """The median significance, with a line at 3σ. Less than half a σ is an arrow."""
    canvas.label_axes(axes, title="Expected significance", y="Significance [σ]")
    _draw_curves(forecast, axes, "significance", 1, (0.5, math.inf), DISCOVERY)


def draw_intervals(forecast: Forecast, axes: Any) -> None:
    """The median intervals of all detectors together, over the true mass."""
    masses = _column(forecast.rows, "true_mass")
    ends = {
        label: np.array([_column(forecast.rows, end + suffix) for end in ("lower", "upper")])
        / masses
        for label, suffix in (("2σ", "_2sigma"), ("1σ", ""))
    }
    every = np.ravel(list(ends.values()))
    closed = np.append(every[(every > 0) & (every < math.inf)], 1.0)
    _set_axes(forecast, axes, closed.clip(1 / _WIDEST_RATIO, _WIDEST_RATIO), 0.2)
    axes.axhline(1, **canvas.guide_style(axes))
    styles = {"2σ": (canvas.faded(axes, strength=0.45), 0.8), "1σ": (canvas.ink(), 1.8)}
    entries = {
        label: canvas.intervals(axes, masses, ends[label][0], ends[label][1], color, weight=weight)
        for label, (color, weight) in styles.items()
    }
    canvas.label_axes(axes, title="Expected intervals", y="Interval / true mass")
    canvas.legend(axes, dict(reversed(entries.items())), headroom=False)
