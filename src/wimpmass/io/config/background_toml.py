"""A background's table in analysis files and study files: a count, a rate, or neutrinos."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

from wimpmass._util.arguments import check_number
from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background
from wimpmass.detector.background_rate import BackgroundRate
from wimpmass.detector.data import Bins
from wimpmass.detector.neutrinos import Neutrinos
from wimpmass.io.config.toml_file import TomlFile, check_keys
from wimpmass.io.curve_files import read_background
from wimpmass.io.source import Reading
from wimpmass.io.units import parse_rate, parse_rate_unit
from wimpmass.physics.curves import Curve, as_curve

# From a reader of files and a TOML value to a number or a table, keeping the reader's notes.
CurveParser = Callable[[Callable[..., Reading[Any]], object], Any]

# The key that tells each kind of background, and all that it takes.
_KEYS = {
    "expected": ("expected", "shape", "uncertainty", "scale", "name", "variations"),
    "rate": ("rate", "rate_unit", "uncertainty", "scale", "before_efficiency", "name"),
    "neutrinos": ("neutrinos", "flux", "uncertainty", "spectrum", "name"),
}


def build_background(file: TomlFile, given: dict[str, Any], parse_curve: CurveParser) -> Any:
    table = dict(given)
    kinds = [kind for kind in _KEYS if kind in table]
    check_keys(table, [key for kind in kinds or _KEYS for key in _KEYS[kind]])
    if len(kinds) != 1:
        raise InputError("A background needs just one of the keys 'expected', 'rate', 'neutrinos'.")
    if "rate" in table:
        return _build_rate(file, table, parse_curve)
    if "neutrinos" in table:
        if "spectrum" in table:
            table["spectrum"] = parse_curve(read_background, table["spectrum"])
        return Neutrinos(table.pop("neutrinos"), **table)

    def parse_shape(shape: object) -> Any:
        if isinstance(shape, str) and shape.isalpha() and not _names_a_file(file, shape):
            return shape
        if isinstance(shape, dict) and "edges" in shape:
            check_keys(shape, ("edges", "counts"), required=("edges", "counts"))
            return Bins(shape["edges"], shape["counts"])
        return parse_curve(read_background, shape)

    if isinstance(variations := table.get("variations"), dict):
        table["variations"] = {
            name: list(map(parse_shape, pair)) if isinstance(pair, list) else pair
            for name, pair in variations.items()
        }
    return Background(**table | {"shape": parse_shape(table.get("shape", "flat"))})


def is_measured_background(table: dict[str, Any]) -> bool:
    """Whether a background's energies are measured ones, and not those of recoils or neutrinos."""
    return "neutrinos" not in table and not table.get("before_efficiency")


def _names_a_file(file: TomlFile, word: str) -> bool:
    return word not in ("flat", "exponential") and os.path.isfile(file.resolve(word))


def _build_rate(file: TomlFile, table: dict[str, Any], parse_curve: CurveParser) -> BackgroundRate:
    rate, spelled = table.pop("rate"), table.pop("rate_unit", None)
    if isinstance(rate, str) and spelled is None and not _names_a_file(file, rate):
        rate, unit = parse_rate(rate)
    elif spelled is None and isinstance(rate, str | dict | list):
        raise InputError('A table of rates needs its unit, as in rate_unit = "/ (keV t yr)".')
    else:
        unit = parse_rate_unit("dru" if spelled is None else spelled)
        rate = parse_curve(functools.partial(read_background, quantity="density"), rate)
    if isinstance(rate, int | float):
        rate = unit.factor * check_number("A background's rate", rate, above=0)
        return BackgroundRate(rate, in_window=not unit.per_energy, **table)
    if not unit.per_energy:
        raise InputError(f"A table of rates must be per energy, which {spelled!r} is not.")
    curve = as_curve(rate, "A background's rate")
    return BackgroundRate(Curve(curve.x, unit.factor * curve.y), **table)


def background_table(background: Background) -> dict[str, Any]:
    """What `build_background` turns into the same background. A Curve becomes a file."""
    if background.is_unknown:
        return {"expected": "unknown", "name": background.name}
    declared = getattr(background, "source", background)
    table = {field.name: getattr(declared, field.name) for field in dataclasses.fields(declared)}
    if isinstance(declared, Neutrinos):
        return {"neutrinos": table.pop("source")} | table
    if isinstance(declared, BackgroundRate):
        unit = "/ (kg day)" if table.pop("in_window") else "dru"
        return {"rate": table.pop("rate"), "rate_unit": unit} | table
    variations = {name: list(pair) for name, pair in (background.variations or {}).items()}
    return table | {"variations": variations or None}
