"""A statement of the paper, beside what we find."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass.tables import format_number


class Statement(NamedTuple):
    """`paper` is its claim in brief. `ours` has a value for each case that `quantity` lists."""

    key: str
    place: str
    quantity: str
    paper: str
    ours: tuple[float, ...]
    unit: str = ""

    def our_text(self) -> str:
        numbers = ", ".join(_format(value, self.unit) for value in self.ours)
        return numbers if self.unit in ("", "%") else f"{numbers} {self.unit}"


def _format(value: float, unit: str) -> str:
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "open"
    return (f"{value:.1f}%" if unit == "%" else format_number(value)).replace("-", "−")
