"""Tables with linear interpolation, and users' functions turned into them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError

ArrayFunction = Callable[[Any], Any]

_START_POINTS = 1025
_MOST_POINTS = 50_000
_MOST_HALVINGS = 30


class Curve:
    """y(x) from a table. Rows are sorted, and rows with the same x are averaged.

    Outside its range the curve keeps its end values (`outside="hold"`) or is zero (`"zero"`).
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        outside: Literal["hold", "zero"] = "hold",
        what: str = "The table",
    ) -> None:
        given_x, given_y = check_array(what, x), check_array(what, y)
        if given_x.ndim != 1 or given_x.shape != given_y.shape:
            raise InputError(
                f"{what} needs two columns of equal length, "
                f"not shapes {given_x.shape} and {given_y.shape}."
            )
        self.x, row_to_point = np.unique(given_x, return_inverse=True)
        if len(self.x) < 2:
            raise InputError(f"{what} needs at least two different points, not {len(self.x)}.")
        self.y = np.bincount(row_to_point, given_y) / np.bincount(row_to_point)
        self.x.flags.writeable = self.y.flags.writeable = False
        self.outside = outside

    def __call__(self, x: ArrayLike) -> Floats:
        beyond = 0.0 if self.outside == "zero" else None
        return np.asarray(np.interp(np.asarray(x, float), self.x, self.y, beyond, beyond))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curve)
            and self.outside == other.outside
            and np.array_equal(self.x, other.x)
            and np.array_equal(self.y, other.y)
        )

    def __hash__(self) -> int:
        return hash((self.x.tobytes(), self.y.tobytes(), self.outside))

    def __repr__(self) -> str:
        # The digest lets a saved result or a checkpoint tell one table from another.
        digest = hashlib.sha256(self.x.tobytes() + self.y.tobytes()).hexdigest()[:12]
        return f"Curve({len(self.x)} points from {self.x[0]:g} to {self.x[-1]:g}, sha256 {digest})"


def as_curve(table: Any, what: str, *, outside: Literal["hold", "zero"] = "hold") -> Curve:
    """A Curve from a Curve, rows of (x, y), or the pair (all x, all y).

    Two by two numbers are ambiguous: a tuple is read as the pair, anything else as rows.
    """
    if isinstance(table, Curve):
        return Curve(table.x, table.y, outside=outside, what=what)
    if isinstance(table, str | bytes):
        raise InputError(f"{what} must be a number, a table or a function, not the text {table!r}.")
    if isinstance(table, tuple) and len(table) == 2:
        return Curve(*table, outside=outside, what=what)
    values = check_array(what, table)
    if values.ndim != 2 or 2 not in values.shape:
        raise InputError(f"{what} needs a table of two columns, not the shape {values.shape}.")
    x, y = values.T if values.shape[1] == 2 else values
    return Curve(x, y, outside=outside, what=what)


def evaluate(function: ArrayFunction, x: ArrayLike, what: str) -> Floats:
    """A user's function on an array, also if it takes only single numbers. Refuses NaN."""
    points = np.array(x, dtype=np.float64)
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(function(points.copy()), float), points.shape)
        except (TypeError, ValueError):
            try:
                values = np.reshape([float(function(float(p))) for p in points.flat], points.shape)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise InputError(f"{what} must map a number to a number ({error}).") from error
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(f"{what} is not finite at {points[~finite][0]:g}. Define it there.")
    return np.array(values)


def tabulate(function: Callable[[Floats], Floats], low: float, high: float) -> Curve:
    """A table that follows `function` to 1e-6 of its value, with rows where it bends or jumps."""
    x = low + (high - low) * np.linspace(0, 1, _START_POINTS) ** 2
    y = function(x)
    unchecked = np.arange(len(x) - 1)
    for _ in range(_MOST_HALVINGS):
        middle = (x[unchecked] + x[unchecked + 1]) / 2
        exact = function(middle)
        error = np.abs(exact - (y[unchecked] + y[unchecked + 1]) / 2)
        split = error > 1e-6 * np.abs(exact) + 1e-9 * np.abs(y).max()
        if not split.any() or len(x) > _MOST_POINTS:
            break
        after = unchecked[split] + 1
        x, y = np.insert(x, after, middle[split]), np.insert(y, after, exact[split])
        inserted = after + np.arange(len(after))
        unchecked = np.stack([inserted - 1, inserted], axis=1).ravel()
    return Curve(x, y)
