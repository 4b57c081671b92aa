"""The command for the speed distribution and the coupling."""

from __future__ import annotations

import dataclasses
from typing import Annotated

import typer

from wimpmass import reconstruction
from wimpmass.cli.console import AnalysisFile, AsJson, PlotFile, present, reporting
from wimpmass.cli.fit_commands import (
    Density,
    MaxSpeed,
    load_with_flags,
    physics_options,
    quoted_fit,
)
from wimpmass.physics.halos import LOCAL_DENSITY


def reconstruct(
    path: AnalysisFile,
    mass: Annotated[float | None, typer.Option(help="GeV. By default it is fitted.")] = None,
    mass_error: Annotated[float | None, typer.Option(help="GeV, for --mass.")] = None,
    density: Density = LOCAL_DENSITY,
    bins: Annotated[int | None, typer.Option(help="By default the events decide.")] = None,
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Reconstruct the speed distribution, its moments and the coupling."""
    with reporting():
        analysis = load_with_flags(path, max_speed=max_speed)
        must_fit = mass is None and mass_error is None and len(analysis.experiments) > 1
        found = reconstruction.reconstruct(
            analysis.experiments,
            mass=quoted_fit(analysis) if must_fit else mass,
            mass_error=mass_error,
            density=density,
            bins=bins,
            **physics_options(analysis),
        )
        found = dataclasses.replace(found, inputs=analysis.checksums)
        present(found, as_json, plot_file)
