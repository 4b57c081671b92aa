"""Numbers that carry a unit, as astropy and pint make them. Neither library is imported."""

from __future__ import annotations

from typing import Any

from wimpmass._util.errors import InputError

ANY_UNIT = "any"
"""For values whose normalisation does not matter."""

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


def _unit_of(value: Any) -> Any:
    if hasattr(type(value), "columns"):  # a table would hand out a column named "unit"
        return None
    for holder in (value, getattr(value, "dtype", None)):
        for attribute in ("unit", "units"):
            if (unit := getattr(holder, attribute, None)) is not None:
                return unit
    return None
