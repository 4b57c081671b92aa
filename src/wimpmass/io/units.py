"""Units of energy, speed and rate, and numbers written together with one."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import DAYS, KILOGRAMS, QUANTITY, split_quantity
from wimpmass.detector.labels import ENERGY_UNITS, to_kev, unit_named
from wimpmass.physics.constants import SPEED_OF_LIGHT

SPEED_UNITS = {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5, "c": SPEED_OF_LIGHT}
_DRU = {"dru": 1.0, "mdru": 1e-3, "μdru": 1e-6, "udru": 1e-6}  # events per keV, kg and day
_RATE_REMEDY = (
    'Write it per energy (eV, keV), mass and time, as in "2e-3 / (keV t yr)" or "0.5 dru", or '
    'for the whole window as in "0.1 / (t yr)".'
)
_INFINITY = re.compile(r"\s*\+?(?:inf|infinity|∞)\s*", re.IGNORECASE)


def check_energy_unit(unit: object) -> str:
    """The unit in its standard spelling: "keV" for "kev" or "keVnr"."""
    known = unit_named(unit) if isinstance(unit, str) else None
    return known or check_choice("energy unit", unit, ENERGY_UNITS)


def stated_scale(text: str) -> str:
    """The scale of the energy unit within a text: "keVee", "keVnr", or "" if it names none."""
    match = re.search(r"eV[-_ ]?\(?(?:(ee)|n?r)\b", text, re.IGNORECASE)
    return "" if not match else "keVee" if match[1] else "keVnr"


def is_energy(text: str) -> bool:
    match = QUANTITY.fullmatch(text)
    return bool(match and (not match[2] or unit_named(match[2])))


def parse_energy(text: str) -> float:
    """keV from text such as "30.1 eV", "5" or "inf"."""
    if _INFINITY.fullmatch(text):
        return math.inf
    number, unit = split_quantity(text, 'Write a number in keV, or text such as "30 eV".')
    return to_kev(number, check_energy_unit(unit or "keV"))


class RateUnit(NamedTuple):
    """`factor` converts to events per kg and day, and also per keV if the unit has an energy."""

    factor: float
    per_energy: bool


def parse_rate(text: str) -> tuple[float, RateUnit]:
    """The number and the unit of text such as "2e-3 / (keV t yr)" or "0.5 dru"."""
    number, unit = split_quantity(text, _RATE_REMEDY)
    return number, parse_rate_unit(unit or "dru")


def parse_rate_unit(text: object) -> RateUnit:
    """A unit such as "dru", "events / (keV t yr)", "per tonne-year" or "kg^-1 day^-1 keV^-1"."""
    spelled = unicodedata.normalize("NFKC", str(text)).lower().replace("−", "-")
    if spelled.strip() in _DRU:
        return RateUnit(_DRU[spelled.strip()], True)
    divided = re.sub(r"^\s*(?:events?|counts?|cts|1)?\s*(?:/|per\b)", "", spelled)
    if divided == spelled:  # then each unit must carry its own power
        divided = re.sub(r"^\s*(?:events?|counts?|cts)", "", spelled)
        is_inverse = len(re.findall(r"[a-z]\^?-1", divided)) == len(re.findall("[a-z]+", divided))
        divided = re.sub(r"\^?-1", " ", divided) if is_inverse else ""
    words = [w for w in re.split(r"[\s/()\-–·⋅.,*×]+", divided) if w not in ("", "per", "and")]
    # Milli and mega are told by their case, which is lost here, and neither is in use.
    energies = {"ev": 1e-3, "kev": 1.0, "kevee": 1.0, "kevnr": 1.0}
    masses, times, widths = (
        [known[word] for w in words if (word := w if w in known else w.removesuffix("s")) in known]
        for known in (KILOGRAMS, DAYS, energies)
    )
    if not (len(masses) == len(times) == 1 and len(words) == 2 + len(widths) <= 3):
        raise InputError(f"Unknown unit of a rate {text!r}. {_RATE_REMEDY}")
    return RateUnit(1 / math.prod(masses + times + widths), bool(widths))
