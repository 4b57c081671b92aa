"""Plots of toy studies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass.inference.mass_test import REPORTED_SIGMAS, p_value_of
from wimpmass.plot.canvas import (
    PathLike,
    current_axes,
    finish,
    log_mass_axis,
    new_figure,
    plain_legend,
)
from wimpmass.studies.result import StudyResult, StudyRow

_TRUE_MASS = "True mass [GeV]"


def _by_title(rows: Sequence[StudyRow]) -> dict[str, list[StudyRow]]:
    groups: dict[str, list[StudyRow]] = {}
    for row in sorted(rows, key=lambda row: row.true_mass):
        groups.setdefault(row.title, []).append(row)
    return groups


def _column(rows: Sequence[StudyRow], key: str) -> np.ndarray:
    return np.array([row.summary[key] for row in rows], float)


def _shifted_masses(rows: Sequence[StudyRow], index: int, count: int) -> np.ndarray:
    """The true masses, moved a little so that the methods' error bars do not hide each other."""
    return np.asarray(_column(rows, "true_mass") * 1.025 ** (index - (count - 1) / 2))


def _set_mass_axis(axes: Any, rows: Sequence[StudyRow]) -> None:
    masses = _column(rows, "true_mass")
    axes.set_xlim(masses.min() / 1.3, masses.max() * 1.3)
    log_mass_axis(axes, _TRUE_MASS)


def draw_estimates(rows: Sequence[StudyRow], axes: Any = None) -> Any:
    """The median estimate and median 1σ ends over the true mass. An open end runs off the plot."""
    axes, groups, handles = current_axes(axes), _by_title(rows), []
    for index, group in enumerate(groups.values()):
        truth, x = _column(group, "true_mass"), _shifted_masses(group, index, len(groups))
        low, high = (
            np.clip(_column(group, f"median_{end}") / truth, 0.01, 100)
            for end in ("lower", "upper")
        )
        axes.vlines(x, low, high, color=f"C{index}")
        handles += axes.plot(
            x, _column(group, "median_mass") / truth, "o-", ms=4, lw=0.8, color=f"C{index}"
        )
    axes.axhline(1, color="0.7", lw=0.8, zorder=0)
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    ticks = (
        [0.1, 0.2, 0.5, 1, 2, 5, 10] if high / low > 4 else np.round(np.geomspace(low, high, 7), 2)
    )
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.tick_params(axis="y", which="minor", labelleft=False)
    axes.set(ylim=(max(low, 0.1), min(high, 10)), ylabel="Fitted / true mass")
    axes.set_title("Median estimate and 1σ ends", fontsize="medium")
    _set_mass_axis(axes, rows)
    plain_legend(axes, handles, list(groups))
    return axes


def draw_coverage(rows: Sequence[StudyRow], axes: Any = None) -> Any:
    """How often the 1σ (full) and 2σ (open) intervals hold the true mass."""
    axes, groups, handles = current_axes(axes), _by_title(rows), []
    for sigma, marker, face in zip(REPORTED_SIGMAS, ("o-", "o:"), (None, "white"), strict=True):
        axes.axhline(100 * (1 - p_value_of(sigma)), color="0.7", lw=0.8, zorder=0)
        for index, group in enumerate(groups.values()):
            key = f"coverage_{sigma}sigma"
            coverage, error = (100 * _column(group, name) for name in (key, f"{key}_error"))
            x = _shifted_masses(group, index, len(groups))
            handles.append(
                axes.errorbar(x, coverage, error, fmt=marker, ms=4, mfc=face, color=f"C{index}")
            )
    axes.set(ylim=(0, 101), ylabel="Coverage [%]")
    axes.set_title("Coverage at 1σ (full) and 2σ (open)", fontsize="medium")
    _set_mass_axis(axes, rows)
    plain_legend(axes, handles[: len(groups)], list(groups), loc="lower left")
    return axes


def draw_delta_m(rows: Sequence[StudyRow], axes: Any = None) -> Any:
    """Histograms of δm against a unit Gaussian. The bins at ±5 hold all that lies beyond."""
    axes, handles = current_axes(axes), []
    edges = np.linspace(-5.125, 5.125, 42)
    for index, row in enumerate(rows):
        counts = np.histogram(np.clip(row["delta_m"], -5, 5), edges)[0]
        handles.append(
            axes.stairs(counts / len(row.records) / np.diff(edges), edges, color=f"C{index}")
        )
    x = np.linspace(-5, 5, 201)
    axes.plot(x, np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), color="0.7", lw=0.8, zorder=0)
    axes.set(xlabel="δm", ylabel="Share of toys per unit", ylim=(0, axes.get_ylim()[1] * 1.25))
    axes.set_title(f"δm at {rows[0].true_mass:g} GeV", fontsize="medium")
    plain_legend(axes, handles, [row.title for row in rows])
    return axes


def plot_study(result: StudyResult, path: PathLike | None = None) -> Any:
    """One figure: the estimates, the coverage, and δm at the heaviest mass."""
    figure, axes = new_figure(3, to_file=path is not None)
    heaviest = max(row.true_mass for row in result.rows)
    draw_estimates(result.rows, axes[0])
    draw_coverage(result.rows, axes[1])
    draw_delta_m([row for row in result.rows if row.true_mass == heaviest], axes[2])
    return finish(figure, path)
