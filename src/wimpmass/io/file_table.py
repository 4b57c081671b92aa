"""The table that every file format is turned into."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.source import MAX_FILE_BYTES, Reading, Source, Summary, Value

Column = NDArray[np.float64]

HEAD_ROWS = 200
"""The rows that serve to tell what a table holds."""


@dataclass(frozen=True, kw_only=True)
class FileTable(ABC):
    """Named columns, of which only those asked for are converted to numbers."""

    source: Source
    names: tuple[str, ...]
    """One for each column; empty where the file gives none."""
    filled: tuple[int, ...]
    """The columns that hold anything, and that may be taken without being asked for."""
    doubtful_names: tuple[str, ...] = ()
    """The words of a line that may be a header or a title."""
    aliases: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    """Other names of a column, such as HEPData's qualifiers."""
    axes: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    """Where the format says so: the column of points, or of both edges, that values belong to."""
    marks_missing: bool = False
    """Whether the format marks values as missing on purpose. They are held as NaN."""
    remarks: tuple[str, ...] = ()
    """Titles and comments above the data."""
    remarks_below: list[str] = field(default_factory=list)
    """Comments among the rows that mention a unit; known once the table has been read."""
    notes: list[str] = field(default_factory=list)

    @abstractmethod
    def _convert(self, columns: Sequence[int]) -> list[Column]: ...

    @abstractmethod
    def head(self, column: int) -> Column:
        """The first rows of a column, with NaN for whatever is not a number."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """The file and the line or entry of a row, to begin a message with."""

    @functools.cached_property
    def numeric(self) -> list[int]:
        return [column for column in self.filled if not np.isnan(self.head(column)).all()]

    def read(self, columns: Sequence[int], *, edges: Sequence[int] = ()) -> list[Column]:
        """Every row of these columns, as numbers that the caller may change.

        They are finite, except in the columns that are `edges` of bins.
        """
        arrays = self._convert(columns)
        if len(lengths := {len(values) for values in arrays}) > 1:
            raise InputError(
                f"{self.source.path}: {' and '.join(map(self.describe, columns))} need an equal "
                f"length, not {' and '.join(map(str, sorted(lengths)))}. Choose other columns."
            )
        if self.marks_missing and (missing := np.isnan(arrays).any(axis=0)).any():
            self.note(
                f"{self.locate(int(missing.argmax()))}: a row without a value was left out "
                f"({missing.sum()} in all)."
            )
            arrays = [values[~missing] for values in arrays]
        for column, values in zip(columns, arrays, strict=True):
            # The extremes reveal any NaN or infinity, with no array of flags.
            if values.size and not np.isfinite([values.min(), values.max()]).all():
                wrong = np.isnan(values) if column in edges else ~np.isfinite(values)
                if wrong.any():
                    row = int(wrong.argmax())
                    bad = "NaN" if np.isnan(values[row]) else "infinite"
                    raise InputError(
                        f"{self.locate(row)}: the value is {bad}. Remove or correct it."
                    )
        return arrays

    def has_percent_signs(self, column: int) -> bool:
        """Whether cells are written as "45%", which is read as 0.45."""
        return False

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def label(self, column: int) -> str:
        qualifiers = [alias for alias in self.aliases.get(column, ()) if "=" in alias]
        return ", ".join([self.names[column], *qualifiers])

    def describe(self, column: int) -> str:
        label = self.label(column)
        return f"column {column} ({label!r})" if label else f"column {column}"

    def reading(
        self, value: Value, kind: str, columns: Sequence[int], unit: str, rows: int
    ) -> Reading[Value]:
        """What was made of the table; `kind` says what that is, such as "events"."""
        described = tuple(f"{column}: {self.label(column) or 'no name'}" for column in columns)
        summary = Summary(kind=kind, columns=described, unit=unit, rows=rows, part=self.source.part)
        return Reading(value, tuple(self.notes), self.source.sha256, summary)


class Stored(NamedTuple):
    """A column that stays in its file until it is needed."""

    length: int
    load: Callable[[int | None], NDArray[Any]]
    """Gives at most that many rows, or all of them."""


@dataclass(frozen=True, kw_only=True)
class ArrayTable(FileTable):
    """A table whose columns are arrays."""

    arrays: Sequence[NDArray[Any] | Stored]
    line_numbers: Sequence[int] = ()

    def _array(self, column: int, rows: int | None) -> NDArray[Any]:
        array = self.arrays[column]
        return array.load(rows) if isinstance(array, Stored) else array[:rows]

    def head(self, column: int) -> Column:
        array = self._array(column, HEAD_ROWS)
        return array.astype(float) if _holds_numbers(array) else np.full(len(array), np.nan)

    def _convert(self, columns: Sequence[int]) -> list[Column]:
        arrays = [self._array(column, None) for column in columns]
        for column, array in zip(columns, arrays, strict=True):
            if not _holds_numbers(array):
                raise InputError(
                    f"{self.source.path}: {self.describe(column)} does not hold one real number a "
                    f"row (its type is {array.dtype.name}, its shape {array.shape}). "
                    "Choose another column."
                )
        # The edges of bins may be two views of one array.
        copy = True if len(columns) > 1 else None
        return [np.require(np.array(a, np.float64, copy=copy), None, ["C", "W"]) for a in arrays]

    def locate(self, row: int) -> str:
        if row < len(self.line_numbers):
            return f"{self.source.path}, line {self.line_numbers[row]}"
        return locate_entry(self.source, row)


def locate_entry(source: Source, row: int) -> str:
    return f"{source.path}, entry {row} (counting from 0)"


def _holds_numbers(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "iuf" and array.ndim == 1


def check_row_count(source: Source, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"{source.path} has more rows than the limit of {max_rows:,}. "
            "Keep only the rows that the analysis needs."
        )


def check_unpacked_size(source: Source, size: int, max_bytes: int | None = None) -> None:
    limit = MAX_FILE_BYTES if max_bytes is None else max_bytes
    if size > limit:
        raise InputError(
            f"{source.path} unpacks to more than the limit of {limit / 2**20:,.0f} MiB. "
            "Save only the rows and columns that the analysis needs."
        )
