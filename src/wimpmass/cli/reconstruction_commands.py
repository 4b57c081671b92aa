"""Commands that go on from the mass: to the speed distribution, and to the cross section."""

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
from wimpmass.inference.checks import has_two_targets
from wimpmass.physics.halos import LOCAL_DENSITY
from wimpmass.reconstruction.cross_section import cross_section_bound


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


def cross_section(
    path: AnalysisFile,
    mass: Annotated[
        list[float] | None,
        typer.Option(help="GeV; repeat it for each. By default those around the fitted mass."),
    ] = None,
    cl: Annotated[float, typer.Option(help="The one-sided confidence level.")] = 0.9,
    density: Density = LOCAL_DENSITY,
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Bound the cross section from below at each mass, for any halo."""
    with reporting():
        analysis = load_with_flags(path, max_speed=max_speed)
        must_fit = not mass and has_two_targets(analysis.experiments)
        found = cross_section_bound(
            analysis.experiments,
            masses=mass or None,
            mass_fit=quoted_fit(analysis) if must_fit else None,
            cl=cl,
            density=density,
            **physics_options(analysis),
        )
        found = dataclasses.replace(found, inputs=analysis.checksums)
        present(found, as_json, plot_file)
