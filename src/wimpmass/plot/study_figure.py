"""Plots of toy studies."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.mass_test import REPORTED_SIGMAS, p_value_of
from wimpmass.plot import canvas
from wimpmass.studies.result import StudyResult, StudyRow, column

_WIDEST_RATIO = 10.0  # of a fitted to the true mass, on the axis
DELTA_M_EDGES = np.linspace(-5.125, 5.125, 42)


def study_panels(result: StudyResult) -> canvas.Panels:
    """The estimates, the coverage and, if the toys are at hand, δm at each true mass."""
    panels = {
        "estimates": functools.partial(draw_estimates, result.rows),
        "coverage": functools.partial(draw_coverage, result.rows),
    }
    for mass in sorted({row.true_mass for row in result.rows if len(row.records)}):
        rows = [row for row in result.rows if row.true_mass == mass]
        panels[f"delta-m:{mass:g}"] = functools.partial(_draw_toys, rows)
    return panels


def plot_study(result: StudyResult, path: canvas.PathLike | None = None) -> Any:
    """One figure: the estimates, the coverage, and δm at the heaviest mass."""
    panels = list(study_panels(result).items())
    return canvas.figure_of(dict(panels[:2] + panels[2:][-1:]), path)


def _by_title(rows: Sequence[StudyRow]) -> dict[str, list[StudyRow]]:
    groups: dict[str, list[StudyRow]] = {}
    for row in sorted(rows, key=lambda row: row.true_mass):
        groups.setdefault(row.title, []).append(row)
    return groups


def _shifted_masses(axes: Any, rows: Sequence[StudyRow], index: int, count: int) -> Floats:
    """The true masses, moved a little so that the methods' error bars do not hide each other."""
    low, high = axes.get_xlim()
    return column(rows, "true_mass") * (high / low) ** (0.015 * (index - (count - 1) / 2))


def _set_mass_axis(axes: Any, rows: Sequence[StudyRow]) -> None:
    masses = column(rows, "true_mass")
    canvas.log_mass_axis(axes, "True mass [GeV]")
    axes.set_xlim(masses.min() / 1.3, masses.max() * 1.3)


def _ratios(rows: Sequence[StudyRow]) -> Floats:
    """The median estimate and the median 1σ ends over the true mass, in rows."""
    medians = [column(rows, f"median_{key}") for key in ("mass", "lower", "upper")]
    return np.array(medians) / column(rows, "true_mass")


def draw_estimates(rows: Sequence[StudyRow], axes: Any) -> None:
    """The median estimate and median 1σ ends over the true mass. An open end is an arrow."""
    groups, entries = _by_title(rows), {}
    ratios = _ratios(rows)
    is_closed = (ratios > 0) & (ratios < math.inf)
    shown = np.append(ratios[is_closed], 1.0).clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    margin = max(shown.max() / shown.min(), 1.01) ** (0.1 if is_closed.all() else 0.3)
    _set_mass_axis(axes, rows)
    canvas.log_axis(axes, "y")
    axes.set_ylim(shown.min() / margin, shown.max() * margin)
    axes.axhline(1, **canvas.guide_style(axes))
    for index, (title, group) in enumerate(groups.items()):
        x, color = (
            _shifted_masses(axes, group, index, len(groups)),
            canvas.colour(axes, "fit", title),
        )
        median, lower, upper = _ratios(group)
        canvas.intervals(axes, x, lower, upper, color)
        style = {"ms": canvas.marker_size(), "lw": canvas.width(0.5), "color": color}
        (entries[title],) = axes.plot(x, median, "o-", **style)
    canvas.label_axes(axes, title="Median estimate and 1σ ends", y="Fitted / true mass")
    canvas.legend(axes, entries, headroom=bool(is_closed.all()))


def draw_coverage(rows: Sequence[StudyRow], axes: Any) -> None:
    """How often the 1σ (full) and 2σ (hollow) intervals hold the true mass."""
    groups = _by_title(rows)
    entries: dict[str, Any] = {}
    _set_mass_axis(axes, rows)
    faces = None, canvas.faded(axes, strength=0)
    for sigma, dashes, face in zip(REPORTED_SIGMAS, ("-", ":"), faces, strict=True):
        axes.axhline(100 * (1 - p_value_of(sigma)), **canvas.guide_style(axes))
        for index, (title, group) in enumerate(groups.items()):
            key = f"coverage_{sigma}sigma"
            coverage, error = (100 * column(group, name) for name in (key, f"{key}_error"))
            x = _shifted_masses(axes, group, index, len(groups))
            style = {"marker": "o", "ls": dashes, "ms": canvas.marker_size(), "mfc": face}
            bars = axes.errorbar(
                x, coverage, error, color=canvas.colour(axes, "fit", title), **style
            )
            entries.setdefault(title, bars)
    axes.set_ylim(max(0.0, min(axes.dataLim.y0 - 15, 40)), 102)
    canvas.label_axes(axes, title="Coverage at 1σ (full) and 2σ (hollow)", y="Coverage [%]")
    canvas.legend(axes, entries, headroom=False)


def delta_m_density(row: StudyRow) -> Floats:
    """The share of toys per unit of δm. The bins at ±5 hold all that lies beyond."""
    counts = np.histogram(np.clip(row["delta_m"], -5, 5), DELTA_M_EDGES)[0]
    return np.asarray(counts / len(row.records) / np.diff(DELTA_M_EDGES))


def _draw_toys(rows: Sequence[StudyRow], axes: Any) -> None:
    densities = {row.title: delta_m_density(row) for row in rows}
    draw_delta_m(densities, f"δm at {rows[0].true_mass:g} GeV", axes)


def draw_delta_m(densities: Mapping[str, Floats], title: str, axes: Any) -> None:
    """Each fit's histogram of δm, against a unit Gaussian."""
    entries = {}
    for fit, density in densities.items():
        style = {"color": canvas.colour(axes, "fit", fit), "lw": canvas.width(0.8)}
        entries[fit] = axes.stairs(density, DELTA_M_EDGES, **style)
    x = np.linspace(-5, 5, 201)
    gaussian = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
    (entries["unit Gaussian"],) = axes.plot(x, gaussian, color=canvas.ink(), lw=canvas.width(0.5))
    axes.set_ylim(bottom=0)
    canvas.label_axes(axes, title=title, x="δm", y="Share of toys per unit")
    canvas.legend(axes, entries)
