"""The command that shows how an analysis file was understood."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wimpmass._util.tables import Table, format_number
from wimpmass.cli.console import AnalysisFile, PlotFile, reporting, show, warn
from wimpmass.cli.fit_commands import load_with_flags
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.inference.checks import input_warnings
from wimpmass.io.config.analysis import Analysis
from wimpmass.physics.curves import Curve
from wimpmass.physics.nuclei import Target, describe_composition
from wimpmass.plot.input_figure import plot_inputs


def check(path: AnalysisFile, plot_file: PlotFile = None) -> None:
    """Show how the targets and the files were understood, without fitting."""
    with reporting():
        analysis = load_with_flags(path)
        labels = unique_labels(analysis.experiments)
        detectors = list(map(_detector_row, labels, analysis.experiments))
        headers = ["detector", "target, by mass", "window", "exposure [kg day]", "events"]
        show(Table(headers, detectors), None)
        if files := list(_file_rows(analysis, labels)):
            print()
            headers = ["detector", "key", "file", "read as", "columns", "unit", "rows", "range"]
            show(Table(headers, files), None)
        warn(input_warnings(analysis.experiments))
        if plot_file is not None:
            plot_inputs(analysis.experiments, plot_file)


def _detector_row(label: str, experiment: Experiment) -> list[str]:
    data = experiment.data
    events = f"{len(experiment.events)} of {len(experiment.energies)} in the window"
    if isinstance(data, Bins):
        events = f"{data.counts.sum():g} in {len(data.counts)} bins"
    window = f"{_span([experiment.q_min, experiment.q_max])} {experiment.energy_unit}"
    exposure = format_number(experiment.exposure, 4) or "none"
    return [label, _composition(experiment.target), window, exposure, events]


def _composition(target: Target) -> str:
    """A compound's elements, or else the isotopes."""
    shares = target.composition
    if not target.is_compound:
        isotopes = (f"{nucleus.element}{nucleus.mass_number:g}" for nucleus in target.nuclei)
        shares = dict(zip(isotopes, target.mass_fractions, strict=True))
    parts = [describe_composition({part: share}) for part, share in shares.items()]
    return ",\n".join(", ".join(parts[start : start + 3]) for start in range(0, len(parts), 3))


def _file_rows(analysis: Analysis, labels: tuple[str, ...]) -> Iterator[list[str]]:
    for file in analysis.files:
        summary = file.reading.summary
        unit = analysis.experiments[file.experiment].energy_unit if file.is_measured else "keV"
        yield [
            labels[file.experiment],
            file.key,
            file.name + (f"\nsheet {summary.part}" if summary.part else ""),
            summary.kind,
            "\n".join(summary.columns),
            summary.unit,
            str(summary.rows),
            _range(file.reading.value, unit),
        ]


def _range(value: Any, unit: str) -> str:
    if isinstance(value, Curve):
        return f"{_span(value.x)} {unit}\nvalues {_span(value.y)}"
    if np.ndim(value) == 2:
        return f"rows add up to {_span(value.sum(axis=1))}"
    energies = value.edges if isinstance(value, Bins) else value
    return f"{_span(energies)} {unit}" if len(energies) else ""


def _span(values: Any) -> str:
    ends = np.min(values), np.max(values)
    return "–".join(f"{end:.4g}" if math.isfinite(end) else "∞" for end in ends)
