"""Eight floats as one value, for kernels that must be vectorised.

LLVM's own vectoriser gives up on loops with many sums, and leaves short loops, such as those
over the 50 events of a toy, to scalar code. With this type a kernel is written for one event and
runs on eight. Each function's body is NumPy, which says what it does and runs in Python; its
decorator gives the instructions that stand for it in compiled code.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass._jit import vector_code as code
from wimpmass._jit.vector_code import compiled_as, on_lanes
from wimpmass._util.arrays import Floats

WIDTH = code.WIDTH

Lanes = Any  # in annotations: eight floats, with + − × ÷ among them and with plain numbers


class _Value(np.ndarray):
    """Lanes are values, so `a += b` must not change what another name holds."""

    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]
    __imul__, __itruediv__ = np.ndarray.__mul__, np.ndarray.__truediv__  # type: ignore[assignment]


@on_lanes(lambda builder, value: value)
def spread(value: Any) -> Lanes:
    """The same number in every lane."""
    return np.full(WIDTH, value, float).view(_Value)


@on_lanes(code.where_at_most)
def where_at_most(value: Lanes, bound: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where value ≤ bound, and `otherwise` in the rest."""
    return spread(np.where(value <= bound, then, otherwise))


@on_lanes(code.clip)
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """NaN becomes `low`."""
    return spread(np.fmin(np.fmax(value, low), high))


@on_lanes(code.llvm_function("sqrt"))
def square_root(value: Lanes) -> Lanes:
    return spread(np.sqrt(value))


@on_lanes(code.llvm_function("fabs"))
def magnitude(value: Lanes) -> Lanes:
    return spread(np.abs(value))


@on_lanes(code.logarithm)
def logarithm(value: Lanes) -> Lanes:
    """Of finite numbers above 10⁻³⁰⁷. It is NaN for those that are not positive."""
    return spread(np.log(np.where(value > 0, value, np.nan)))


@on_lanes(code.exponential)
def exponential(value: Lanes) -> Lanes:
    """Of numbers between ∓700."""
    return spread(np.exp(value))


@on_lanes(code.llvm_function("fmuladd"))
def multiply_add(left: Lanes, right: Lanes, addend: Lanes) -> Lanes:
    """Compiled, this is one instruction and one rounding where the processor allows."""
    return spread(left * right + addend)


@on_lanes(code.total, result=code.FLOAT)
def total(value: Lanes) -> float:
    """The sum over the lanes, in a fixed order."""
    return np.asarray(value).reshape(2, 2, 2).sum(axis=0).sum(axis=0).sum()


@compiled_as(code.get_lane)
def get_lane(lanes: Lanes, lane: int) -> float:
    return lanes[lane]


@compiled_as(code.with_lane)
def with_lane(lanes: Lanes, lane: int, value: float) -> Lanes:
    """A copy with one lane replaced."""
    return spread(np.where(np.arange(WIDTH) == lane, value, lanes))


@compiled_as(code.load)
def load(array: Floats, start: int) -> Lanes:
    """Compiled, neither this nor `store` checks the bounds."""
    return spread(array[start : start + WIDTH].reshape(WIDTH))


@compiled_as(code.load_within)
def load_within(array: Floats, start: int, beyond: float) -> Lanes:
    """The same near the array's end, past which the lanes get the value `beyond`."""
    return spread(np.append(array[start : start + WIDTH], [beyond] * WIDTH)[:WIDTH])


@compiled_as(code.store)
def store(array: Floats, start: int, lanes: Lanes) -> None:
    array[start : start + WIDTH] = lanes


@compiled_as(code.stack_lanes)
def stack_lanes(count: int) -> Any:
    """Room for a constant number of Lanes, which LLVM keeps in registers where it can."""
    return np.empty(count, object)


@compiled_as(code.stack_array)
def stack_array(capacity: int, shape: tuple[int, ...]) -> Floats:
    """An unfilled array of at most `capacity` (a constant) floats, private to its thread."""
    return np.full(capacity, np.nan)[: np.prod(shape)].reshape(shape)


@compiled_as(code.onward)
def onward(row: Any, start: int) -> Any:
    """A row of floats or of `stack_lanes` from `start` on. Compiled, it can only be indexed."""
    return row[start:]
