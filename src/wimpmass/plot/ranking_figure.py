"""The ranking of nuisance parameters: their impacts on the mass, and their pulls."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.frames import NamedRows
from wimpmass.diagnosis.result import Diagnosis
from wimpmass.plot import canvas
from wimpmass.plot.lettering import lettered, wrapped

_MOST_ROWS, _ROWS_IN_A_PANEL, _NAME_LINE = 30, 12, 30


def ranking_panels(diagnosis: Diagnosis) -> canvas.Panels:
    """The impacts, if the method gives any, and the pulls."""
    if not diagnosis.pulls:
        raise InputError("The fit has no nuisance parameters to rank. Declare an uncertainty.")
    panels = {"impacts": _draw_impacts, "pulls": _draw_pulls}
    if np.isnan(_column(diagnosis, diagnosis.impacts, "up")).all():
        del panels["impacts"]
    return {name: functools.partial(draw, diagnosis) for name, draw in panels.items()}


def plot_ranking(diagnosis: Diagnosis, path: canvas.PathLike | None = None) -> Any:
    panels = ranking_panels(diagnosis)
    height = max(len(_names(diagnosis)) / _ROWS_IN_A_PANEL, 1.0)
    figure = canvas.new_figure(len(panels), height, to_file=bool(path))
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, draw in zip(row, panels.values(), strict=True):
        draw(axes)
    return canvas.finish(figure, path, may_grow=True)


def _names(diagnosis: Diagnosis) -> list[str]:
    """From the bottom up."""
    return list(diagnosis.impacts)[:_MOST_ROWS][::-1]


def _column(diagnosis: Diagnosis, table: NamedRows, key: str) -> Floats:
    return np.array([table[name][key] for name in _names(diagnosis)])


def _set_axes(diagnosis: Diagnosis, axes: Any, reach: float, label: str) -> Floats:
    """Returns the height of each row."""
    names = _names(diagnosis)
    rows = np.arange(len(names), dtype=float)
    axes.set_yticks(rows, [wrapped(name, _NAME_LINE) for name in names])
    for text, name in zip(axes.get_yticklabels(), names, strict=False):
        text.set(**lettered(wrapped(name, _NAME_LINE)))
    axes.tick_params(axis="y", which="both", left=False, right=False)
    axes.set(xlim=(-reach, reach), ylim=(-0.6, len(names) - 0.4))
    axes.axvline(0, **canvas.guide_style(axes))
    is_cut = len(names) < len(diagnosis.impacts)
    title = f"The first {len(names)} of {len(diagnosis.impacts)}" if is_cut else None
    canvas.label_axes(axes, x=label, title=title)
    return rows


def _draw_impacts(diagnosis: Diagnosis, axes: Any) -> None:
    shifts = {key: _column(diagnosis, diagnosis.impacts, key) for key in ("up", "down")}
    reach = 1.15 * np.nan_to_num(np.abs(list(shifts.values())), posinf=0.0).max() or 1.0
    rows, entries = _set_axes(diagnosis, axes, reach, "Shift of the mass [GeV]"), {}
    # Side by side, since both may point the same way.
    for key, offset, label in (("up", 0.18, "value + error"), ("down", -0.18, "value – error")):
        color = canvas.colour(axes, "impact", key)
        widths, is_open = np.nan_to_num(shifts[key], posinf=0.95 * reach), np.isinf(shifts[key])
        entries[label] = axes.barh(rows + offset, widths, 0.36, color=color)
        canvas.arrows(axes, 1.02 * widths[is_open], rows[is_open] + offset, "right", color)
    canvas.legend(axes, entries)


def _draw_pulls(diagnosis: Diagnosis, axes: Any) -> None:
    pulls, errors = (_column(diagnosis, diagnosis.pulls, key) for key in ("pull", "constraint"))
    reach = max(2.2, 1.1 * np.nan_to_num(np.abs(pulls) + np.nan_to_num(errors)).max())
    rows = _set_axes(diagnosis, axes, reach, "Pull [declared σ]")
    axes.axvspan(-1, 1, color=canvas.faded(axes, strength=0.1), zorder=0)
    canvas.intervals(axes, rows, pulls - errors, pulls + errors, canvas.ink(), along="x")
    axes.plot(pulls, rows, "o", color=canvas.ink(), ms=canvas.marker_size())
    for row in rows[np.isnan(pulls)]:
        axes.text(0.1, row, "free", va="center", fontsize="small")
