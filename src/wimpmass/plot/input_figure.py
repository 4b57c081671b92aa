"""Each detector's spectrum and curves, as they were read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.tables import printable
from wimpmass.detector.data import Bins
from wimpmass.detector.efficiency import efficiency_tables, efficiency_values
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.resolution import resolution_values
from wimpmass.physics.curves import Curve
from wimpmass.plot.canvas import PathLike, finish, new_figure, plain_legend

_MOST_BINS = 60
# A window wider than this ratio hides its threshold on a linear axis.
_LOGARITHMIC_ABOVE = 200


def plot_inputs(experiments: Sequence[Experiment], path: PathLike | None = None) -> Any:
    """A row for each detector: its spectrum and backgrounds, efficiencies, and resolution."""
    panels = [_draw_spectrum]
    if any(e.efficiency is not None or e.measured_efficiency is not None for e in experiments):
        panels.append(_draw_efficiencies)
    if any(experiment.resolution is not None for experiment in experiments):
        panels.append(_draw_resolution)
    figure, all_axes = new_figure(len(panels), len(experiments), to_file=path is not None)
    remaining = iter(all_axes)
    for label, experiment in zip(unique_labels(experiments), experiments, strict=True):
        grid = _grid(experiment)
        for draw, axes in zip(panels, remaining, strict=False):
            draw(axes, experiment, grid)
            axes.set_title(printable(label), parse_math=False, usetex=False)
            axes.set_xscale("log" if _is_wide(grid[0], grid[-1]) else "linear")
            axes.set(xlabel="recoil energy [keV]", xlim=(grid[0], grid[-1]))
            for outside in ((grid[0], experiment.q_min), (experiment.q_max, grid[-1])):
                if outside[0] < outside[1]:
                    axes.axvspan(*outside, color="0.9", zorder=0)
    return finish(figure, path)


def _is_wide(low: float, high: float) -> bool:
    return 0 < _LOGARITHMIC_ABOVE * low < high


def _spaced(low: float, high: float, count: int) -> Floats:
    return (np.geomspace if _is_wide(low, high) else np.linspace)(low, high, count)


def _grid(experiment: Experiment) -> Floats:
    """Energies over the window and all the data, with every row of the detector's tables."""
    given: object = experiment.observed
    seen = given.edges if isinstance(given, Bins) else experiment.energies
    low = min(experiment.q_min, seen.min(initial=math.inf))
    high = max(seen.max(initial=low), experiment.q_max if experiment.q_max < math.inf else 0)
    high = high if high > low else low + 100
    tables = [
        *efficiency_tables(experiment.efficiency),
        *efficiency_tables(experiment.measured_efficiency),
        *(background.shape for background in experiment.background),
        experiment.resolution,
    ]
    rows = [np.clip(table.x, low, high) for table in tables if isinstance(table, Curve)]
    return np.unique(np.concatenate([_spaced(low, high, 400), *rows]))


def _draw_spectrum(axes: Any, experiment: Experiment, grid: Floats) -> None:
    given: object = experiment.observed
    if isinstance(given, Bins):
        counts, edges = given.counts, given.edges
    else:
        bins = int(np.clip(2 * math.sqrt(len(experiment.energies)), 5, _MOST_BINS))
        counts, edges = np.histogram(experiment.energies, _spaced(grid[0], grid[-1], bins + 1))
    handles, labels = [axes.stairs(counts / np.diff(edges), edges, color="k")], ["observed"]
    for number, background in enumerate(experiment.background, 1):
        table = background.table(experiment.q_min, experiment.q_max)
        handles += axes.plot(table.x, background.expected * table.y)
        labels.append(background.name or f"background {number}")
    if counts.any():
        densities = (counts / np.diff(edges))[counts > 0]
        axes.set_yscale("log")
        axes.set_ylim(bottom=densities.min() / 30)
    axes.set_ylabel("events per keV")
    plain_legend(axes, handles, labels)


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


def _draw_efficiencies(axes: Any, experiment: Experiment, grid: Floats) -> None:
    curves = dict(_efficiencies(experiment, grid)) or {"none given": np.ones_like(grid)}
    handles = [axes.plot(grid, values)[0] for values in curves.values()]
    axes.set(ylabel="efficiency", ylim=(-0.02, 1.05))
    plain_legend(axes, handles, list(curves))


def _draw_resolution(axes: Any, experiment: Experiment, grid: Floats) -> None:
    widths = resolution_values(experiment.resolution, grid)
    axes.plot(grid, widths)
    top = 1.1 * widths.max() or 1.0
    axes.set(ylabel="resolution σ [keV]", ylim=(-0.02 * top, top))
