"""Commands for null results: limits on the cross section, and bounds on the halo."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from wimpmass._util.errors import InputError
from wimpmass.cli.console import AnalysisFile, AsJson, PlotFile, given, present, reporting
from wimpmass.cli.fit_commands import MaxSpeed, load_with_flags, physics_options
from wimpmass.inference.result import Result
from wimpmass.io.config.study_file import load_study
from wimpmass.io.config.toml_file import TomlFile
from wimpmass.io.results import load_results
from wimpmass.limits import halo as halo_limits
from wimpmass.limits.exclusion import sensitivity, upper_limit
from wimpmass.limits.results import Sensitivity, UpperLimit
from wimpmass.limits.statistics import STATISTICS

Statistic = Annotated[str, typer.Option(help=f"One of {', '.join(STATISTICS)}.")]
Level = Annotated[float, typer.Option(help="The confidence level.")]


def limit(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="ANALYSIS.toml", help="An analysis file; or a study file, for its sensitivity."
        ),
    ],
    mass: Annotated[
        list[float] | None,
        typer.Option(help="GeV; repeat it for each. By default all in reach, up to 1 TeV."),
    ] = None,
    cl: Level = 0.9,
    halo: Annotated[
        str | None, typer.Option(help="A halo's name. By default the file's, or else shm.")
    ] = None,
    statistic: Statistic = "auto",
    calibration: Annotated[str, typer.Option(help="Of CLs: auto, asymptotic or toys.")] = "auto",
    toys: Annotated[int | None, typer.Option(help="For each hypothesis and trial signal.")] = None,
    seed: Annotated[int | None, typer.Option(help="Which toys those are.")] = None,
    region: Annotated[
        Path | None,
        typer.Option(metavar="FIT.json", help="A saved fixed-halo fit, whose region to plot too."),
    ] = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Set an upper limit on the cross section, beside the limit to expect."""
    with reporting():
        fit = None if region is None else _fit_with_region(region, plot_file)
        options = given(masses=mass or None, halo=halo, toys=toys, seed=seed)
        options |= {"cl": cl, "calibration": calibration}
        found: UpperLimit | Sensitivity
        if "wimp" not in TomlFile(path).content:
            found = _observed(path, statistic, options)
        elif statistic in ("auto", "cls"):
            plan = load_study(path)
            physics: dict[str, Any] = {"halo": plan.halo, "interaction": plan.interaction}
            found = sensitivity(plan.experiments, **physics | options)
        else:
            raise InputError("A study file has only the sensitivity of CLs. Leave out --statistic.")
        present(found, as_json, None)
        if plot_file is not None:
            found.plot(plot_file, region=fit)


def _observed(path: Path, statistic: str, options: dict[str, Any]) -> UpperLimit:
    """With the expected limit, if that is of the same statistic."""
    analysis = load_with_flags(path)
    own = {k: v for k, v in analysis.options.items() if k in ("halo", "fn_fp", "interaction")}
    experiments, options = analysis.experiments, own | options
    found = upper_limit(experiments, statistic=statistic, **options)
    if statistic in ("auto", "cls") and not any(e.has_unknown_background for e in experiments):
        found = found.with_expected(sensitivity(experiments, **options))
    return dataclasses.replace(found, inputs=analysis.checksums)


def _fit_with_region(path: Path, plot_file: Path | None) -> Result:
    if plot_file is None:
        raise InputError("--region is for the figure. Give --plot too.")
    for result in load_results(path):
        if result.cross_section is not None:
            return result
    raise InputError(f"{path} holds no region. Write it with: fit --method fixed-halo --json")


def halo_bounds(
    path: AnalysisFile,
    mass: Annotated[float, typer.Option(help="The WIMP's, in GeV.")],
    speed: Annotated[
        list[float] | None,
        typer.Option(help="km/s; repeat it for each. By default all in reach."),
    ] = None,
    cl: Level = 0.9,
    statistic: Statistic = "auto",
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Compare hints and null results at one mass, for any halo."""
    with reporting():
        analysis = load_with_flags(path, max_speed=max_speed)
        physics = given(**physics_options(analysis))
        found = halo_limits.halo_bounds(
            analysis.experiments, mass, speed or None, cl=cl, statistic=statistic, **physics
        )
        present(dataclasses.replace(found, inputs=analysis.checksums), as_json, plot_file)
