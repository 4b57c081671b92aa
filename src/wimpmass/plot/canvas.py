"""What all figures share: their layout and saving, colours, labels, arrows and legends.

A *panel* is a function that draws on the axes that it is given. It takes every colour, width and
size from matplotlib's settings or from here, sets its limits, and adds its legend last.
"""

from __future__ import annotations

import functools
import io
import itertools
import math
import os
import sys
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_choice
from wimpmass._util.atomic import write_atomically
from wimpmass._util.errors import InputError
from wimpmass.plot.legends import GUIDE, gather_common_entries, legend, settle_legends
from wimpmass.plot.lettering import label_axes

__all__ = ["label_axes", "legend"]

OPEN_END = "open end"  # the gid of every arrowhead
FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_PANEL_SHARE = (0.75, 0.85)  # of the style's figure size, for each of several panels
# matplotlib's style "petroff10", made for colour-blind readers too, with its greys moved last.
_COLOURS = (
    "#3f90da", "#ffa90e", "#bd1f01", "#832db6", "#92dadd",
    "#a96b59", "#e76300", "#b9ac70", "#717581", "#94a4a2",
)  # fmt: skip
_DASHES = (":", "-.", (0, (4, 1, 1, 1, 1, 1)))
_ARROWHEADS = {"left": "<", "right": ">", "up": "^", "down": "v"}

PathLike = str | os.PathLike[str]
Panels = Mapping[str, Callable[[Any], object]]
Colour = tuple[float, float, float]

_meanings: weakref.WeakKeyDictionary[Any, dict[tuple[str, str], Colour]]
_meanings = weakref.WeakKeyDictionary()


def setting(key: Any) -> Any:
    """One of matplotlib's rcParams."""
    import matplotlib

    return matplotlib.rcParams[key]


def new_figure(columns: float = 1, rows: float = 1, *, to_file: bool = False) -> Any:
    """An empty figure with room for so many panels. One for a file stays out of pyplot."""
    shares = (1, 1) if columns == rows == 1 else np.multiply(_PANEL_SHARE, (columns, rows))
    size = tuple(np.multiply(setting("figure.figsize"), shares))
    if to_file and "matplotlib.pyplot" not in sys.modules:
        from matplotlib.figure import Figure

        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    if to_file:
        pyplot.close(figure)
    return figure


def figure_of(
    panels: Panels, path: PathLike | None = None, rows: list[list[str]] | None = None
) -> Any:
    """A figure of these panels, by default three to a row, or else in `rows` of their names.

    "residuals:X" is a strip under "spectrum:X".
    """
    strips = {name: name.replace("spectrum:", "residuals:", 1) for name in panels}
    strips = {name: strip for name, strip in strips.items() if strip != name and strip in panels}
    names = [name for name in panels if name not in strips.values()]
    columns = max(map(len, rows)) if rows else 2 if len(names) == 4 else min(len(names), 3)
    rows = rows or [names[first : first + columns] for first in range(0, len(names), columns)]
    heights = [[3, 1] if strips.keys() & set(row) else [3] for row in rows]
    ratios = list(itertools.chain(*heights))
    figure = new_figure(columns, sum(ratios) / 3.3 if strips else len(rows), to_file=bool(path))
    grid, top = figure.add_gridspec(len(ratios), columns, height_ratios=ratios), 0
    for row, parts in zip(rows, heights, strict=True):
        for column, name in enumerate(row):
            bottom = top + (1 if name in strips else len(parts))
            panels[name](axes := figure.add_subplot(grid[top:bottom, column]))
            if name in strips:
                panels[strips[name]](strip := figure.add_subplot(grid[bottom, column], sharex=axes))
                label_axes(strip, title="")
                label_axes(axes, x="")
                axes.tick_params(labelbottom=False)
        top += len(parts)
    gather_common_entries(figure)
    return finish(figure, path, may_grow=True)


def current_axes(axes: Any = None) -> Any:
    from matplotlib.axes import Axes

    if axes is None:
        from matplotlib import pyplot

        return pyplot.gca()
    if not isinstance(axes, Axes):
        raise InputError(f"axes must be one matplotlib Axes, not {axes!r:.60}.")
    return axes


def plot_format(path: PathLike) -> str:
    return check_choice("plot format", Path(path).suffix.lower().lstrip(".") or "png", FORMATS)


def finish(figure: Any, path: PathLike | None = None, *, may_grow: bool = False) -> Any:
    """Move the legends off the data, save the figure if a path is given, and return it.

    With `may_grow` the figure gains the height of legends that have to stand above their axes.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `lettered` has said so, once
        settle_legends(figure, may_grow=may_grow)
        if path is not None:
            figure.savefig(image := io.BytesIO(), format=plot_format(path))
            write_atomically(path, image.getvalue())
    return figure


def ink() -> Colour:
    """The colour of text: for the whole of a model, or all detectors together."""
    from matplotlib.colors import to_rgb

    return to_rgb(setting("text.color"))


def faded(axes: Any, full: Any = None, strength: float = 0.3) -> Colour:
    """A colour, by default the ink, thinned toward the background: for bands and regions."""
    from matplotlib.colors import to_rgb

    *paper, opacity = axes.get_facecolor()
    return _mixed(to_rgb(full or ink()), paper if opacity else 1 - np.round(ink()), strength)


def _mixed(first: ArrayLike, second: ArrayLike, share: float) -> Colour:
    red, green, blue = (share * np.array(first) + (1 - share) * np.array(second)).tolist()
    return red, green, blue


def _cycle() -> list[Colour]:
    """The style's colours if it has its own, and else colours that all readers can tell apart."""
    import matplotlib
    from matplotlib.colors import to_rgb

    cycle = setting("axes.prop_cycle")
    if cycle == matplotlib.rcParamsDefault["axes.prop_cycle"]:
        return [to_rgb(name) for name in _COLOURS]
    colours = [to_rgb(name) for name in cycle.by_key().get("color", [])]
    # Grey is too like a guide to come early.
    return sorted(colours, key=lambda rgb: max(rgb) == min(rgb))


def colour(axes: Any, kind: str, name: str = "") -> Colour:
    """The colour of one thing, such as ("detector", "Xe"), throughout the axes' figure.

    Each new thing takes the next colour of the cycle, and after those a blend of two.
    """
    given = _meanings.setdefault(axes.figure.figure, {})
    if (kind, name) not in given:
        taken = [ink(), faded(axes, strength=0), *given.values()]

        def distance(candidate: Colour) -> float:
            return min(math.dist(candidate, other) for other in taken)

        cycle = _cycle()
        bases = [*cycle, ink()] if len(set(cycle)) > 1 else taken[:2]
        pairs = itertools.combinations(bases, 2)
        blends = [_mixed(*pair, share) for pair in pairs for share in np.linspace(0.3, 0.9, 13)]
        unused = (candidate for candidate in cycle if distance(candidate) > 0.02)
        given[kind, name] = next(unused, None) or max(blends, key=distance)
    return given[kind, name]


def background_style(axes: Any, name: str) -> dict[str, Any]:
    """The line of a background throughout the axes' figure. Its dashes serve for print in grey."""
    color = colour(axes, "background", name)
    names = [known for kind, known in _meanings[axes.figure.figure] if kind == "background"]
    return {"color": color, "ls": _DASHES[names.index(name) % len(_DASHES)]}


def with_colours(panels: Panels, things: Sequence[tuple[str, str]]) -> Panels:
    """Panels that first hand out these things' colours, so that each looks the same if alone."""

    def draw(panel: Callable[[Any], object], axes: Any) -> None:
        for kind, name in things:
            colour(axes, kind, name)
        panel(axes)

    return {name: functools.partial(draw, panel) for name, panel in panels.items()}


def width(factor: float) -> float:
    """A line's width, as a multiple of the style's."""
    return float(factor * setting("lines.linewidth"))


def marker_size(factor: float = 0.7) -> float:
    """A marker's size, as a multiple of the style's."""
    return float(factor * setting("lines.markersize"))


def guide_style(axes: Any) -> dict[str, Any]:
    """The options of a faint line that only guides the eye, and that a legend may cover."""
    return {"color": faded(axes), "lw": width(0.55), "ls": "-", "zorder": 0.9, "gid": GUIDE}


def shade_outside(axes: Any, low: float, high: float) -> list[Any]:
    """Shade whatever the x axis shows below `low` and above `high`, and return the shadings."""
    (first, last), color = axes.get_xlim(), faded(axes, strength=0.1)
    spans = [(a, b) for a, b in ((first, low), (high, last)) if a < b]
    return [axes.axvspan(*span, color=color, zorder=0, gid=GUIDE) for span in spans]


def log_axis(axes: Any, which: str) -> None:
    """Make "x" or "y" logarithmic, with round ticks also over less than a decade."""
    from wimpmass.plot.ticks import use_round_ticks

    axes.set(**{f"{which}scale": "log"})
    use_round_ticks(getattr(axes, f"{which}axis"))


def log_mass_axis(axes: Any, label: str = "WIMP mass [GeV]") -> None:
    log_axis(axes, "x")
    label_axes(axes, x=label)


def arrows(axes: Any, x: ArrayLike, y: ArrayLike, direction: str, color: Any) -> None:
    """Arrowheads that point "left", "right", "up" or "down": for open ends and limits."""
    if np.size(x):
        style = {
            "ms": marker_size(1.2),
            "mew": 0,
            "clip_on": False,
            "in_layout": False,
            "zorder": 3,
        }
        axes.plot(x, y, ls="", marker=_ARROWHEADS[direction], color=color, gid=OPEN_END, **style)


def intervals(
    axes: Any,
    places: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    color: Any,
    *,
    along: str = "y",
    weight: float = 1.0,
) -> Any:
    """Bars along "x" or "y", whose limits must be set. An end beyond them is an arrow.

    A bar with an end that is NaN is left out. Returns the bars, for a legend.
    """
    at, low, high = np.broadcast_arrays(*map(np.atleast_1d, (places, lower, upper)))
    known = ~np.isnan(low) & ~np.isnan(high)
    at, low, high = at[known], low[known], high[known]
    first, last = getattr(axes, f"get_{along}lim")()
    scale = getattr(axes, f"{along}axis").get_transform()
    ends = scale.transform(np.array([first, last]))
    inner = scale.inverted().transform(ends + np.diff(ends) * [0.02, -0.02])  # room for the heads
    below, above = (low < first) | (high < first), (high > last) | (low > last)
    low, high = (np.select([e < first, e > last], list(inner), e) for e in (low, high))
    style = {"color": color, "lw": width(weight), "capstyle": "butt"}
    if along == "x":
        arrows(axes, low[below], at[below], "left", color)
        arrows(axes, high[above], at[above], "right", color)
        return axes.hlines(at, low, high, **style)
    arrows(axes, at[below], low[below], "down", color)
    arrows(axes, at[above], high[above], "up", color)
    return axes.vlines(at, low, high, **style)
