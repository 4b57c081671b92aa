"""The energies at which a spectrum bends or jumps, and where a quadrature must be cut."""

from __future__ import annotations

import functools

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.efficiency import Efficiency, efficiency_values, for_element
from wimpmass.physics.curves import Curve, tabulate

_CORNERS_OF_A_FUNCTION = 24


def sharpest_rows(table: Curve, low: float, high: float, most: int) -> Floats:
    """The table's rows between two energies; if there are too many, those where it bends most."""
    slopes = np.concatenate([[0.0], np.diff(table.y) / np.diff(table.x), [0.0]])
    inside = (table.x > low) & (table.x < high)
    rows, bends = table.x[inside], np.abs(np.diff(slopes))[inside]
    return np.sort(rows[np.argsort(-bends * rows, kind="stable")[:most]])


def efficiency_corners(
    efficiency: Efficiency, elements: tuple[str, ...], low: float, high: float, most: int
) -> Floats:
    """The rows of the efficiency's tables, and the jumps and kinks of its functions."""
    corners = [np.empty(0)]
    for element in elements if isinstance(efficiency, dict) else elements[:1]:
        one = for_element(efficiency, element)
        if isinstance(one, Curve):
            corners.append(sharpest_rows(one, low, high, most))
        elif callable(one):
            table = tabulate(functools.partial(efficiency_values, one, element), low, high)
            corners.append(sharpest_rows(table, low, high, _CORNERS_OF_A_FUNCTION))
    return np.unique(np.concatenate(corners))


def jumps_among(corners: Floats) -> Floats:
    """The middles of pairs of corners, along the last axis, so close as to mark a step."""
    lower, upper = corners[..., :-1], corners[..., 1:]
    return np.asarray(((lower + upper) / 2)[upper - lower < 1e-3 * upper])
