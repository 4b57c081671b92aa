"""A response matrix in analysis files and study files."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_array, check_integer, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.detector.response_matrix import MAX_MATRIX_BINS, ResponseMatrix
from wimpmass.io.config.toml_file import check_keys, check_table
from wimpmass.io.evidence import doubt_on_scale, energy_unit
from wimpmass.io.file_table import FileTable
from wimpmass.io.reader import read_table
from wimpmass.io.source import FilePath, Reading, Summary
from wimpmass.io.text import headers, patterns

_REQUIRED = ("true_edges", "measured_edges", "probabilities")
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]\d+)?")


def build_response(value: object, read: Callable[..., Any]) -> ResponseMatrix:
    """`read(reader, file)` gives what a file holds, and keeps the reader's notes."""
    table = dict(check_table("response", value))
    check_keys(table, [*_REQUIRED, "unit"], required=_REQUIRED)
    for key in _REQUIRED[:2]:
        if isinstance(table[key], dict):
            table[key] = _even_edges(table[key])
    if not isinstance(table["probabilities"], list):
        true_edges = np.ravel(check_array("The response's true_edges", table["true_edges"]))
        table["probabilities"] = read(
            functools.partial(_read_grid, true_edges), table["probabilities"]
        )
    return ResponseMatrix(**table)


def _even_edges(table: dict[str, Any]) -> Floats:
    check_keys(table, keys := ("low", "high", "bins"), required=keys)
    bins = check_integer("bins", table["bins"], at_least=1, at_most=MAX_MATRIX_BINS)
    return np.linspace(
        check_number("low", table["low"]), check_number("high", table["high"]), bins + 1
    )


def _read_grid(
    true_edges: Floats, path: FilePath, *, sheet: str | int | None = None
) -> Reading[Floats]:
    table = read_table(path, max_rows=MAX_MATRIX_BINS, sheet=sheet, is_matrix=True)
    row_labels = [c for c in table.filled if _labels_rows(table, c)]
    columns = [c for c in table.filled if c not in row_labels]
    if not columns:
        raise InputError(f"{table.source.path} holds no numbers.")
    _check_order(table, columns)
    grid = np.column_stack(table.read(columns))
    if doubt := doubt_on_scale(table, columns[0]):
        raise InputError(f"{table.source.path}: {doubt}. Save the plain probabilities without it.")
    if any("without a value" in note for note in table.notes):
        raise InputError(f"{table.source.path}: some cells are marked as missing. Fill them in.")
    for column in row_labels if len(grid) == len(true_edges) - 1 else ():
        _check_row_labels(table, column, true_edges)
    summary = Summary(
        kind="response matrix",
        columns=(f"all {grid.shape[1]}",),
        unit="",
        rows=len(grid),
        part=table.source.part,
    )
    return Reading(grid, tuple(table.notes), table.source.sha256, summary)


def _labels_rows(table: FileTable, column: int) -> bool:
    """Whether a column tells the true bins apart. The name of a measured bin has a number in it."""
    name = table.names[column]
    if column in table.indices or (not name and any(table.names)):
        return True
    is_axis = (
        headers.names_abscissa(name) or labels.has_energy_word(name) or headers.names_centre(name)
    )
    if name == "Unnamed: 0" or not _NUMBER.search(name):
        # Measured bins may be called low and high too, but probabilities stay below 1.
        return (is_axis or headers.names_index(name)) and bool(
            labels.has_energy_word(name) or np.nanmax(table.head(column), initial=0) >= 1
        )
    return False


def _check_row_labels(table: FileTable, column: int, true_edges: Floats) -> None:
    """Each row's own energy must lie in the bin that `true_edges` gives it."""
    name = table.names[column]
    if column not in table.numeric:
        return
    (values,) = table.read([column])
    if patterns.counts_rows(values) and not headers.names_abscissa(name):
        return
    energies = labels.to_kev(values, energy_unit(table, column, None))
    slack = 0.05 * np.diff(true_edges)  # for edges that are printed with few digits
    outside = (energies < true_edges[:-1] - slack) | (energies > true_edges[1:] + slack)
    if outside.any():
        row = int(outside.argmax())
        raise InputError(
            f"{table.locate(row)}: {table.describe(column)} gives {energies[row]:g} keV, but "
            f"true_edges puts that row at {true_edges[row]:g}–{true_edges[row + 1]:g} keV. "
            "Correct true_edges, or the column's unit."
        )


def _check_order(table: FileTable, columns: list[int]) -> None:
    """Refuse columns that are numbered out of order, or whose order the file has lost."""
    numbers = [list(map(float, _NUMBER.findall(table.names[c]))) for c in columns]
    is_numbered = all(numbers) and len(set(map(tuple, numbers))) == len(numbers)
    if numbers != sorted(numbers) if is_numbered else not table.keeps_order:
        shown = ", ".join(table.names[c] for c in columns[:5])
        raise InputError(
            f"{table.source.path}: the columns come as {shown}, which may not be the order of the "
            "measured bins. Save the matrix as one array, or with its columns in order and "
            "numbered with leading zeros."
        )
