"""A detector's quenching: a number, Lindhard's model or a curve, for all elements or for each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_choice, check_number, is_single_number
from wimpmass._util.errors import InputError
from wimpmass.detector.corners import sharpest_rows
from wimpmass.physics.curves import ArrayFunction, Curve, as_curve, evaluate
from wimpmass.physics.nuclei import Target, check_by_element
from wimpmass.physics.quenching import EnergyMap, Lindhard

ElementQuenching = float | Lindhard | Curve | ArrayFunction
Quenching = ElementQuenching | dict[str, ElementQuenching] | None

# Phonon signals can exceed the electron recoils' a little. Anything larger is a percentage.
_LARGEST_FACTOR = 2.0
_RECOILS = np.geomspace(1e-4, 1e4, 1201)  # keV; a power law between them is good to 1e-6
_MOST_CORNERS = 24
_LEAST_FACTOR = 1e-9  # anything smaller counts as zero
# In units of a cut-off. Close above one, the factor is no power law between the points above.
_ABOVE_CUTOFF = 1 + np.geomspace(1e-6, 1, 300)


def check_quenching(value: Any, target: Target) -> Quenching:
    """The quenching in its stored form."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        return _check_one(value, "The quenching factor")
    by_element = check_by_element(value, target, "The quenching factor").items()
    return {e: _check_one(one, f"The quenching factor of {e}") for e, one in by_element}


def _check_one(value: Any, what: str) -> ElementQuenching:
    if isinstance(value, str):
        check_choice("quenching model", value.lower(), ["lindhard"])
        return Lindhard()
    if is_single_number(value):
        return check_number(f"{what} (a fraction)", value, above=0, at_most=_LARGEST_FACTOR)
    if isinstance(value, Lindhard) or (callable(value) and not isinstance(value, Curve)):
        return value
    return as_curve(value, what)


def energy_maps(quenching: Quenching, target: Target, q_max: float) -> dict[str, EnergyMap]:
    """Each element's map, which must hold up to the visible energy `q_max`."""
    if quenching is None:
        return {}
    return {
        e: _energy_map(quenching[e] if isinstance(quenching, dict) else quenching, target, e, q_max)
        for e in target.elements
    }


def _energy_map(given: ElementQuenching, target: Target, element: str, q_max: float) -> EnergyMap:
    if isinstance(given, Lindhard):
        return EnergyMap(
            _RECOILS, given.factor(element if target.is_compound else target, _RECOILS)
        )
    if not callable(given):
        return EnergyMap([1.0], [given])
    recoils, corners, what = _RECOILS, np.empty(0), f"The quenching factor of {element}"
    if cutoff := _cutoff(given, what):
        close = cutoff * _ABOVE_CUTOFF
        cutoff, recoils = close[0], np.append(close, recoils[recoils > 1.001 * close[-1]])
    if isinstance(given, Curve):
        rows = given.x[given.x > cutoff]
        # A point a rounding error from a row would seem not to increase.
        recoils = np.union1d(rows, recoils[~np.isin(recoils.astype("f4"), rows.astype("f4"))])
        corners = sharpest_rows(given, 0, math.inf, _MOST_CORNERS)
    factors = evaluate(given, recoils, what)
    # A fitted formula may fail far above the window.
    visible = recoils * factors
    is_sound = np.append(True, np.diff(visible) > 0) & (factors <= _LARGEST_FACTOR)
    last = len(recoils) if is_sound.all() else int(is_sound.argmin())
    if last < len(recoils) and (last == 0 or visible[last - 1] < q_max):
        fault = (
            f"is {factors[last]:.3g} at {recoils[last]:.3g} keV. Give a fraction: not a "
            "percentage, and not the visible energy"
            if factors[last] > _LARGEST_FACTOR
            else f"falls so fast at {recoils[last]:.3g} keV that harder recoils would look softer. "
            "Smooth it, or give a response matrix"
        )
        raise InputError(f"{what} {fault}.")
    return EnergyMap(recoils[:last], factors[:last], corners, cutoff)


def _cutoff(factor: ArrayFunction, what: str) -> float:
    """The recoil energy up to which the factor is zero."""
    is_seen = evaluate(factor, _RECOILS, what) > _LEAST_FACTOR
    if not is_seen.any():
        raise InputError(f"{what} is nowhere positive. Check the table's columns.")
    if not (first := int(is_seen.argmax())):
        return 0.0
    low, high = _RECOILS[first - 1 : first + 1]
    for _ in range(5):  # each narrows the range a hundredfold
        trials = np.linspace(low, high, 101)
        first = int(np.argmax(evaluate(factor, trials, what) > _LEAST_FACTOR))
        low, high = trials[first - 1 : first + 1]
    return float(high)
