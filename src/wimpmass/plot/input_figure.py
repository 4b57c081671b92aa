"""Each detector's spectrum and curves, as they were read."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Bins
from wimpmass.detector.efficiency import efficiency_tables, efficiency_values
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.resolution import resolution_values
from wimpmass.inference.panels import BinnedSpectrum, background_names, energy_unit, is_wide
from wimpmass.physics.curves import Curve
from wimpmass.plot import canvas
from wimpmass.plot.legends import GUIDE
from wimpmass.plot.spectrum_figure import draw_counts, set_energy_axis, set_rate_axis

_MOST_BINS = 40


def input_panels(experiments: Sequence[Experiment]) -> canvas.Panels:
    """For each detector in turn: its spectrum, and each kind of curve that any of them has."""
    kinds = {"spectrum": _draw_spectrum}
    if any(e.efficiency is not None or e.measured_efficiency is not None for e in experiments):
        kinds["efficiency"] = _draw_efficiencies
    if any(experiment.resolution is not None for experiment in experiments):
        kinds["resolution"] = _draw_resolution
    return {
        f"{kind}:{label}": functools.partial(draw, label, experiment)
        for label, experiment in zip(unique_labels(experiments), experiments, strict=True)
        for kind, draw in kinds.items()
    }


def plot_inputs(experiments: Sequence[Experiment], path: canvas.PathLike | None = None) -> Any:
    """A row for each detector."""
    panels = input_panels(experiments)
    return canvas.figure_of(panels, path, len(panels) // len(experiments))


def _spaced(low: float, high: float, count: int) -> Floats:
    return (np.geomspace if is_wide(low, high) else np.linspace)(low, high, count)


def _span(experiment: Experiment) -> tuple[float, float]:
    """The measured energies of the window and of all the data."""
    given: object = experiment.observed
    seen = given.edges if isinstance(given, Bins) else experiment.energies
    low = min(experiment.q_min, seen.min(initial=math.inf))
    high = max(seen.max(initial=low), experiment.q_max if experiment.q_max < math.inf else 0)
    return low, high if high > low else low + 100


def _grid(low: float, high: float, tables: Sequence[Any]) -> Floats:
    """Energies that include every row of these tables."""
    rows = [np.clip(table.x, low, high) for table in tables if isinstance(table, Curve)]
    return np.unique(np.concatenate([_spaced(low, high, 400), *rows]))


def _shade_outside(axes: Any, low: float, high: float) -> None:
    first, last = axes.get_xlim()
    for ends in ((first, low), (high, last)):
        if ends[0] < ends[1]:
            axes.axvspan(*ends, color=canvas.faded(axes, strength=0.1), zorder=0, gid=GUIDE)


def _draw_spectrum(label: str, experiment: Experiment, axes: Any) -> None:
    """All the data, also those outside the window, and the backgrounds as declared."""
    given: object = experiment.observed
    if isinstance(given, Bins):
        counts, edges = given.counts, given.edges
    else:
        bins = int(np.clip(math.sqrt(len(experiment.energies)), 5, _MOST_BINS))
        counts, edges = np.histogram(experiment.energies, _spaced(*_span(experiment), bins + 1))
    spectrum = BinnedSpectrum(label, energy_unit(experiment), edges, counts)
    tables = [b.table(experiment.q_min, experiment.q_max) for b in experiment.background]
    rates = [b.expected * table.y for b, table in zip(experiment.background, tables, strict=True)]
    set_energy_axis(axes, [spectrum])
    set_rate_axis(axes, [spectrum], rates)
    entries = {"data": draw_counts(axes, spectrum)} if counts.any() or not tables else {}
    for name, table, rate in zip(background_names(label, experiment), tables, rates, strict=True):
        color = canvas.colour(axes, "background", name)
        (entries[name],) = axes.plot(table.x, rate, color=color, ls=":")
    _shade_outside(axes, experiment.q_min, experiment.q_max)
    canvas.label_axes(axes, title=label)
    canvas.legend(axes, entries)


def _set_curve_axes(axes: Any, experiment: Experiment, grid: Floats) -> None:
    if is_wide(grid[0], grid[-1]):
        canvas.log_axis(axes, "x")
    axes.set_xlim(grid[0], grid[-1])
    _shade_outside(axes, experiment.q_min, experiment.q_max)


def _efficiencies(experiment: Experiment, grid: Floats) -> Iterator[tuple[str, Floats]]:
    for kind, efficiency in (
        ("in true energy", experiment.efficiency),
        ("in measured energy", experiment.measured_efficiency),
    ):
        if isinstance(efficiency, dict):
            for element in efficiency:
                yield f"{element}, {kind}", efficiency_values(efficiency, element, grid)
        elif efficiency is not None:
            yield kind, efficiency_values(efficiency, "", grid)


def _draw_efficiencies(label: str, experiment: Experiment, axes: Any) -> None:
    both = experiment.efficiency, experiment.measured_efficiency
    grid = _grid(*_span(experiment), [table for one in both for table in efficiency_tables(one)])
    curves = dict(_efficiencies(experiment, grid)) or {"none given": np.ones_like(grid)}
    entries = {
        name: axes.plot(grid, values, color=canvas.colour(axes, "curve", name))[0]
        for name, values in curves.items()
    }
    _set_curve_axes(axes, experiment, grid)
    axes.set_ylim(-0.02, 1.05)
    canvas.label_axes(axes, title=label, x="Recoil energy [keV]", y="Efficiency")
    canvas.legend(axes, entries, headroom=False)


def _draw_resolution(label: str, experiment: Experiment, axes: Any) -> None:
    grid = _grid(*_span(experiment), [experiment.resolution])
    widths = resolution_values(experiment.resolution, grid)
    axes.plot(grid, widths, color=canvas.colour(axes, "detector", label))
    _set_curve_axes(axes, experiment, grid)
    top = 1.1 * widths.max() or 1.0
    axes.set_ylim(-0.02 * top, top)
    canvas.label_axes(axes, title=label, x="Recoil energy [keV]", y="Resolution σ [keV]")
