"""Units of energy, speed and exposure, and numbers written together with one."""

from __future__ import annotations

import math
import re
from typing import TypeVar

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.io.file_table import Column
from wimpmass.io.text.headers import ENERGY_UNITS, unit_named
from wimpmass.io.text.line import parse_number
from wimpmass.physics.constants import SPEED_OF_LIGHT

Numbers = TypeVar("Numbers", float, Column)

SPEED_UNITS = {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5, "c": SPEED_OF_LIGHT}
_KILOGRAMS = {
    **dict.fromkeys(("g", "gram"), 1e-3),
    **dict.fromkeys(("kg", "kilogram"), 1.0),
    **dict.fromkeys(("t", "ton", "tonne"), 1e3),
    **dict.fromkeys(("kt", "kton", "kilotonne"), 1e6),
}
_DAYS = {
    **dict.fromkeys(("s", "second"), 1 / 86400),
    **dict.fromkeys(("h", "hr", "hour"), 1 / 24),
    **dict.fromkeys(("d", "day"), 1.0),
    **dict.fromkeys(("a", "y", "yr", "year"), 365.25),
}
_EXPOSURE_UNIT = re.compile(
    rf"({'|'.join(_KILOGRAMS)})s?[\s\-–·⋅.*×x_]*({'|'.join(_DAYS)})s?", re.IGNORECASE
)
_QUANTITY = re.compile(r"\s*([-+]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_INFINITY = re.compile(r"\s*\+?(?:inf|infinity|∞)\s*", re.IGNORECASE)


def check_energy_unit(unit: object) -> str:
    """The unit in its standard spelling: "keV" for "kev" or "keVnr"."""
    known = unit_named(unit) if isinstance(unit, str) else None
    return known or check_choice("energy unit", unit, ENERGY_UNITS)


def to_kev(values: Numbers, unit: str) -> Numbers:
    """Energies in keV. An array is changed in place."""
    power = ENERGY_UNITS[unit]
    # Dividing by 1000 rounds once; multiplying by 0.001 would round twice.
    if power < 0:
        values /= 10**-power
    elif power > 0:
        values *= 10**power
    return values


def is_energy(text: str) -> bool:
    match = _QUANTITY.fullmatch(text)
    return bool(match and (not match[2] or unit_named(match[2])))


def parse_energy(text: str) -> float:
    """keV from text such as "30.1 eV", "5" or "inf"."""
    if _INFINITY.fullmatch(text):
        return math.inf
    number, unit = _split_quantity(text, 'Write a number in keV, or text such as "30 eV".')
    return to_kev(number, check_energy_unit(unit or "keV"))


def parse_exposure(text: str) -> float:
    """kg·day from text such as "5.6 kg day" or "1.2 t yr". A year has 365.25 days."""
    remedy = 'Write a mass (g, kg, t, kt) times a time (s, h, day, yr), as in "5.6 kg day".'
    number, unit = _split_quantity(text, remedy)
    match = _EXPOSURE_UNIT.fullmatch(unit or "kg day")
    if not match:
        raise InputError(f"Unknown exposure unit {unit!r}. {remedy}")
    return number * _KILOGRAMS[match[1].lower()] * _DAYS[match[2].lower()]


def _split_quantity(text: str, remedy: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise InputError(f"{text!r} does not start with a number. {remedy}")
    try:
        return parse_number(match[1], "."), match[2]
    except ValueError as error:
        raise InputError(f"{error}.") from None
