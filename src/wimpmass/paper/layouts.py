"""Each figure's axes, title and footnote, from its numbers alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from wimpmass._util.errors import InputError
from wimpmass.paper import drawing
from wimpmass.paper.coverage import draw_coverage_figure
from wimpmass.paper.figures import Plotted
from wimpmass.paper.sweeps import count_outcomes
from wimpmass.plot import canvas
from wimpmass.plot.lettering import lettered


def save_figure(plotted: Plotted, path: canvas.PathLike) -> None:
    if plotted.name == "coverage":
        figure, preface = _new_figure(1.7, 1.35), "Si and Ge below 100 keV, "
        draw_coverage_figure(figure, plotted.by_setup())
    else:
        number = int(plotted.name.removeprefix("figure-"))
        figure, preface = _LAYOUTS[number](plotted), ""
        figure.suptitle("").set(**lettered(f"Fig. {number}: {plotted.title}"))
    if rows := [row for curve in plotted.curves.values() for row in curve]:
        counts = "{toys:,} fits: {failed:,} failed, {empty:,} empty, {open:,} open at 1σ."
        note = f"{preface}{rows[0].summary['toys']:,} toys a point. {counts}"
        text = lettered(note.format(**count_outcomes(rows)))
        figure.supxlabel("", fontsize="x-small").set(**text)
    canvas.finish(figure, path, may_grow=True)


def _new_figure(columns: float = 1.1, rows: float = 1.1) -> Any:
    return canvas.new_figure(columns, rows, to_file=True)


def _amplification(_: Plotted) -> Any:
    drawing.draw_amplification((figure := _new_figure()).subplots())
    return figure


def _threshold_bias(plotted: Plotted) -> Any:
    masses, biases = plotted.values["true_masses"], plotted.values["biases"]
    drawing.draw_threshold_bias((figure := _new_figure()).subplots(), masses, biases)
    return figure


def _functions(plotted: Plotted) -> Any:
    drawing.draw_functions((figure := _new_figure()).subplots(), plotted.curves)
    return figure


def _matchings(plotted: Plotted) -> Any:
    drawing.draw_matchings((figure := _new_figure()).subplots(), plotted.curves)
    return figure


def _mismatch(plotted: Plotted) -> Any:
    mass_axes, chi2_axes = (figure := _new_figure(1.8, 1)).subplots(1, 2)
    drawing.draw_mismatch(mass_axes, chi2_axes, plotted.curves)
    return figure


def _delta_m(plotted: Plotted) -> Any:
    if "histograms" not in plotted.values:
        raise InputError(f"This file lacks the histograms of {plotted.name}. Run `wimpmass paper`.")
    panels = plotted.by_setup()
    figure = _new_figure(0.2 + 0.9 * len(panels))
    for place, (setup, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), place)
        histograms = {
            row.title: plotted.values["histograms"][f"{label}, {setup}"]
            for label, (row,) in curves.items()
        }
        drawing.draw_deviations(axes, histograms, setup)
    return figure


_LAYOUTS: dict[int, Callable[[Plotted], Any]] = {
    1: _amplification,
    2: _threshold_bias,
    6: _mismatch,
    **dict.fromkeys((3, 4, 5, 7), _functions),
    **dict.fromkeys((8, 9, 10, 11), _matchings),
    **dict.fromkeys((12, 13), _delta_m),
}
