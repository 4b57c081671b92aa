"""Commands that work on planned detectors."""

from __future__ import annotations

import contextlib
import logging
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from wimpmass._util.arguments import check_integer
from wimpmass._util.errors import InputError, import_extra
from wimpmass.cli.console import AsJson, PlotFile, StudyFile, given, present, reporting, tell
from wimpmass.io.config.analysis_writer import save_analysis
from wimpmass.io.config.study_file import load_study
from wimpmass.studies import forecasts, runner, simulation

_INTERRUPTED = 130  # the exit status that shells give after Ctrl-C
_CONNECT_SECONDS = 15
_MOST_SCANNED = 200

Seed = Annotated[int | None, typer.Option(help="Use this seed instead of the file's.")]


def simulate(
    path: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    mass: Annotated[float | None, typer.Option(help="GeV; by default the file's first.")] = None,
    toy: Annotated[int, typer.Option(help="The number of the study's toy to write.")] = 0,
    seed: Seed = None,
) -> None:
    """Write one simulated data set, ready for `fit`."""
    with reporting():
        plan = load_study(path)
        plan = plan.replace(mass=plan.masses[0] if mass is None else mass, **given(seed=seed))
        what = f"toy {toy} of seed {plan.seed}, for a WIMP of {plan.masses[0]:g} GeV"
        save_analysis(
            simulation.simulate(plan, toy=toy),
            out,
            header=f"Simulated: {what}.",
            interaction=plan.interaction,
        )
    tell(f"Wrote {what}. Next: wimpmass fit {out / 'analysis.toml'}")


def study(
    path: StudyFile,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the work here, to resume or extend.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Cores to use; by default all.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this dask.distributed cluster.")
    ] = None,
    toys: Annotated[int | None, typer.Option(help="Use this many instead of the file's.")] = None,
    seed: Seed = None,
    plot_file: PlotFile = None,
) -> None:
    """Fit many toys: the precision, bias and coverage to expect."""
    with reporting():
        plan = load_study(path).replace(**given(toys=toys, seed=seed))
        with contextlib.nullcontext() if scheduler is None else _connect(scheduler) as client:
            try:
                result = runner.study(plan, workers=workers, executor=client, out=out)
            except KeyboardInterrupt as interrupt:  # its note says how to resume
                tell(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
                raise typer.Exit(_INTERRUPTED) from None
        present(result, as_json, plot_file)


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    # The client logs a traceback for each fault that the study then reports in a sentence.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        if not address.strip():  # without an address Dask would start a cluster of its own
            raise ValueError("the address is empty")
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check that it is running."
        ) from None


def forecast(
    path: StudyFile,
    precision: Annotated[
        float | None, typer.Option(help="Give the exposure needed for this relative error.")
    ] = None,
    as_json: AsJson = False,
    scan: Annotated[
        int | None,
        typer.Option(metavar="N", help="Use N masses, from the file's lightest to its heaviest."),
    ] = None,
    plot_file: PlotFile = None,
) -> None:
    """The events, significance and interval to expect, with no toys."""
    with reporting():
        plan = load_study(path)
        if scan is not None:
            count = check_integer("--scan", scan, at_least=2, at_most=_MOST_SCANNED)
            if min(plan.masses) == max(plan.masses):
                raise InputError("--scan needs two masses in the file, as in mass = [5, 500].")
            masses = np.geomspace(min(plan.masses), max(plan.masses), count)
            plan = plan.replace(mass=list(dict.fromkeys(float(f"{m:.3g}") for m in masses)))
        result = forecasts.forecast(plan, precision=precision)
        if not as_json:
            print(result.events_table().text(), end="\n\n")
        present(result, as_json, plot_file)
