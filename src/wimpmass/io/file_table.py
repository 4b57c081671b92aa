"""The table that every file format is turned into."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.source import MAX_FILE_BYTES, Reading, Source, Summary, Value

Column = NDArray[np.float64]

HEAD_ROWS = 200
"""The rows that serve to tell what a table holds."""
MAX_COLUMNS = 2048
"""Enough for the widest response matrix with its labels."""


@dataclass(frozen=True, kw_only=True)
class FileTable(ABC):
    """Named columns, of which only those asked for are converted to numbers."""

    source: Source
    max_rows: int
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
    indices: Set[int] = frozenset()
    """The columns that the file declares to be its index."""
    weighted: Set[int] = frozenset()
    """The histograms that were filled with weights, or scaled."""
    may_be_missing: Set[int] = frozenset()
    """The columns in which the file marks values as missing on purpose. They are held as NaN."""
    omits_empty_bins: bool = False
    keeps_order: bool = True
    """False if the columns come by the alphabet, whatever order they were saved in."""
    remarks: tuple[str, ...] = ()
    """Titles and comments above the data."""
    remarks_on: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    """Descriptions of single columns."""
    doubts: Mapping[int, str] = field(default_factory=dict)
    """What the file says of a column that may change its numbers, and that was not applied."""
    doubts_met: list[str] = field(default_factory=list)
    """Those of the columns that have been read."""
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
        self.doubts_met.extend(self.doubts[c] for c in columns if c in self.doubts)
        if len(lengths := dict(zip(map(len, arrays), columns, strict=True))) > 1:
            raise InputError(
                f"{self.source.path}: {' and '.join(map(self.describe, lengths.values()))} need "
                f"an equal length, not {' and '.join(map(str, lengths))}. Choose other columns."
            )
        marked = [a for c, a in zip(columns, arrays, strict=True) if c in self.may_be_missing]
        missing = np.isnan(marked).any(axis=0) if marked else np.zeros(0, bool)
        if missing.any():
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
                    row = int(np.flatnonzero(~missing)[row]) if marked else row
                    raise InputError(
                        f"{self.locate(row)}: the value is {bad}. Remove or correct it."
                    )
        return arrays

    def has_percent_signs(self, column: int) -> bool:
        """Whether cells are written as "45%", which is read as 0.45."""
        return False

    def remarks_about(self, column: int) -> tuple[str, ...]:
        return *self.remarks, *self.remarks_on.get(column, ())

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


@dataclass(frozen=True, eq=False)
class Stored:
    """An array that stays in its file until it is needed, and what the file says about it."""

    name: str
    """Its path within the file."""
    shape: tuple[int, ...]
    load: Callable[[Any], NDArray[Any]]
    """Takes what indexes an array: a slice from its start, or one for each dimension."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Such as its unit, scale and fill value, under the file's own keys."""
    axis: tuple[Stored, ...] = ()
    """The points, or the low and the high edges, that it runs along."""
    place: int = 0
    """In the table that was saved, where the file has another order. An index has -1."""
    is_text: bool = False
    is_weighted: bool = False
    refusal: str = ""
    """Why it cannot be read, with the remedy. It follows the array's name in a sentence."""


def held(name: str, values: NDArray[Any], **said: Any) -> Stored:
    """An array that is in memory already."""
    return Stored(name, values.shape, values.__getitem__, **said)


def refused(name: str, refusal: str, **said: Any) -> Stored:
    return held(name, np.empty(1), refusal=refusal, **said)


@dataclass(frozen=True, kw_only=True)
class ArrayTable(FileTable):
    """A table whose columns are arrays."""

    arrays: Sequence[Stored]
    line_numbers: Sequence[int] = ()
    _heads: dict[int, Column] = field(default_factory=dict)

    def head(self, column: int) -> Column:
        if column not in self._heads:
            stored = self.arrays[column]
            rows = min(stored.shape[0], HEAD_ROWS)
            array = None if stored.refusal or stored.is_text else stored.load(slice(HEAD_ROWS))
            is_read = array is not None and holds_numbers(array)
            self._heads[column] = np.array(array, float) if is_read else np.full(rows, np.nan)
        return self._heads[column]

    def _convert(self, columns: Sequence[int]) -> list[Column]:
        # Columns may be views of one array.
        copy = True if len(columns) > 1 else None
        return [
            np.require(np.array(self._numbers(column), np.float64, copy=copy), None, ["C", "W"])
            for column in columns
        ]

    def _numbers(self, column: int) -> NDArray[Any]:
        stored, subject = self.arrays[column], f"{self.source.path}: {self.describe(column)}"
        if stored.refusal:
            raise InputError(f"{subject} {stored.refusal}")
        if stored.is_text:
            raise InputError(f"{subject} holds text. Save it as numbers, or choose another column.")
        check_row_count(self.source, stored.shape[0], self.max_rows)
        array = stored.load(slice(None))
        if not holds_numbers(array):
            raise InputError(
                f"{subject} does not hold one real number a row (its type is {array.dtype.name}, "
                f"its shape {array.shape}). Choose another column."
            )
        return array

    def locate(self, row: int) -> str:
        if row < len(self.line_numbers):
            return f"{self.source.path}, line {self.line_numbers[row]}"
        return locate_entry(self.source, row)


def locate_entry(source: Source, row: int) -> str:
    return f"{source.path}, entry {row} (counting from 0)"


def holds_numbers(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "iuf" and array.ndim == 1


def check_row_count(source: Source, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"{source.path} has more rows than the limit of {max_rows:,}. "
            "Keep only the rows that the analysis needs."
        )


def check_column_count(source: Source, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source.path} has more columns than the limit of {MAX_COLUMNS:,}. Keep only those "
            "that the analysis needs. A list or a curve runs down the page, one point a row."
        )


def check_unpacked_size(source: Source, size: int, max_bytes: int | None = None) -> None:
    limit = MAX_FILE_BYTES if max_bytes is None else max_bytes
    if size > limit:
        raise InputError(
            f"{source.path} unpacks to more than the limit of {limit / 2**20:,.0f} MiB. "
            "Save only the rows and columns that the analysis needs."
        )
