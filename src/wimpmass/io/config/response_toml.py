"""A response matrix in analysis files and study files."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_integer, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.response_matrix import MAX_MATRIX_BINS, ResponseMatrix
from wimpmass.io.config.toml_file import check_keys, check_table
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading, Summary

_REQUIRED = ("true_edges", "measured_edges", "probabilities")


def build_response(value: object, read: Callable[..., Any]) -> ResponseMatrix:
    """`read(reader, file)` gives what a file holds, and keeps the reader's notes."""
    table = dict(check_table("response", value))
    check_keys(table, [*_REQUIRED, "unit"], required=_REQUIRED)
    if not isinstance(table["probabilities"], list):
        table["probabilities"] = read(_read_grid, table["probabilities"])
    for key in _REQUIRED[:2]:
        if isinstance(table[key], dict):
            table[key] = _even_edges(table[key])
    return ResponseMatrix(**table)


def _even_edges(table: dict[str, Any]) -> Floats:
    check_keys(table, keys := ("low", "high", "bins"), required=keys)
    bins = check_integer("bins", table["bins"], at_least=1, at_most=MAX_MATRIX_BINS)
    return np.linspace(
        check_number("low", table["low"]), check_number("high", table["high"]), bins + 1
    )


def _read_grid(path: FilePath, *, sheet: str | int | None = None) -> Reading[Floats]:
    table = read_table(path, max_rows=MAX_MATRIX_BINS, sheet=sheet)
    if not table.filled:
        raise InputError(f"{table.source.path} holds no numbers.")
    grid = np.column_stack(table.read(table.filled))
    summary = Summary(
        kind="response matrix",
        columns=(f"all {grid.shape[1]}",),
        unit="",
        rows=len(grid),
        part=table.source.part,
    )
    return Reading(grid, tuple(table.notes), table.source.sha256, summary)
