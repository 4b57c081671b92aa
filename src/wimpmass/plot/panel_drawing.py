"""Drawing a Panel."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass.inference.panels import Panel
from wimpmass.plot.canvas import current_axes, plain_legend


def draw_panel(panel: Panel, axes: Any = None) -> Any:
    """Draw on the given axes, or else on the current ones."""
    axes = current_axes(axes)
    labels = list(dict.fromkeys(series.label for series in panel.series))
    handles: dict[str, Any] = {}
    lowest_point = np.inf
    for series in panel.series:
        colour = f"C{labels.index(series.label)}"
        x, y = np.array(series.x, float), np.array(series.y, float)
        shown = y > 0 if panel.log_y else np.isfinite(y)
        if series.error is None:
            handle = axes.plot(x, np.where(shown, y, np.nan), color=colour)[0]
        else:
            error = np.array(series.error, float)[shown]
            handle = axes.errorbar(x[shown], y[shown], error, fmt="o", ms=4, color=colour)
            lowest_point = y[shown].min(initial=lowest_point)
        handles.setdefault(series.label, handle)
    if panel.log_y and np.isfinite(lowest_point):
        axes.set_yscale("log")
        # Neither an error bar that reaches zero nor a model's far tail should set the scale.
        axes.set_ylim(lowest_point / 5, axes.dataLim.y1 * 2)
    if panel.categories:
        axes.set_xticks(range(len(panel.categories)), panel.categories, parse_math=False)
    axes.set_title(panel.title, parse_math=False, fontsize="medium")
    axes.set_xlabel(panel.x_label, parse_math=False)
    axes.set_ylabel(panel.y_label, parse_math=False)
    plain_legend(axes, list(handles.values()), list(handles))
    return axes
