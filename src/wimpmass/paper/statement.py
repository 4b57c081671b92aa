"""A statement of the paper, beside what we find."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._util.tables import format_number


class Statement(NamedTuple):
    """`paper` is its claim in brief. `ours` has a value for each case that `quantity` lists."""

    key: str
    place: str
    quantity: str
    paper: str
    ours: tuple[float, ...]
    unit: str = ""

    def our_text(self) -> str:
        return ", ".join(format_value(value, self.unit) for value in self.ours)


def format_value(value: float, unit: str) -> str:
    """Only the end of an interval can be infinite."""
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "open"
    text = f"{value:.1f}%" if unit == "%" else f"{format_number(value)} {unit}".strip()
    return text.replace("-", "−")
