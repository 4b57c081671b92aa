"""Halos given as a table: of the speed distribution f₁(v), or of its integral η(v)."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import ANY_UNIT, in_unit
from wimpmass.physics.curves import ArrayFunction, Curve, evaluate, tabulate
from wimpmass.physics.halos import (
    LOCAL_DENSITY,
    Halo,
    check_bulk_speed,
    check_density,
    check_speed,
)

# A curve traced from a plot is off by about this share of its peak.
_TRACING_ERROR = 0.01
_MOST_BREAKPOINTS = 128


def starts_at_rest(speeds: Floats) -> bool:
    return bool(speeds[0] < 0.05 * speeds[-1])


def _checked_rows(speeds: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    """The sorted rows, up to the one from which on the values are zero."""
    what = "The halo table"
    table = Curve(in_unit(what, speeds, "km/s"), in_unit(what, values, ANY_UNIT), what=what)
    check_speed("lowest speed", table.x[0], at_least=0)
    if table.y.max() <= 0 or table.y.min() < -_TRACING_ERROR * table.y.max():
        raise InputError(
            f"The halo table holds {table.y.min():g} at {table.x[table.y.argmin()]:g} km/s. "
            "A speed distribution must be positive."
        )
    end = np.flatnonzero(table.y > 0)[-1] + 2
    check_bulk_speed("highest speed", table.x[:end][-1])
    return table.x[:end], np.maximum(table.y[:end], 0.0)


def _some_speeds(speeds: Floats) -> Floats:
    """A fine table need not hand all of its rows to an integral."""
    moving = speeds[speeds > 0]
    rows = np.linspace(0, len(moving) - 1, _MOST_BREAKPOINTS).round().astype(int)
    return moving[np.unique(rows)]


class TabulatedHalo(Halo):
    """A halo from a table of its speed distribution f₁(v), linear between rows and zero outside.

    Args:
        speeds: in the laboratory, in km/s.
        values: f₁ at those speeds, with its factor v², in any normalisation.
        density: the local density in GeV/cm³.
    """

    def __init__(
        self, speeds: ArrayLike, values: ArrayLike, *, density: float = LOCAL_DENSITY
    ) -> None:
        x, y = _checked_rows(speeds, values)
        self.curve = Curve(x, y / np.trapezoid(y, x), outside="zero")
        self.density = check_density(density)
        rows = np.arange(len(x) - 1)
        self._eta_at_rows = np.append(np.cumsum(self._to_next_row(x[:-1], rows)[::-1])[::-1], 0.0)

    @classmethod
    def from_function(
        cls, function: ArrayFunction, *, v_max: float = 1000.0, density: float = LOCAL_DENSITY
    ) -> TabulatedHalo:
        """Tabulate the user's f₁(v) between 0 and `v_max` km/s."""
        checked = functools.partial(evaluate, function, what="The halo function", unit=ANY_UNIT)
        table = tabulate(checked, 0.0, check_speed("v_max", v_max, above=0))
        return cls(table.x, table.y, density=density)

    def _to_next_row(self, speed: Floats, row: Any) -> Floats:
        x, y = self.curve.x, self.curve.y
        slope = (y[row + 1] - y[row]) / (x[row + 1] - x[row])
        # η diverges as ln v if f₁(0) > 0; no rate notices a floor this low.
        log_ratio = np.log(x[row + 1] / np.maximum(speed, 1e-9 * x[1]))
        return np.asarray((y[row] - slope * x[row]) * log_ratio + slope * (x[row + 1] - speed))

    @property
    def breakpoints(self) -> Floats:
        return _some_speeds(self.curve.x)

    def eta(self, speed: ArrayLike) -> Floats:
        x = self.curve.x
        v = np.clip(np.asarray(speed, float), x[0], x[-1])
        row = np.minimum(np.searchsorted(x, v, side="right") - 1, len(x) - 2)
        return np.asarray(np.maximum(self._to_next_row(v, row) + self._eta_at_rows[row + 1], 0.0))

    def speed_density(self, speed: ArrayLike) -> Floats:
        return self.curve(speed)

    def __repr__(self) -> str:
        return f"TabulatedHalo({self.curve!r}, density={self.density:g})"


class TabulatedEta(Halo):
    """A halo from a table of η(v) = ∫_v f₁(u)/u du, linear between rows and zero above the last.

    Args:
        speeds: in the laboratory, in km/s. They must start at rest, since ∫η dv = 1 normalises η.
        values: η at those speeds, in any normalisation.
        density: the local density in GeV/cm³.
    """

    def __init__(
        self, speeds: ArrayLike, values: ArrayLike, *, density: float = LOCAL_DENSITY
    ) -> None:
        x, given = _checked_rows(speeds, values)
        y = np.minimum.accumulate(given)
        if (rise := given - y).max() > _TRACING_ERROR * given.max():
            raise InputError(
                f"η(v) never rises, but the table does at {x[rise.argmax()]:g} km/s. "
                "If it is the speed distribution f₁(v), give it as that."
            )
        if not starts_at_rest(x):
            raise InputError(
                f"The table of η(v) starts at {x[0]:g} km/s, which leaves open how many WIMPs are "
                "slower. Add a row for the speed 0."
            )
        if x[0] > 0:
            x, y = np.append(0.0, x), np.append(y[0], y)
        if y[-1] > 0:
            x, y = np.append(x, x[-1]), np.append(y, 0.0)
        self.curve = Curve(x, y / np.trapezoid(y, x))
        self.density = check_density(density)

    @functools.cached_property
    def breakpoints(self) -> Floats:
        """Speeds of the table in km/s, with both sides of each step."""
        x = self.curve.x
        steps = np.flatnonzero(np.diff(x) < 1e-6 * x[1:])
        return np.union1d(_some_speeds(x), x[np.append(steps, steps + 1)])

    def eta(self, speed: ArrayLike) -> Floats:
        return self.curve(speed)

    def speed_density(self, speed: ArrayLike) -> Floats:
        x, v = self.curve.x, np.asarray(speed, float)
        falls = np.where(np.diff(x) < 1e-6 * x[1:], 0.0, -np.diff(self.curve.y) / np.diff(x))
        return np.asarray(v * np.pad(falls, 1)[np.searchsorted(x, v, side="right")])

    def __repr__(self) -> str:
        return f"TabulatedEta({self.curve!r}, density={self.density:g})"
