"""The list of commands."""

from __future__ import annotations

import gc
import io
import sys
from typing import Annotated, Any

import typer

from wimpmass._util.spelling import encodable
from wimpmass._util.version import __version__
from wimpmass.cli import (
    check_command,
    example_command,
    fit_commands,
    limit_commands,
    plot_commands,
    reconstruction_commands,
    study_commands,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (
    example_command.example,
    check_command.check,
    fit_commands.fit,
    plot_commands.plot,
    fit_commands.compare,
    reconstruction_commands.reconstruct,
    reconstruction_commands.cross_section,
    limit_commands.limit,
    limit_commands.halo_bounds,
    study_commands.simulate,
    study_commands.study,
    study_commands.forecast,
    plot_commands.paper,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wimpmass {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """The mass of a dark matter particle from recoil energies, for any halo."""


def main() -> None:
    gc.set_threshold(50_000, 20, 100)  # compiling leaves millions of objects that stay alive
    if isinstance(sys.stdout, io.TextIOWrapper):  # rich cuts narrow help short with "…"
        sys.stdout.reconfigure(errors="replace")
    group: Any = typer.main.get_command(app)
    for command in (group, *group.commands.values()):
        for described in (command, *command.params):
            described.help = described.help and encodable(described.help)
    try:
        group(prog_name="wimpmass")
    finally:
        gc.freeze()  # collecting numba's objects on the way out takes longer than a fit
