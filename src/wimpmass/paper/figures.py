"""The list of figures: what each one shows, and the numbers that it plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from wimpmass.paper import drawing, setups, sweeps
from wimpmass.paper.coverage import draw_coverage_figure
from wimpmass.paper.setups import Setup, Studies
from wimpmass.paper.sweeps import Curves
from wimpmass.paper.threshold import fitted_over_true
from wimpmass.plot import canvas
from wimpmass.plot.lettering import lettered


class Drawn(NamedTuple):
    """A finished figure, with its toy studies or else the exact values that it plots."""

    name: str
    title: str
    figure: Figure
    curves: Curves
    values: dict[str, Any]


def all_figures(studies: Studies) -> Iterator[Drawn]:
    """The paper's figures in order, and then ours. Each is computed when it is asked for."""
    yield _amplification()
    yield _threshold_bias()
    for number, title, setup, matching in (
        (3, "No cuts", setups.UNCUT, "none"),
        (4, "Both cut at 50 keV", setups.CUT_AT_50, "none"),
        (5, "Ge cut at 50 keV, Si matched at the true mass", setups.GERMANIUM_CUT_AT_50, "known"),
    ):
        yield _functions(number, title, sweeps.each_function(studies, setup, matching))
    yield _mismatch(studies)
    scanned = sweeps.each_function_after_scan(studies, (10, *setups.FEWER_MASSES))
    scanned[sweeps.COMBINED] = studies.rows(setups.CUT_AT_50, setups.MASSES, matching="scan")
    yield _functions(7, "Ge cut at 50 keV, Si cut scanned", scanned)
    for number, title, setup in (
        (8, "Si and Ge below 100 keV", setups.CUT_AT_100),
        (9, "Ar and Xe below 75 keV", setups.ARGON_XENON),
        (10, "As Fig. 8, with 25% late infall", setups.LATE_INFALL),
        (11, "As Fig. 8, with 2 × 500 events", setups.TENFOLD),
    ):
        figure, matchings = _new_figure(), sweeps.each_matching(studies, setup)
        drawing.draw_matchings(figure.subplots(), matchings)
        yield _numbered(number, title, figure, matchings)
    yield _delta_m(12, studies, 50, [setups.CUT_AT_100])
    yield _delta_m(13, studies, 200, [setups.CUT_AT_100, setups.TENFOLD])
    yield _coverage(studies)


def _new_figure(columns: float = 1.1, rows: float = 1.1) -> Figure:
    return canvas.new_figure(columns, rows, to_file=True)


def _events(setup: Setup) -> str:
    return f"2 × {setup.events} events"


def _numbered(
    number: int, title: str, figure: Figure, plotted: Curves, values: dict[str, Any] | None = None
) -> Drawn:
    figure.suptitle("").set(**lettered(f"Fig. {number}: {title}"))
    if plotted:
        _note_outcomes(figure, plotted)
    return Drawn(f"figure-{number:02}", title, figure, plotted, values or {})


def _note_outcomes(figure: Figure, plotted: Curves, preface: str = "") -> None:
    rows = [row for curve in plotted.values() for row in curve]
    counts = "{toys:,} fits: {failed:,} failed, {empty:,} empty, {open:,} open at 1σ."
    note = f"{preface}{len(rows[0].records):,} toys a point. {counts}"
    text = lettered(note.format(**sweeps.count_outcomes(rows)))
    figure.supxlabel("", fontsize="x-small").set(**text)


def _merged(panels: Mapping[str, Curves]) -> Curves:
    return {
        f"{label}, {panel}": rows
        for panel, of_one_panel in panels.items()
        for label, rows in of_one_panel.items()
    }


def _amplification() -> Drawn:
    figure = _new_figure()
    drawing.draw_amplification(figure.subplots())
    return _numbered(1, "Error amplification κ/m", figure, {})


def _threshold_bias() -> Drawn:
    figure, masses = _new_figure(), np.geomspace(10, 1000, 61)
    ratios = {
        (threshold, kept): [fitted_over_true(m, threshold, edge_terms=kept) for m in masses]
        for threshold in (3.0, 10.0)
        for kept in (True, False)
    }
    drawing.draw_threshold_bias(figure.subplots(), masses, ratios)
    biases = [
        {"threshold": threshold, "edge_terms": kept, "fitted_over_true": values}
        for (threshold, kept), values in ratios.items()
    ]
    values = {"true_masses": masses, "biases": biases}
    return _numbered(2, "Equal thresholds in Si and Ge, unlimited events", figure, {}, values)


def _functions(number: int, title: str, plotted: Curves) -> Drawn:
    figure = _new_figure()
    drawing.draw_functions(figure.subplots(), plotted)
    return _numbered(number, title, figure, plotted)


def _mismatch(studies: Studies) -> Drawn:
    figure = _new_figure(1.8, 1)
    plotted = {
        f"{_events(setup)}, {setup.q_max[1]:g} keV": sweeps.mismatched(studies, setup)
        for setup in (setups.CUT_AT_50, setups.TENFOLD)
    }
    mass_axes, chi2_axes = figure.subplots(1, 2)
    drawing.draw_mismatch(mass_axes, chi2_axes, plotted)
    title = f"Matching at the wrong mass, for a WIMP of {sweeps.MISMATCHED_TRUE_MASS} GeV"
    return _numbered(6, title, figure, plotted, {"match_masses": sweeps.MATCH_MASSES})


def _delta_m(number: int, studies: Studies, mass: float, shown: list[Setup]) -> Drawn:
    figure = _new_figure(0.2 + 0.9 * len(shown))
    panels = {_events(setup): sweeps.each_matching(studies, setup, [mass]) for setup in shown}
    for place, (title, matchings) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), place)
        drawing.draw_deviations(axes, [rows[0] for rows in matchings.values()])
        canvas.label_axes(axes, title=title)
    return _numbered(number, f"δm at {mass:g} GeV", figure, _merged(panels))


def _coverage(studies: Studies) -> Drawn:
    figure = _new_figure(1.7, 1.35)
    panels = {
        _events(setup): sweeps.blind_methods(studies, setup)
        for setup in (setups.CUT_AT_100, setups.TENFOLD)
    }
    draw_coverage_figure(figure, panels)
    _note_outcomes(figure, _merged(panels), "Si and Ge below 100 keV, ")
    return Drawn("coverage", "Coverage against mass", figure, _merged(panels), {})
