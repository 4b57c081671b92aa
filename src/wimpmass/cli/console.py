"""What all commands share: results on standard output, everything else on standard error."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from wimpmass._jit.cache import cache_folder
from wimpmass._jit.options import announcing_compilation
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import to_json
from wimpmass._util.spelling import encodable
from wimpmass._util.tables import Table, printable
from wimpmass.plot.canvas import plot_format

BAD_INPUT = 2


def check_plot_path(path: Path | None) -> Path | None:
    if path is not None:
        with reporting():
            plot_format(path)
    return path


AnalysisFile = Annotated[Path, typer.Argument(metavar="ANALYSIS.toml", help="An analysis file.")]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
PlotFile = Annotated[
    Path | None,
    typer.Option(
        "--plot", metavar="FILE", help="Save a plot (png, pdf or svg).", callback=check_plot_path
    ),
]


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were given, which override a file's settings."""
    return {name: value for name, value in flags.items() if value is not None}


def tell(message: str) -> None:
    print(encodable(printable(message), sys.stderr), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning}")


def show(table: Table, json_text: str | None) -> None:
    """Print the JSON if it is given and else the table, then the table's notes as warnings."""
    sys.stdout.write(json_text or Table(table.headers, table.rows).text() + "\n")
    sys.stdout.flush()
    warn(table.notes)


def present(found: Any, as_json: bool, plot_file: Path | None) -> None:
    """Show anything that has `table`, `to_dict` and `plot`, as the flags ask."""
    show(found.table(), to_json(found.to_dict()) if as_json else None)
    if plot_file is not None:
        found.plot(plot_file)


def _announce_compilation() -> None:
    if cache_folder() is None:
        tell(
            "Compiling kernels. This takes some seconds in every run, since no folder for a "
            "cache can be written. Set NUMBA_CACHE_DIR to one that can."
        )
    else:
        tell("Compiling kernels. This takes some seconds; later runs load them from a cache.")


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Announce compilation, and turn bad input into a message and exit status 2."""
    try:
        with announcing_compilation(_announce_compilation):
            yield
    except InputError as error:
        tell(f"Error: {error}")
        raise typer.Exit(BAD_INPUT) from None
