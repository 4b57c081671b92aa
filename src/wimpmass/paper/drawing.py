"""Drawing the paper's kinds of plot on given axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.paper.setups import GERMANIUM, SILICON, column
from wimpmass.paper.sweeps import COMBINED, MATCH_MASSES, MISMATCHED_TRUE_MASS, Curves
from wimpmass.physics.kinematics import error_amplification
from wimpmass.plot.canvas import log_mass_axis
from wimpmass.plot.study_figure import draw_delta_m
from wimpmass.studies.result import StudyRow

GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 0.8, "zorder": 0}

_FITTED_RANGE = (3.0, 3000.0)
_TALLEST_BIN = 0.8


def draw_amplification(axes: Any) -> None:
    """Contours of κ/m over the two nuclear masses, in units of the WIMP's."""
    ratios = np.geomspace(0.03, 30, 400)
    light, heavy = np.meshgrid(ratios, ratios * 1.001)  # κ has a pole at equal masses
    amplification = np.ma.masked_where(heavy < light, error_amplification(1.0, light, heavy))
    contours = axes.contour(light, heavy, amplification, [2, 3, 4, 6, 10], colors="C0")
    axes.plot(ratios, ratios, label="equal targets", **GUIDE)
    axes.plot(ratios, ratios * GERMANIUM.mass / SILICON.mass, "C3", lw=1, label="Si and Ge")
    axes.set(xscale="log", yscale="log", xlim=ratios[[0, -1]], ylim=ratios[[0, -1]])
    axes.set(xlabel="Lighter nucleus / WIMP mass", ylabel="Heavier nucleus / WIMP mass")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.clabel(contours, fmt="%g", fontsize="small")
    axes.legend(loc="lower right", fontsize="small")


def draw_threshold_bias(
    axes: Any, masses: Floats, ratios: Mapping[tuple[float, bool], Sequence[float]]
) -> None:
    """`ratios` holds fitted over true mass, by threshold and by whether the edge terms are kept."""
    thresholds = sorted({threshold for threshold, _ in ratios})
    for (threshold, edge_terms), values in ratios.items():
        label = f"{threshold:g} keV, {'with' if edge_terms else 'without'} the rate at threshold"
        style = f"C{thresholds.index(threshold)}{'-' if edge_terms else '--'}"
        axes.plot(masses, values, style, label=label)
    axes.axhline(1, **GUIDE)
    axes.set(xlim=masses[[0, -1]], ylim=(0, 2.5), ylabel="Fitted / true mass")
    log_mass_axis(axes, "True mass [GeV]")
    axes.legend(fontsize="small")


def _medians(rows: Sequence[StudyRow]) -> list[Floats]:
    """The true masses, then the median estimates and ends. An open end runs off the plot."""
    keys = ("true_mass", "median_mass", "median_lower", "median_upper")
    return [np.clip(column(rows, key), _FITTED_RANGE[0] / 3, _FITTED_RANGE[1] * 3) for key in keys]


def _finish_mass_plot(axes: Any) -> None:
    axes.plot(_FITTED_RANGE, _FITTED_RANGE, **GUIDE)
    axes.set_xlim(10, 1000)
    log_mass_axis(axes, "True mass [GeV]")
    axes.set(yscale="log", ylim=_FITTED_RANGE, ylabel="Fitted mass [GeV]")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="upper left", fontsize="small")


def draw_functions(axes: Any, curves: Curves) -> None:
    """The median 1σ ends from each fit function, over the combined fit's band and median."""
    for index, (label, rows) in enumerate(curves.items()):
        truth, median, lower, upper = _medians(rows)
        if label == COMBINED:
            axes.fill_between(truth, lower, upper, color="k", alpha=0.13, lw=0)
            axes.plot(truth, median, "k", label=label)
        else:
            axes.plot(truth, lower, f"C{index}--", lw=1.1, label=label)
            axes.plot(truth, upper, f"C{index}--", lw=1.1)
    _finish_mass_plot(axes)


def draw_matchings(axes: Any, curves: Curves) -> None:
    """The median estimate (solid) and median 1σ ends (dashed) of each curve."""
    for index, (label, rows) in enumerate(curves.items()):
        truth, median, lower, upper = _medians(rows)
        axes.plot(truth, median, f"C{index}", label=label)
        for end in (lower, upper):
            axes.plot(truth, end, f"C{index}--", lw=0.9)
    _finish_mass_plot(axes)


def draw_mismatch(mass_axes: Any, chi2_axes: Any, curves: Curves) -> None:
    """The median estimate and the mean χ² against the mass at which the windows are matched."""
    for axes, key in ((mass_axes, "median_mass"), (chi2_axes, "mean_chi2")):
        for label, rows in curves.items():
            axes.plot(MATCH_MASSES, column(rows, key), "o-", ms=3, label=label)
        axes.axvline(MISMATCHED_TRUE_MASS, **GUIDE)
        axes.set_xlim(20, 1200)
        log_mass_axis(axes, "Mass matched at [GeV]")
    diagonal = np.geomspace(20, 400)
    mass_axes.plot(diagonal, diagonal, **GUIDE)
    mass_axes.set(ylim=(0, 400), ylabel="Median fitted mass [GeV]")
    mass_axes.legend(loc="upper left", fontsize="small")
    chi2_axes.set(ylim=(0, None), ylabel="Mean χ² (3 degrees of freedom)")


def draw_deviations(axes: Any, rows: Sequence[StudyRow]) -> None:
    """Histograms of δm. An underflow bin that would dwarf the rest is cut off and labelled."""
    draw_delta_m(rows, axes)
    axes.set_ylim(0, _TALLEST_BIN)
    for index, row in enumerate(rows):
        if (share := np.mean(row["delta_m"] < -5)) > 0.2:
            label = f"{share:.0%} lie\nbelow −5"
            axes.text(-4.7, 0.85 * _TALLEST_BIN, label, color=f"C{index}", fontsize="small")
