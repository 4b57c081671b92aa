"""The command that writes files to start from."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from wimpmass._util.errors import InputError
from wimpmass.cli.console import reporting, tell
from wimpmass.io.config.example import write_example, write_programme, write_real


def example(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    programme: Annotated[
        bool,
        typer.Option("--programme", help="Write only a study, of xenon, argon and germanium."),
    ] = False,
    real: Annotated[
        bool,
        typer.Option("--real", help="Write only an analysis, of three published searches."),
    ] = False,
) -> None:
    """Write a commented analysis.toml, its simulated events, and study.toml."""
    with reporting():
        if programme and real:
            raise InputError("Give either --programme or --real, not both.")
        written = (write_programme if programme else write_real if real else write_example)(folder)
    names, command = ", ".join(path.name for path in written), "forecast" if programme else "fit"
    tell(f"Wrote {names}. Next: wimpmass {command} {written[0]}")
