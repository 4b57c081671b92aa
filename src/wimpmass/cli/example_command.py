"""The command that writes files to start from."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from wimpmass.cli.console import reporting, tell
from wimpmass.io.config.example import write_example, write_programme


def example(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    programme: Annotated[
        bool,
        typer.Option("--programme", help="Write only a study, of xenon, argon and germanium."),
    ] = False,
) -> None:
    """Write a commented analysis.toml, its simulated events, and study.toml."""
    with reporting():
        written = (write_programme if programme else write_example)(folder)
    names, command = ", ".join(path.name for path in written), "forecast" if programme else "fit"
    tell(f"Wrote {names}. Next: wimpmass {command} {written[0]}")
