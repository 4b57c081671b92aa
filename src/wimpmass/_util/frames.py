"""Tables of numbers that print, and that pandas can take."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from wimpmass._util.errors import import_extra
from wimpmass._util.tables import ShownAsTable, Table, format_number


def data_frame(content: Any, **options: Any) -> Any:
    return import_extra("pandas", "pandas", "to_frame").DataFrame(content, **options)


class NamedRows(ShownAsTable, Mapping[str, dict[str, float]]):
    """Numbers by row and column, as in `rows["radon"]["error"]`. NaN is a number not to be had.

    Attributes:
        label: what the rows are.
        columns: the names of each row's numbers.
    """

    def __init__(
        self, label: str, columns: Sequence[str], rows: Mapping[str, Sequence[float | None]]
    ) -> None:
        self.label, self.columns = label, list(columns)
        self._rows = {
            name: {
                column: math.nan if value is None else float(value)
                for column, value in zip(columns, row, strict=True)
            }
            for name, row in rows.items()
        }

    def __getitem__(self, name: str) -> dict[str, float]:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def table(self) -> Table:
        rows = [[name, *map(_cell, row.values())] for name, row in self.items()]
        return Table([self.label, *self.columns], rows)

    def to_frame(self) -> Any:
        """A pandas DataFrame, indexed by the rows' names."""
        values = [list(row.values()) for row in self.values()]
        frame = data_frame(values, index=list(self), columns=self.columns, dtype=float)
        return frame.rename_axis(self.label)


def _cell(value: float) -> str:
    return format_number(value, 4 if 0.9 < value < 1.1 else 3)  # factors lie near 1
