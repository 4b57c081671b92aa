"""The command that fits several interactions."""

from __future__ import annotations

import dataclasses
import tomllib
from typing import Annotated

import typer

from wimpmass import comparison
from wimpmass._util.errors import InputError
from wimpmass.cli.console import AnalysisFile, AsJson, PlotFile, present, reporting
from wimpmass.cli.fit_commands import MaxSpeed, load_with_flags
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import make_interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction


def compare(
    path: AnalysisFile,
    interaction: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEYS",
            help="The keys of an interaction's table, such as 'splitting = 40'. Repeat it for "
            "each. By default the file's own, and five common ones.",
        ),
    ] = None,
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Fit several interactions to the same data, and say which are rejected."""
    with reporting():
        analysis = load_with_flags(path, max_speed=max_speed)
        options = analysis.options
        chosen = {text: _parse(text) for text in interaction or ()}
        if not chosen:
            own = resolve_interaction(options.get("interaction"), options.get("fn_fp", 1.0))
            usual = comparison.USUAL_INTERACTIONS
            chosen = usual if own in usual.values() else {str(own): own} | usual
        shared = {
            k: v for k, v in options.items() if k in ("shape_only", "mass_range", "max_speed")
        }
        found = comparison.compare(analysis.experiments, chosen, **shared)
        found = dataclasses.replace(found, inputs=analysis.checksums)
        present(found, as_json, plot_file)


def _parse(text: str) -> Interaction:
    try:
        return make_interaction(tomllib.loads(f"table = {{{text}}}")["table"])
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"--interaction takes TOML keys, as in 'splitting = 40, fn_fp = 0.5', not {text!r}."
        ) from None
