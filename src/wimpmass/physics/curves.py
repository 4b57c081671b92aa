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
from wimpmass._util.quantities import ANY_UNIT, carries_unit, in_unit

ArrayFunction = Callable[[Any], Any]

_START_POINTS = 1025
_MOST_POINTS = 50_000
_MOST_HALVINGS = 30
_STEP_WIDTH = 1e-9  # relative to the step's place


class Curve:
    """y(x) from a table. Rows are sorted, and neighbouring rows with the same x make a step.

    A step is stored as a ramp too narrow to matter, so `x` always increases strictly. At the step
    itself the curve has the higher value, so that an event on the edge of a cut is accepted.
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
        if not len(given_x) or given_x.min() == given_x.max():
            raise InputError(
                f"{what} needs at least two different points, not {min(len(given_x), 1)}."
            )
        self.x, self.y = given_x, given_y
        if (np.diff(given_x) <= 0).any():
            self.x, self.y = _with_ramps(*_sides_of_steps(given_x, given_y, what))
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


def _sides_of_steps(x: Floats, y: Floats, what: str) -> tuple[Floats, Floats, Floats]:
    """The distinct x in increasing order, and the values just below and just above each."""
    first = np.flatnonzero(np.append(True, np.diff(x) != 0))
    last = np.append(first[1:], len(x)) - 1
    places, onward = x[first], np.sign(np.diff(x[first]))
    arriving, leaving = np.append(onward[0], onward), np.append(onward, onward[-1])
    below = np.where(arriving > 0, y[first], y[last])
    above = np.where(arriving > 0, y[last], y[first])
    points, kept, point_of = np.unique(places, return_index=True, return_inverse=True)
    unclear = (below != above) & (arriving != leaving)
    unclear |= (below != below[kept][point_of]) | (above != above[kept][point_of])
    below, above = below[kept], above[kept]
    # A histogram's outline has a step at every point too, but is level between them.
    interleaved = len(points) > 2 and (below != above)[1:-1].all() and (last > first).all()
    if unclear.any() or (interleaved and (above[:-1] != below[1:]).any()):
        place = places[unclear][0] if unclear.any() else points[1]
        raise InputError(
            f"{what} has several values at {place:g}, which may be a step or belong to two curves. "
            "For a step, sort the rows and repeat only the step's place. Of two curves, keep one."
        )
    return points, below, above


def _with_ramps(points: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    gaps = np.diff(points)
    room = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
    width = np.minimum(_STEP_WIDTH * np.where(points == 0, room, np.abs(points)), room / 4)
    width[below == above] = 0
    before = np.where((below < above) & (points != 0), width, 0.0)
    ends = np.column_stack([points - before, points + (width - before)]).ravel()
    x, kept = np.unique(ends, return_index=True)
    return x, np.column_stack([below, above]).ravel()[kept]


def as_curve(
    table: Any, what: str, *, outside: Literal["hold", "zero"] = "hold", unit: str = ""
) -> Curve:
    """A Curve against keV from a Curve, rows of (x, y), or the pair (all x, all y).

    Two by two numbers are ambiguous: a tuple is read as the pair, anything else as rows.
    Values that carry a unit are converted to `unit`.
    """
    if isinstance(table, Curve):
        return Curve(table.x, table.y, outside=outside, what=what)
    if isinstance(table, str | bytes):
        raise InputError(f"{what} must be a number, a table or a function, not the text {table!r}.")
    if isinstance(table, tuple) and len(table) == 2:
        x, y = table
    elif isinstance(table, list | tuple) and carries_unit(table):
        try:
            x, y = table if len(table) == 2 != len(table[0]) else zip(*table, strict=True)
        except (TypeError, ValueError):
            raise InputError(f"{what} needs a table of two columns.") from None
    else:
        # One unit for the whole table suits only values that are energies too.
        values = check_array(what, table, unit="" if unit == ANY_UNIT else unit)
        if values.ndim != 2 or 2 not in values.shape:
            raise InputError(f"{what} needs a table of two columns, not the shape {values.shape}.")
        x, y = values.T if values.shape[1] == 2 else values
    return Curve(in_unit(what, x, "keV"), in_unit(what, y, unit), outside=outside, what=what)


def evaluate(function: ArrayFunction, x: ArrayLike, what: str, *, unit: str = "") -> Floats:
    """A user's function on an array, also if it takes only single numbers. Refuses NaN."""
    points = np.array(x, dtype=np.float64)

    def bare(at: Any) -> Any:
        return in_unit(what, function(at), unit)

    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(bare(points.copy()), float), points.shape)
        except (TypeError, ValueError):
            try:
                values = np.reshape([float(bare(float(p))) for p in points.flat], points.shape)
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
