"""Checks of users' arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError, suggestion
from wimpmass._util.quantities import in_unit


def check_choice(what: str, value: object, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, names)}")
    return value


def check_number(
    what: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
    unit: str = "",
) -> float:
    """`value` as a float, if it is a real number within the given bounds.

    A number that carries a unit is converted to `unit`.
    """
    if not isinstance(value, float | int):
        value = in_unit(what, value, unit)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large a number.") from None
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise InputError(f"{what} must be a finite number, not {number}.")
    if above is not None and number <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise InputError(f"{what} must be {bound}, not {number:g}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{what} must be at least {at_least:g}, not {number:g}.")
    if at_most is not None and number > at_most:
        raise InputError(f"{what} must be at most {at_most:g}, not {number:g}.")
    return number


def is_single_number(value: object) -> bool:
    """Whether `value` is one number, with or without a unit, and no table or function."""
    return isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0


def check_integer(what: str, value: object, *, at_least: int, at_most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if not at_least <= int(value) <= at_most:
        raise InputError(f"{what} must lie between {at_least:,} and {at_most:,}, not {value}.")
    return int(value)


def check_flag(what: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return bool(value)


def check_array(what: str, values: Any, *, unit: str = "") -> NDArray[np.float64]:
    """A private float64 copy of any array-like of finite real numbers.

    Numbers that carry a unit are converted to `unit`.
    """
    if np.ma.is_masked(values):
        raise InputError(f"{what}: some entries are masked. Remove them with .compressed().")
    values = in_unit(what, values, unit)
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO":
            raise TypeError(f"they are of type {given.dtype.name}")
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers ({error}).") from None
    finite = np.isfinite(array)
    if not finite.all():
        index = int(np.argmin(finite))
        bad = "NaN" if np.isnan(array.flat[index]) else "infinite"
        raise InputError(f"{what}: the entry at index {index} is {bad}. Remove or correct it.")
    return array


_LARGEST_SEED = 2**63 - 1


def check_seed(seed: object) -> int:
    return check_integer("seed", seed, at_least=0, at_most=_LARGEST_SEED)
