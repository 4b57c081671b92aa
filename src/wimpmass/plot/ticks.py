"""Round ticks on a logarithmic axis of any length. Importing this imports matplotlib."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker

# The ticks of a decade, and the most decades for which they are tried.
_LADDERS = {(1, 1.5, 2, 3, 4, 5, 6, 8): 1.0, (1, 2, 3, 5): 1.3, (1, 2, 5): 2.7, (1, 3): 2.7}


class RoundLocator(ticker.LogLocator):
    """The densest round ticks whose labels have room."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if low <= 0 or low == high:
            return super().tick_values(vmin, vmax)
        room, decades = self._room(low, high), math.log10(high / low)
        powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.log10(high) + 1)
        reach = math.inf if _is_plain(low, high) else 2  # wide labels soon look crowded
        for digits in [
            *(ladder for ladder, most in _LADDERS.items() if decades < min(most, reach)),
            (1,),
        ]:
            if np.diff(np.log10([*digits, 10])).min() * room >= 0.8 * decades:
                ticks = np.outer(powers, digits).ravel()
                if np.count_nonzero((low <= ticks) & (ticks <= high)) >= min(3, len(digits) + 1):
                    return ticks
        if decades > 2:
            return super().tick_values(vmin, vmax)
        if decades > 0.7:
            return np.outer(powers, (1, 3) if decades > 1 else (1, 2, 5)).ravel()
        even = ticker.MaxNLocator(int(np.clip(room, 2, 7)), steps=[1, 2, 5])
        ticks = np.array(even.tick_values(low, high))
        return ticks[ticks > 0]

    def _room(self, low: float, high: float) -> float:
        """How many labels fit. matplotlib's own count allows for about four characters."""
        axis: Any = self.axis
        room = float(np.clip(axis.get_tick_space(), 3, 10))
        if axis.axis_name == "y":
            return room if _is_plain(low, high) else 0.7 * room
        digits = max(1.0, 1.5 - math.log10(math.log10(high / low)))
        plain = max(digits + 1 - min(math.log10(low), 0), math.log10(high) + 1)
        return room * min(1.0, 4 / (plain if _is_plain(low, high) else digits + 7))


class RoundFormatter(ticker.LogFormatterSciNotation):
    """Plain numbers where the axis allows, and else powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        if _is_plain(*sorted(axis.get_view_interval())):
            return f"{x:.10g}"
        return super().__call__(x, pos)


def _is_plain(low: float, high: float) -> bool:
    return low > 1e-4 and high < 1e5


def use_round_ticks(axis: Any) -> None:
    axis.set_major_locator(RoundLocator())
    axis.set_major_formatter(RoundFormatter(minor_thresholds=(math.inf, math.inf)))
    axis.set_minor_formatter(ticker.NullFormatter())
