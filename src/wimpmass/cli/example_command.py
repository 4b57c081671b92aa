"""The command that writes files to start from."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from wimpmass.cli.console import reporting, tell
from wimpmass.io.config.example import write_example


def example(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a commented analysis.toml, its simulated events, and study.toml."""
    with reporting():
        written = write_example(folder)
    tell(f"Wrote {', '.join(path.name for path in written)}. Next: wimpmass fit {written[0]}")
