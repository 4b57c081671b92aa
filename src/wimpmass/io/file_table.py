"""The table that every file format is turned into."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.io.source import Source

Column = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class FileTable(ABC):
    """Named columns, of which only those asked for are converted to numbers."""

    source: Source
    names: tuple[str, ...]
    """One for each column; empty where the file gives none."""
    filled: tuple[int, ...]
    """The columns that hold anything."""
    remarks: tuple[str, ...] = ()
    """Titles and comments above the data, which may state a unit."""
    notes: tuple[str, ...] = ()

    @abstractmethod
    def _convert(self, columns: Sequence[int]) -> list[Column]: ...

    @abstractmethod
    def locate(self, row: int) -> str:
        """The file and the line or entry of a row, to begin a message with."""

    def read(self, columns: Sequence[int]) -> list[Column]:
        """Every row of these columns, as finite numbers that the caller may change."""
        arrays = self._convert(columns)
        for values in arrays:
            # The extremes reveal any NaN or infinity, with no array of flags.
            if values.size and not np.isfinite([values.min(), values.max()]).all():
                row = int(np.argmin(np.isfinite(values)))
                bad = "NaN" if np.isnan(values[row]) else "infinite"
                raise InputError(f"{self.locate(row)}: the value is {bad}. Remove or correct it.")
        return arrays

    def describe(self, column: int) -> str:
        name = self.names[column]
        return f"column {column} ({name!r})" if name else f"column {column}"


@dataclass(frozen=True, kw_only=True)
class ArrayTable(FileTable):
    """A table whose columns are already in memory."""

    arrays: Sequence[NDArray[np.generic]]
    line_numbers: Sequence[int] = ()

    def _convert(self, columns: Sequence[int]) -> list[Column]:
        return [as_column(self, column, self.arrays[column]) for column in columns]

    def locate(self, row: int) -> str:
        if self.line_numbers:
            return f"{self.source.path}, line {self.line_numbers[row]}"
        return locate_entry(self.source, row)


def locate_entry(source: Source, row: int) -> str:
    return f"{source.path}, entry {row} (counting from 0)"


def as_column(table: FileTable, column: int, array: NDArray[np.generic]) -> Column:
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise InputError(
            f"{table.source.path}: {table.describe(column)} does not hold one real number a row "
            f"(its type is {array.dtype.name}, its shape {array.shape}). Choose another column."
        )
    return np.require(array, np.float64, ["C", "W"])


def check_row_count(source: Source, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"{source.path} has more rows than the limit of {max_rows:,}. "
            "Keep only the rows that the analysis needs."
        )
