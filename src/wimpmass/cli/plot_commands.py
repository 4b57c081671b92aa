"""Commands that draw: any saved file, and the figures of the paper."""

from __future__ import annotations

import contextlib
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from wimpmass._util.errors import InputError, suggestion
from wimpmass._util.progress import tracked
from wimpmass._util.spelling import encodable
from wimpmass._util.tables import printable
from wimpmass.cli.console import check_plot_path, reporting, show
from wimpmass.inference.result import Result, results_table
from wimpmass.io.results import load_saved, refusing_damage
from wimpmass.methods.choice import most_trusted
from wimpmass.plot.drawing import figure


def plot(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="SAVED",
            help="The JSON or the folder of any command, or an analysis or study file.",
        ),
    ],
    plot_file: Annotated[
        Path, typer.Argument(metavar="FILE", help="png, pdf or svg.", callback=check_plot_path)
    ],
    panel: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this panel, such as profile. May be repeated."),
    ] = None,
    style: Annotated[
        str | None, typer.Option(metavar="NAME", help="A matplotlib style, or a style's file.")
    ] = None,
) -> None:
    """Show a saved result again, and plot it."""
    with reporting(), _styled(style):
        thing = load_saved(path)
        with refusing_damage(path):
            if isinstance(thing, dict):
                from wimpmass.paper.redrawing import replot

                replot(thing, panel or [], plot_file)
                return
            table = None if isinstance(thing, list | tuple) else thing.table()
            if table is None and isinstance(thing[0], Result):
                quote = most_trusted(thing)
                table = results_table(thing, quote)
                thing = sorted(thing, key=lambda result: result is quote)
            figure(thing, plot_file, panels=panel or None)
            if table is not None:
                show(table, None)


def _styled(name: str | None) -> contextlib.AbstractContextManager[Any]:
    from matplotlib import style

    if name not in (None, "default", *style.available) and not Path(name or "").is_file():
        raise InputError(f"{name!r} is no style and no file. {suggestion(name, style.available)}")
    return style.context([name] if name else [])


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
