"""Drawing each figure from its numbers alone: its axes, curves, title and footnote."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.inference.mass_test import p_value_of
from wimpmass.paper.figures import Plotted
from wimpmass.paper.setups import GERMANIUM, SILICON
from wimpmass.paper.sweeps import (
    COMBINED,
    MATCH_MASSES,
    MISMATCHED_TRUE_MASS,
    Curves,
    count_outcomes,
)
from wimpmass.physics.kinematics import error_amplification
from wimpmass.plot import canvas
from wimpmass.plot.lettering import lettered
from wimpmass.plot.study_figure import draw_delta_m
from wimpmass.studies.result import StudyRow, column

_FITTED_RANGE = (3.0, 3000.0)
_ARROW_MARGIN = 1.15  # the factor between an arrowhead and the end of its axis
_TALLEST_BIN = 0.8

_MARKERS_AND_LABELS = {
    "scan": ("s", "scan (Drees and Shan)"),
    "consistent": ("D", "consistent"),
    "conditional": ("o", "conditional (exact)"),
}


def save_figure(plotted: Plotted, path: canvas.PathLike) -> None:
    if plotted.name == "coverage":
        figure, preface = _new_figure(1.7, 1.35), "Si and Ge below 100 keV, "
        _draw_coverage_figure(figure, plotted.by_setup())
    else:
        number = int(plotted.name.removeprefix("figure-"))
        figure, preface = _FIGURES[number](plotted), ""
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
    """Contours of κ/m over the two nuclear masses, in units of the WIMP's."""
    axes = (figure := _new_figure()).subplots()
    ratios = np.geomspace(0.03, 30, 400)
    light, heavy = np.meshgrid(ratios, ratios * 1.001)  # κ has a pole at equal masses
    amplification = np.ma.masked_where(heavy < light, error_amplification(1.0, light, heavy))
    levels, color = [2, 3, 4, 6, 10], canvas.colour(axes, "contours")
    contours = axes.contour(light, heavy, amplification, levels, colors=[color])
    (equal,) = axes.plot(ratios, ratios, **canvas.guide_style(axes))
    (pair,) = axes.plot(
        ratios, ratios * GERMANIUM.mass / SILICON.mass, color=canvas.colour(axes, "pair")
    )
    for which in "xy":
        canvas.log_axis(axes, which)
    axes.set(xlim=ratios[[0, -1]], ylim=ratios[[0, -1]])
    canvas.label_axes(axes, x="Lighter nucleus / WIMP mass", y="Heavier nucleus / WIMP mass")
    axes.clabel(contours, fmt="%g")
    canvas.legend(axes, {"equal targets": equal, "Si and Ge": pair}, headroom=False)
    return figure


def _threshold_bias(plotted: Plotted) -> Any:
    """The fitted over the true mass, for each threshold with and without the edge terms."""
    axes = (figure := _new_figure()).subplots()
    masses, biases = plotted.values["true_masses"], plotted.values["biases"]
    entries = {}
    for bias in biases:
        threshold, edge_terms, values = (
            bias["threshold"],
            bias["edge_terms"],
            bias["fitted_over_true"],
        )
        label = f"{threshold:g} keV, {'with' if edge_terms else 'without'} the threshold rate"
        color = canvas.colour(axes, "threshold", str(threshold))
        (entries[label],) = axes.plot(masses, values, "-" if edge_terms else "--", color=color)
    axes.axhline(1, **canvas.guide_style(axes))
    canvas.log_mass_axis(axes, "True mass [GeV]")
    axes.set(xlim=(masses[0], masses[-1]), ylim=(0, 2.5), ylabel="Fitted / true mass")
    canvas.legend(axes, entries)
    return figure


def _set_mass_axes(axes: Any) -> None:
    axes.plot(_FITTED_RANGE, _FITTED_RANGE, **canvas.guide_style(axes))
    canvas.log_mass_axis(axes, "True mass [GeV]")
    canvas.log_axis(axes, "y")
    axes.set(xlim=(10, 1000), ylim=_FITTED_RANGE, ylabel="Fitted mass [GeV]")


def _draw_ends(axes: Any, rows: Sequence[StudyRow], color: Any, dashes: str = "--") -> Any:
    """The median 1σ ends. Where one opens or leaves the axis, its line ends in an arrow."""
    truth = column(rows, "true_mass")
    edges = _FITTED_RANGE[0] * _ARROW_MARGIN, _FITTED_RANGE[1] / _ARROW_MARGIN
    for key, direction in (("median_lower", "down"), ("median_upper", "up")):
        ends = column(rows, key)
        shown = ends.clip(*edges)
        beyond = (ends < edges[0]) | (ends > edges[1])
        # Of a run of such points, only those next to a drawn one are marked; or else the first.
        inner = np.append(not (~beyond).any(), ~beyond[:-1]) | np.append(~beyond[1:], False)
        points = np.where(beyond & ~inner, np.nan, shown)
        (line,) = axes.plot(truth, points, ls=dashes, lw=canvas.width(0.7), color=color)
        canvas.arrows(axes, truth[beyond & inner], shown[beyond & inner], direction, color)
    return line


def _functions(plotted: Plotted) -> Any:
    """The median 1σ ends from each fit function, over the combined fit's band and median."""
    axes = (figure := _new_figure()).subplots()
    entries = {}
    _set_mass_axes(axes)
    for label, rows in plotted.curves.items():
        if label == COMBINED:
            truth, fill = column(rows, "true_mass"), canvas.faded(axes, strength=0.15)
            ends = (
                column(rows, f"median_{end}").clip(*_FITTED_RANGE) for end in ("lower", "upper")
            )
            band = axes.fill_between(truth, *ends, color=fill, lw=0, zorder=0.8)
            entries[label] = (
                band,
                *axes.plot(truth, column(rows, "median_mass"), color=canvas.ink()),
            )
            _draw_ends(axes, rows, canvas.ink(), dashes="")
        else:
            entries[label] = _draw_ends(axes, rows, canvas.colour(axes, "function", label))
    canvas.legend(axes, entries, headroom=False)
    return figure


def _matchings(plotted: Plotted) -> Any:
    """The median estimate (solid) and median 1σ ends (dashed) of each curve."""
    axes = (figure := _new_figure()).subplots()
    entries = {}
    _set_mass_axes(axes)
    for label, rows in plotted.curves.items():
        medians = column(rows, "true_mass"), column(rows, "median_mass")
        (entries[label],) = axes.plot(*medians, color=(color := canvas.colour(axes, "fit", label)))
        _draw_ends(axes, rows, color)
    canvas.legend(axes, entries, headroom=False)
    return figure


def _mismatch(plotted: Plotted) -> Any:
    """The median estimate and the mean χ² against the mass at which the windows are matched."""
    mass_axes, chi2_axes = (figure := _new_figure(1.8, 1)).subplots(1, 2)
    entries = {}
    for axes, key in ((chi2_axes, "mean_chi2"), (mass_axes, "median_mass")):
        for label, rows in plotted.curves.items():
            style = {"ms": canvas.marker_size(), "color": canvas.colour(axes, "setup", label)}
            (entries[label],) = axes.plot(MATCH_MASSES, column(rows, key), "o-", **style)
        axes.axvline(MISMATCHED_TRUE_MASS, **canvas.guide_style(axes))
        canvas.log_mass_axis(axes, "Mass matched at [GeV]")
        axes.set_xlim(20, 1200)
    diagonal = np.geomspace(20, 400)
    mass_axes.plot(diagonal, diagonal, **canvas.guide_style(mass_axes))
    mass_axes.set(ylim=(0, 400), ylabel="Median fitted mass [GeV]")
    chi2_axes.set_ylim(bottom=0)
    canvas.label_axes(chi2_axes, y="Mean χ² (3 degrees of freedom)")
    canvas.legend(mass_axes, entries)
    return figure


def _delta_m(plotted: Plotted) -> Any:
    if "histograms" not in plotted.values:
        raise InputError(f"This file lacks the histograms of {plotted.name}. Run `wimpmass paper`.")
    panels = plotted.by_setup()
    figure = _new_figure(0.2 + 0.9 * len(panels))
    for index, (setup, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), index)
        histograms = {
            row.title: plotted.values["histograms"][f"{label}, {setup}"]
            for label, (row,) in curves.items()
        }
        _draw_histograms(axes, histograms, setup)
    return figure


def _draw_histograms(axes: Any, histograms: Mapping[str, Mapping[str, Any]], title: str) -> None:
    """Each fit's δm. An underflow bin that would dwarf the rest is cut off and labelled."""
    draw_delta_m({fit: one["density"] for fit, one in histograms.items()}, title, axes)
    axes.set_ylim(0, _TALLEST_BIN)
    for fit, one in histograms.items():
        if (share := one["underflow"]) > 0.2:
            label, color = f"{share:.0%} lie\nbelow −5", canvas.colour(axes, "fit", fit)
            axes.text(-4.7, 0.85 * _TALLEST_BIN, "").set(color=color, **lettered(label))


def _draw_coverage_figure(figure: Any, panels: Mapping[str, Curves]) -> None:
    """The figure that the paper lacks: how often each method's interval holds the true mass.

    A column for each panel has the coverage at 1σ and 2σ, then the share of open 1σ intervals.
    """
    grid = figure.subplots(
        3, len(panels), sharex=True, sharey="row", height_ratios=(3, 2.4, 1.3), squeeze=False
    )
    for (title, curves), (one_sigma, two_sigma, open_share) in zip(
        panels.items(), grid.T, strict=True
    ):
        canvas.label_axes(one_sigma, title=title)
        _draw_coverage(one_sigma, curves, 1)
        _draw_coverage(two_sigma, curves, 2)
        for name, rows in curves.items():
            share = 100 * column(rows, "open") / column(rows, "toys")
            open_share.plot(column(rows, "true_mass"), share, **_method_style(open_share, name))
        open_share.set_xlim(17, 1200)
        canvas.log_mass_axis(open_share, "True WIMP mass [GeV]")
    rows_shown = (
        ((0, 100), "1σ coverage [%]"),
        ((25, 104), "2σ coverage [%]"),
        ((-6, 100), "Open at\n1σ [%]"),
    )
    for axes, (limits, label) in zip(grid[:, 0], rows_shown, strict=True):
        axes.set_ylim(limits)
        canvas.label_axes(axes, y=label)
    figure.align_ylabels()
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        columnspacing=1.2,
        handletextpad=0.5,
        frameon=False,
    )


def _method_style(axes: Any, name: str) -> dict[str, Any]:
    marker, label = _MARKERS_AND_LABELS[name]
    color = canvas.colour(axes, "fit", name)
    return {"color": color, "marker": marker, "ms": canvas.marker_size(), "label": label}


def _draw_coverage(axes: Any, curves: Curves, sigma: int) -> None:
    nominal = 100 * (1 - p_value_of(sigma))
    axes.axhline(
        nominal, color=canvas.ink(), lw=canvas.width(0.7), ls="--", zorder=1.8, label="nominal"
    )
    for name, rows in curves.items():
        key = f"coverage_{sigma}sigma"
        coverage, error = 100 * column(rows, key), 100 * column(rows, f"{key}_error")
        axes.errorbar(column(rows, "true_mass"), coverage, error, **_method_style(axes, name))


_FIGURES: dict[int, Callable[[Plotted], Any]] = {
    1: _amplification,
    2: _threshold_bias,
    6: _mismatch,
    **dict.fromkeys((3, 4, 5, 7), _functions),
    **dict.fromkeys((8, 9, 10, 11), _matchings),
    **dict.fromkeys((12, 13), _delta_m),
}
