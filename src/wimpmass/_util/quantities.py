"""Numbers that carry a unit: as text, or as astropy and pint make them. Neither is imported."""

from __future__ import annotations

import re
from typing import Any

from wimpmass._util.errors import InputError
from wimpmass._util.numerals import parse_number

ANY_UNIT = "any"
"""For values whose normalisation does not matter."""

KILOGRAMS = {
    **dict.fromkeys(("g", "gram"), 1e-3),
    **dict.fromkeys(("kg", "kilogram"), 1.0),
    **dict.fromkeys(("t", "ton", "tonne"), 1e3),
    **dict.fromkeys(("kt", "kton", "kilotonne"), 1e6),
}
DAYS = {
    **dict.fromkeys(("s", "second"), 1 / 86400),
    **dict.fromkeys(("h", "hr", "hour"), 1 / 24),
    **dict.fromkeys(("d", "day"), 1.0),
    **dict.fromkeys(("a", "y", "yr", "year"), 365.25),
}
# The plural's s is never given back, or "5 tons" would be ton-seconds.
_EXPOSURE_UNIT = re.compile(
    rf"({'|'.join(KILOGRAMS)})s?+[\s\-–·⋅.*×x_]*({'|'.join(DAYS)})s?", re.IGNORECASE
)
QUANTITY = re.compile(r"\s*([-+]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_PLAIN_NUMBERS = {float, int}


def carries_unit(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not _PLAIN_NUMBERS.issuperset(map(type, value)) and any(map(carries_unit, value))
    return _unit_of(value) is not None


def in_unit(what: str, value: Any, unit: str) -> Any:
    """The bare numbers of `value` in `unit`, where "" is no unit. Bare numbers stay as they are."""
    if not carries_unit(value):
        return value
    if isinstance(value, list | tuple):
        return [in_unit(what, one, unit) for one in value]
    own = _unit_of(value)
    wanted = own if unit == ANY_UNIT else unit
    # A column of pint-pandas or of an astropy table wraps its quantity.
    quantity = getattr(getattr(value, "pint", value), "quantity", value)
    try:
        return quantity.m_as(wanted) if hasattr(quantity, "m_as") else quantity.to_value(wanted)
    except (TypeError, ValueError, AttributeError):
        target = unit if unit not in ("", ANY_UNIT) else "a pure number"
        raise InputError(
            f"{what}: the unit {str(own)!r} cannot be converted to {target}. "
            f"Give plain numbers{f' in {unit}' if target == unit else ''}."
        ) from None


def parse_exposure(text: str) -> float:
    """kg·day from text such as "5.6 kg day" or "1.2 t yr". A year has 365.25 days."""
    remedy = 'Write a mass (g, kg, t, kt) times a time (s, h, day, yr), as in "5.6 kg day".'
    number, unit = split_quantity(text, remedy)
    match = _EXPOSURE_UNIT.fullmatch(unit or "kg day")
    if not match:
        raise InputError(f"Unknown exposure unit {unit!r}. {remedy}")
    return number * KILOGRAMS[match[1].lower()] * DAYS[match[2].lower()]


def split_quantity(text: str, remedy: str) -> tuple[float, str]:
    match = QUANTITY.fullmatch(text)
    if not match:
        raise InputError(f"{text!r} does not start with a number. {remedy}")
    try:
        return parse_number(match[1], "."), match[2]
    except ValueError as error:
        raise InputError(f"{error}.") from None


def _unit_of(value: Any) -> Any:
    if hasattr(type(value), "columns"):  # a table would hand out a column named "unit"
        return None
    for holder in (value, getattr(value, "dtype", None)):
        for attribute in ("unit", "units"):
            if (unit := getattr(holder, attribute, None)) is not None:
                return unit
    return None
