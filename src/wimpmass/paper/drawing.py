"""Drawing the paper's kinds of plot on given axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass.paper.setups import GERMANIUM, SILICON
from wimpmass.paper.sweeps import COMBINED, MATCH_MASSES, MISMATCHED_TRUE_MASS, Curves
from wimpmass.physics.kinematics import error_amplification
from wimpmass.plot import canvas
from wimpmass.plot.lettering import lettered
from wimpmass.plot.study_figure import draw_delta_m
from wimpmass.studies.result import StudyRow, column

_FITTED_RANGE = (3.0, 3000.0)
_ARROW_MARGIN = 1.15  # the factor between an arrowhead and the end of its axis
_TALLEST_BIN = 0.8


def draw_amplification(axes: Any) -> None:
    """Contours of κ/m over the two nuclear masses, in units of the WIMP's."""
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


def draw_threshold_bias(
    axes: Any, masses: Sequence[float], biases: Sequence[Mapping[str, Any]]
) -> None:
    """The fitted over the true mass, for each threshold with and without the edge terms."""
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


def draw_functions(axes: Any, curves: Curves) -> None:
    """The median 1σ ends from each fit function, over the combined fit's band and median."""
    entries = {}
    _set_mass_axes(axes)
    for label, rows in curves.items():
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


def draw_matchings(axes: Any, curves: Curves) -> None:
    """The median estimate (solid) and median 1σ ends (dashed) of each curve."""
    entries = {}
    _set_mass_axes(axes)
    for label, rows in curves.items():
        medians = column(rows, "true_mass"), column(rows, "median_mass")
        (entries[label],) = axes.plot(*medians, color=(color := canvas.colour(axes, "fit", label)))
        _draw_ends(axes, rows, color)
    canvas.legend(axes, entries, headroom=False)


def draw_mismatch(mass_axes: Any, chi2_axes: Any, curves: Curves) -> None:
    """The median estimate and the mean χ² against the mass at which the windows are matched."""
    entries = {}
    for axes, key in ((chi2_axes, "mean_chi2"), (mass_axes, "median_mass")):
        for label, rows in curves.items():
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


def draw_deviations(axes: Any, histograms: Mapping[str, Mapping[str, Any]], title: str) -> None:
    """Each fit's δm. An underflow bin that would dwarf the rest is cut off and labelled."""
    draw_delta_m({fit: one["density"] for fit, one in histograms.items()}, title, axes)
    axes.set_ylim(0, _TALLEST_BIN)
    for fit, one in histograms.items():
        if (share := one["underflow"]) > 0.2:
            label, color = f"{share:.0%} lie\nbelow −5", canvas.colour(axes, "fit", fit)
            axes.text(-4.7, 0.85 * _TALLEST_BIN, "").set(color=color, **lettered(label))
