"""Tables for the terminal and for notebooks, in which users' text stays text."""

from __future__ import annotations

import abc
import html
import io
import math
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from wimpmass._util.spelling import encodable


def printable(text: str) -> str:
    """The text with control characters spelled out, so that none reaches a terminal or a font."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs") and character != "\n"
        else character
        for character in text
    )


def format_number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant figures, with an exponent only for extreme values."""
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or not 1e-3 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def format_interval(interval: tuple[float, float] | None) -> str:
    if interval is None:
        return "empty"
    low, high = interval
    digits = 3
    while 0 < high - low < abs(high) * 10.0 ** (2 - digits) / 2 and digits < 8:
        digits += 1
    ends = [format_number(end, digits) if 0 < end < math.inf else "open" for end in interval]
    return " – ".join(ends)


@dataclass(frozen=True, repr=False)
class Table:
    headers: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)

    def renderable(self) -> Any:
        """The table, without its notes, for a rich console."""
        from rich import box
        from rich.table import Table as RichTable
        from rich.text import Text

        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for header in self.headers:
            table.add_column(Text(encodable(printable(header))), overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(encodable(printable(cell))) for cell in row))
        return table

    def text(self) -> str:
        """The table and its notes, in the characters that standard output can encode."""
        from rich.console import Console

        page = io.StringIO()
        Console(file=page, width=200, color_system=None, force_jupyter=False).print(
            self.renderable()
        )
        lines = [line.rstrip() for line in page.getvalue().splitlines()]
        return encodable("\n".join(lines + [f"Warning: {printable(note)}" for note in self.notes]))

    def __repr__(self) -> str:
        return self.text()

    def html(self) -> str:
        head = "".join(f"<th>{_escape(header)}</th>" for header in self.headers)
        body = "".join(
            "<tr>" + "".join(f"<td>{_escape(cell)}</td>" for cell in row) + "</tr>"
            for row in self.rows
        )
        notes = "".join(f"<li>{_escape(note)}</li>" for note in self.notes)
        return (
            # These classes keep a notebook's MathJax away from dollar signs in names.
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )


def _escape(text: str) -> str:
    return html.escape(printable(text))


class ShownAsTable(abc.ABC):
    """Prints as its table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def table(self) -> Table: ...

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()
