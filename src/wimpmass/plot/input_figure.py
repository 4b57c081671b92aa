"""Each detector's spectrum and curves, as they were read."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Bins
from wimpmass.detector.efficiency import efficiency_tables, efficiency_values
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.resolution import resolution_values
from wimpmass.detector.response_matrix import ResponseMatrix
from wimpmass.inference.panels import BinnedSpectrum, background_names, is_wide, spectrum_labels
from wimpmass.physics.curves import Curve
from wimpmass.plot import canvas
from wimpmass.plot.spectrum_figure import (
    FEWEST_SHOWN,
    background_label,
    draw_counts,
    set_energy_axis,
    set_rate_axis,
)

_MOST_BINS = 40
_RECOIL_ENERGY = "Recoil energy [keV]"


def input_panels(experiments: Sequence[Experiment]) -> canvas.Panels:
    """For each detector in turn: its spectrum, and each curve or matrix that it has."""
    return dict(itertools.chain(*(row.items() for row in _rows(experiments))))


def plot_inputs(experiments: Sequence[Experiment], path: canvas.PathLike | None = None) -> Any:
    """A row for each detector, unless none has more than a spectrum."""
    rows = [list(row) for row in _rows(experiments)]
    has_curves = max(map(len, rows)) > 1
    return canvas.figure_of(input_panels(experiments), path, rows=rows if has_curves else None)


def _rows(experiments: Sequence[Experiment]) -> list[canvas.Panels]:
    labels = unique_labels(experiments)
    things = [("detector", label) for label in labels]
    rows = map(_panels_of, labels, experiments)
    return [canvas.with_colours(row, things) for row in rows]


def _panels_of(label: str, experiment: Experiment) -> canvas.Panels:
    kinds: dict[str, Any] = {"spectrum": _draw_spectrum}
    for setting, draw in (
        ("efficiency", _draw_efficiency),
        ("measured_efficiency", _draw_measured_efficiency),
        ("quenching", _draw_quenching),
        ("resolution", _draw_resolution),
    ):
        if getattr(experiment, setting) is not None:
            kinds[setting.replace("_", "-")] = draw
    for element, matrix in _by_element(experiment.response).items():
        kinds[f"response-{element}".rstrip("-")] = functools.partial(_draw_matrix, element, matrix)
    return {f"{k}:{label}": functools.partial(draw, label, experiment) for k, draw in kinds.items()}


def _by_element(setting: Any) -> dict[str, Any]:
    """A setting that holds for all elements stands under the empty name."""
    return setting if isinstance(setting, dict) else {} if setting is None else {"": setting}


def _spaced(low: float, high: float, count: int) -> Floats:
    return (np.geomspace if is_wide(low, high) else np.linspace)(low, high, count)


def _span(experiment: Experiment) -> tuple[float, float]:
    """The measured energies of the window and of all the data."""
    given: object = experiment.observed
    seen = given.edges if isinstance(given, Bins) else experiment.energies
    low = min(experiment.q_min, seen.min(initial=math.inf))
    high = max(seen.max(initial=low), experiment.q_max if experiment.q_max < math.inf else 0)
    return low, high if high > low else low + 100


def _in_recoil_energy(experiment: Experiment, low: float, high: float) -> tuple[float, float]:
    """The recoils that any element has between these measured energies; with a matrix, all."""
    if matrices := _by_element(experiment.response):
        ends = np.concatenate([matrix.true_edges for matrix in matrices.values()])
    else:
        maps = experiment.energy_maps.values()
        ends = np.array([one.recoils([low, high]) for one in maps] if maps else [low, high])
    return float(ends.min()), float(ends.max())


def _draw_spectrum(label: str, experiment: Experiment, axes: Any) -> None:
    """All the data, also those outside the window, and the backgrounds as declared."""
    given: object = experiment.observed
    if isinstance(given, Bins):
        counts, edges = given.counts, given.edges
    else:
        bins = int(np.clip(math.sqrt(len(experiment.energies)), 5, _MOST_BINS))
        counts, edges = np.histogram(experiment.energies, _spaced(*_span(experiment), bins + 1))
    spectrum = BinnedSpectrum(label, experiment.energy_unit, edges, counts)
    named = zip(background_names(label, experiment), experiment.background, strict=True)
    curves = [
        (name, table.x, background.expected * table.y)
        for name, background in named
        if background.expected >= FEWEST_SHOWN
        for table in [background.table(experiment.q_min, experiment.q_max)]
    ]
    set_energy_axis(axes, [spectrum])
    set_rate_axis(axes, [spectrum], [rates for _, _, rates in curves])
    entries = {"data": draw_counts(axes, spectrum)} if counts.any() or not curves else {}
    for name, energies, rates in curves:
        style = canvas.background_style(axes, name)
        (entries[background_label(name, label)],) = axes.plot(energies, rates, **style)
    canvas.shade_outside(axes, experiment.q_min, experiment.q_max)
    canvas.label_axes(axes, title=label)
    names = [background_label(name, label) for name, _, _ in curves]
    canvas.legend(axes, entries, common={name: name for name in names})


def _energy_grid(
    axes: Any, experiment: Experiment, tables: Sequence[Any], is_recoil: bool
) -> Floats:
    """Set the axis of recoil or measured energy. The points along it include the tables' rows."""
    span, window = _span(experiment), (experiment.q_min, experiment.q_max)
    if is_recoil:
        span, window = (_in_recoil_energy(experiment, *ends) for ends in (span, window))
    if is_wide(*span):
        canvas.log_axis(axes, "x")
    axes.set_xlim(span)
    canvas.shade_outside(axes, *window)
    measured = spectrum_labels([experiment.energy_unit])[0]
    canvas.label_axes(axes, x=_RECOIL_ENERGY if is_recoil else measured)
    rows = [np.clip(table.x, *span) for table in tables if isinstance(table, Curve)]
    return np.unique(np.concatenate([_spaced(*span, 400), *rows]))


def _draw_curves(axes: Any, label: str, grid: Floats, curves: Mapping[str, Floats], y: str) -> None:
    """One curve in the detector's colour, or one for each of its elements."""
    entries = {}
    for element, values in curves.items():
        meaning = ("element", element) if len(curves) > 1 else ("detector", label)
        (entries[element],) = axes.plot(grid, values, color=canvas.colour(axes, *meaning))
    top = 1.1 * max(values.max() for values in curves.values()) or 1.0
    axes.set_ylim(-0.02 * top, top)
    canvas.label_axes(axes, title=label, y=y)
    canvas.legend(axes, entries if len(curves) > 1 else {}, headroom=False)


def _draw_efficiency(label: str, experiment: Experiment, axes: Any, is_recoil: bool = True) -> None:
    given = experiment.efficiency if is_recoil else experiment.measured_efficiency
    grid = _energy_grid(axes, experiment, list(efficiency_tables(given)), is_recoil)
    curves = {element: efficiency_values(given, element, grid) for element in _by_element(given)}
    _draw_curves(axes, label, grid, curves, "Efficiency" if is_recoil else "Measured efficiency")


_draw_measured_efficiency = functools.partial(_draw_efficiency, is_recoil=False)


def _draw_quenching(label: str, experiment: Experiment, axes: Any) -> None:
    tables = list(_by_element(experiment.quenching).values())
    grid = _energy_grid(axes, experiment, tables, is_recoil=True)
    grid = grid[grid > 0]
    curves = {
        element: (grid >= one.cutoff) * one.visible(grid) / grid
        for element, one in experiment.energy_maps.items()
    }
    _draw_curves(axes, label, grid, curves, "Quenching factor")


def _draw_resolution(label: str, experiment: Experiment, axes: Any) -> None:
    grid = _energy_grid(axes, experiment, [experiment.resolution], is_recoil=False)
    widths = resolution_values(experiment.resolution, grid)
    _draw_curves(axes, label, grid, {"": widths}, f"Resolution σ [{experiment.energy_unit}]")


def _draw_matrix(
    element: str, matrix: ResponseMatrix, label: str, experiment: Experiment, axes: Any
) -> None:
    """The probability per unit of the measured quantity, with lines at the window's ends."""
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm

    ends = [canvas.faded(axes, strength=0), canvas.colour(axes, "detector", label)]
    shades = {"cmap": LinearSegmentedColormap.from_list("", ends), "norm": PowerNorm(0.5, vmin=0)}
    edges, unit = matrix.measured_edges, matrix.unit
    densities = (matrix.probabilities / np.diff(edges)).T
    mesh = axes.pcolormesh(matrix.true_edges, edges, densities, rasterized=True, **shades)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    canvas.label_axes(bar.ax, y=f"Probability per {unit}")
    for end in (experiment.q_min, experiment.q_max):
        if edges[0] < end < edges[-1]:
            axes.axhline(end, **canvas.guide_style(axes) | {"zorder": 2})
    title = f"{label}, {element}" if element else label
    canvas.label_axes(axes, title=title, x=_RECOIL_ENERGY, y=f"Measured energy [{unit}]")
