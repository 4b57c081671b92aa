"""A detector's efficiency: a number, a table or a function, for all elements or for each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_number, is_single_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.curves import ArrayFunction, Curve, as_curve, evaluate
from wimpmass.physics.nuclei import Target, check_by_element

ElementEfficiency = float | Curve | ArrayFunction
Efficiency = ElementEfficiency | dict[str, ElementEfficiency] | None

# Points traced from a plot miss [0, 1] by about the width of the line.
_TRACING_ERROR = 0.02
# A table that peaks between 1 and this is neither clearly fractions nor clearly percentages.
_LEAST_PEAK_IN_PERCENT = 2.0


def check_efficiency(value: Any, target: Target, what: str) -> tuple[Efficiency, list[str]]:
    """The efficiency in its stored form, and notes on what was changed to get there."""
    if value is None:
        return None, []
    if not isinstance(value, Mapping):
        return _check_one(value, what)
    by_element, notes = {}, []
    for element, one in check_by_element(value, target, what).items():
        by_element[element], more = _check_one(one, f"{what} for {element}")
        notes += more
    return by_element, notes


def _check_one(value: Any, what: str) -> tuple[ElementEfficiency, list[str]]:
    if is_single_number(value):
        return check_number(what, value, above=0, at_most=1), []
    if callable(value) and not isinstance(value, Curve):
        return value, []
    return clean_efficiency_table(as_curve(value, what), what)


def clean_efficiency_table(table: Curve, what: str) -> tuple[Curve, list[str]]:
    """The table as fractions within [0, 1], and notes on what was changed."""
    values, notes = table.y, []
    if _LEAST_PEAK_IN_PERCENT < values.max() <= 100 * (1 + _TRACING_ERROR):
        notes.append(f"{what} reaches {values.max():g}, so it is read as percentages.")
        values = values / 100
    clipped = np.clip(values, 0, 1)
    excess = np.abs(values - clipped)
    worst = f"{table.y[excess.argmax()]:.2g} at {table.x[excess.argmax()]:g} keV"
    if excess.max() > _TRACING_ERROR:
        raise InputError(f"{what} is {worst}. Give fractions from 0 to 1, or percentages.")
    if clipped.max() == 0:
        raise InputError(f"{what} is zero everywhere. Check the table's columns.")
    if excess.any():
        notes.append(
            f"{what} lies just outside [0, 1] in {np.count_nonzero(excess)} of its rows "
            f"(most of all {worst}) and is clipped."
        )
    return Curve(table.x, clipped), notes


def for_element(efficiency: Efficiency, element: str) -> ElementEfficiency:
    if efficiency is None:
        return 1.0
    return efficiency[element] if isinstance(efficiency, dict) else efficiency


def efficiency_values(efficiency: Efficiency, element: str, energies: ArrayLike) -> Floats:
    """The efficiency for recoils of `element` at energies in keV."""
    one = for_element(efficiency, element)
    if not callable(one):
        return np.full(np.shape(energies), one)
    values = evaluate(one, energies, "The efficiency")
    outside = np.abs(values - 0.5) > 0.5 + _TRACING_ERROR
    if outside.any():
        raise InputError(
            f"The efficiency function gives {values[outside][0]:g} at "
            f"{np.asarray(energies, float)[outside][0]:g} keV. It must lie between 0 and 1."
        )
    return np.asarray(np.clip(values, 0, 1))


def efficiency_tables(efficiency: Efficiency) -> list[Curve]:
    """The tables within an efficiency: their rows are where a spectrum has corners."""
    parts = efficiency.values() if isinstance(efficiency, dict) else [efficiency]
    return [part for part in parts if isinstance(part, Curve)]
