"""A detector's relative uncertainties: one of its own, or several by name."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.errors import InputError
from wimpmass.physics.curves import Curve, as_curve

Uncertainty = Any  # a number, for an efficiency also a curve, or a dict of those by name


def check_uncertainty(kind: str, value: Any, largest: float) -> Uncertainty:
    what = f"{kind}_uncertainty (a fraction)"
    if not isinstance(value, Mapping):
        return _check_one(kind, what, value, largest)
    if not value or not all(isinstance(name, str) and name for name in value):
        raise InputError(f"{kind}_uncertainty needs names that are text, not {list(value)}.")
    checked = {name: _check_one(kind, what, one, largest) for name, one in value.items()}
    if sum(map(callable, checked.values())) > 1:
        raise InputError(f"Only one part of {kind}_uncertainty may depend on the energy.")
    return {name: one for name, one in checked.items() if one} or 0.0


def _check_one(kind: str, what: str, value: Any, largest: float) -> Any:
    if kind != "efficiency" or not (callable(value) or np.iterable(value)):
        return check_number(what, value, at_least=0, at_most=largest)
    if callable(value) and not isinstance(value, Curve):
        return value or functools.partial(value)  # a constant np.poly1d would count as false
    band = as_curve(value, what)
    # A negative part moves the efficiency the other way there, as a tilt does.
    check_number(what, np.abs(band.y).max(), at_most=largest)
    return band


def sources(uncertainty: Uncertainty) -> dict[str | None, Any]:
    """Its parts by name. None stands for the one that a detector has to itself."""
    if isinstance(uncertainty, dict):
        return dict(uncertainty)
    return {None: uncertainty} if uncertainty else {}


def total_width(uncertainty: Uncertainty) -> float:
    """The σ of all its parts together, which must be numbers."""
    return math.hypot(*sources(uncertainty).values())
