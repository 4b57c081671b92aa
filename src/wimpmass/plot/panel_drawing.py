"""Drawing the Panels that a fit stores."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.panels import CountedSeries, Panel, Series, SpectraPanel
from wimpmass.plot import canvas
from wimpmass.plot.spectrum_figure import draw_points, draw_spectra, spectrum_panels


def stored_panels(panel: Panel) -> canvas.Panels:
    """What can be drawn of a Panel, by name."""
    if isinstance(panel, SpectraPanel):
        return spectrum_panels(panel.spectra)
    name = "functions" if panel.categories else "spectra" if panel.title == "Spectra" else "halo"
    return {name: functools.partial(_draw_series, panel)}


def draw_panel(panel: Panel, axes: Any = None) -> Any:
    """All of a Panel on the given axes, or else on the current ones."""
    axes = canvas.current_axes(axes)
    if not isinstance(panel, SpectraPanel):
        _draw_series(panel, axes)
    elif len(panel.spectra) == 1:
        next(iter(stored_panels(panel).values()))(axes)
    else:
        draw_spectra(panel.spectra, axes)
    canvas.finish(axes.figure.figure)
    return axes


def _points(series: Series) -> tuple[Floats, Floats, Floats, Floats]:
    """The points' places and the ends of their bars."""
    x, y, error = (np.array(values, float) for values in (series.x, series.y, series.error))
    if isinstance(series, CountedSeries):
        return x, y, np.array(series.lower, float), np.array(series.upper, float)
    return x, y, y - error, y + error


def _draw_series(panel: Panel, axes: Any) -> None:
    points = {s.label: _points(s) for s in panel.series if s.error is not None and len(s.x)}
    colours = {label: canvas.colour(axes, "detector", label) for label in points}
    y, lower, upper = (
        np.concatenate([[], *(p[row] for p in points.values())]) for row in (1, 2, 3)
    )
    if panel.log_y and (upper > 0).any():
        # Neither a bar that reaches zero nor a model's far tail should set the scale.
        canvas.log_axis(axes, "y")
        axes.set_ylim(np.where(y > upper / 10, y, upper)[upper > 0].min() / 5, 2 * np.nanmax(upper))
    elif not panel.log_y and np.isfinite(y).any():
        low, high = np.nanmin(lower), np.nanmax(upper)
        axes.set_ylim(low - (margin := 0.1 * (high - low) or 1), high + margin)
    else:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No signal to show", ha="center", transform=axes.transAxes)
        points = {}
    entries = {label: draw_points(axes, *one, colours[label]) for label, one in points.items()}
    for series in panel.series:
        if series.error is None and points:
            color = colours.get(series.label, canvas.ink())
            line = np.array(series.x, float), np.array(series.y, float)
            entries.setdefault(series.label, *axes.plot(*line, color=color, ls="-"))
    if panel.categories:
        axes.set_xticks(range(len(panel.categories)), panel.categories, parse_math=False)
    canvas.label_axes(axes, title=panel.title, x=panel.x_label, y=panel.y_label)
    canvas.legend(axes, entries)
