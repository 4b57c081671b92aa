"""The command that redraws the paper."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Annotated

import typer

from wimpmass._util.progress import tracked
from wimpmass._util.spelling import encodable
from wimpmass._util.tables import printable
from wimpmass.cli.console import reporting


def paper(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")],
    toys: Annotated[int, typer.Option(help="Toys for each point.")] = 5000,
    workers: Annotated[int | None, typer.Option(help="Threads; by default all cores.")] = None,
    suffix: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
) -> None:
    """Redraw the 13 figures of Drees and Shan (2008), and set its numbers beside ours."""
    start = time.perf_counter()
    # This imports matplotlib, which other commands may not need.
    from wimpmass.paper.redrawing import FILES_WRITTEN, redraw

    with reporting():
        list(
            tracked(
                redraw(folder, toys=toys, workers=workers, suffix=suffix), "Files", FILES_WRITTEN
            )
        )
    elapsed = time.perf_counter() - start
    print(encodable(printable(f"Wrote the figures and numbers to {folder} in {elapsed:.1f} s.")))
