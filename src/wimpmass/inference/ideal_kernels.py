"""Ideal detectors as arrays, with their form factors and efficiencies on eight events at once.

F(Q) is an entire function, so one short polynomial reproduces it over a usual window to rounding
error. That needs no `sin` or `exp`, and lets a user's own form factor enter as data.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.lanes import WIDTH, Lanes, get_lane, load, multiply_add, spread, with_lane
from wimpmass._jit.options import inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats

TERMS = 14

_FIELDS = [
    ("nuclear_mass", np.float64),
    ("q_min", np.float64),
    ("q_max", np.float64),
    ("strength", np.float64),  # exposure × A² × constant efficiency, in any common unit
    ("form_start", np.float64),
    ("pieces_per_kev", np.float64),
    ("first_piece", np.int64),
    ("pieces", np.int64),
    ("first_row", np.int64),  # of the efficiency table; no rows means a constant efficiency
    ("rows", np.int64),
]
DETECTOR = np.dtype((np.record, _FIELDS))  # a record's fields are attributes in Python too


class Detectors(NamedTuple):
    """DETECTOR records, lightest first; rows of TERMS coefficients; (energy, efficiency) rows."""

    records: Any
    polynomials: Floats
    efficiencies: Floats


@inline_kernel
def _polynomial(coefficients: Floats, x: Lanes) -> Lanes:
    # Even and odd powers form two independent chains, which halves the wait for each product.
    square = x * x
    even, odd = spread(coefficients[TERMS - 2]), spread(coefficients[TERMS - 1])
    for power in range(TERMS - 4, -1, -2):
        even = multiply_add(even, square, coefficients[power])
        odd = multiply_add(odd, square, coefficients[power + 1])
    return multiply_add(x, odd, even)


@inner_kernel
def form_squared_at(detectors: Detectors, detector: int, energy: float) -> float:
    record = detectors.records[detector]
    place = min(max((energy - record.form_start) * record.pieces_per_kev, 0.0), record.pieces)
    piece = min(int(place), record.pieces - 1)
    x = spread(2 * (place - piece) - 1)
    form = _polynomial(detectors.polynomials[record.first_piece + piece], x)
    return float(get_lane(form * form, 0))


@inner_kernel
def efficiency_at(detectors: Detectors, detector: int, energy: float) -> float:
    record, table = detectors.records[detector], detectors.efficiencies
    row, span = record.first_row, record.rows - 1
    while span > 1:
        half = span // 2
        row += half * (table[row + half, 0] <= energy)
        span -= half
    share = min(max((energy - table[row, 0]) / (table[row + 1, 0] - table[row, 0]), 0.0), 1.0)
    return float(table[row, 1] * (1 - share) + table[row + 1, 1] * share)


@inline_kernel
def is_plain(detectors: Detectors, detector: int) -> bool:
    """Whether the fully vectorised path applies: one polynomial and a constant efficiency."""
    record = detectors.records[detector]
    return bool(record.pieces == 1 and record.rows == 0)


@inline_kernel
def form_squared(detectors: Detectors, detector: int, energies: Lanes, plain: bool) -> Lanes:
    """F². Lanes outside the window hold rubbish, which the caller must mask."""
    record = detectors.records[detector]
    if plain or record.pieces == 1:
        scale = 2 * record.pieces_per_kev
        x = multiply_add(energies, scale, -(record.form_start * scale + 1))
        form = _polynomial(detectors.polynomials[record.first_piece], x)
        return form * form
    values = spread(0.0)
    for lane in range(WIDTH):
        value = form_squared_at(detectors, detector, get_lane(energies, lane))
        values = with_lane(values, lane, value)
    return values


@inline_kernel
def efficiency(detectors: Detectors, detector: int, energies: Lanes, plain: bool) -> Lanes:
    """The tabulated efficiency, or 1 if it is constant and so part of the strength."""
    values = spread(1.0)
    if not plain and detectors.records[detector].rows > 0:
        for lane in range(WIDTH):
            value = efficiency_at(detectors, detector, get_lane(energies, lane))
            values = with_lane(values, lane, value)
    return values


@inline_kernel
def load_energies(energies: Floats, start: int) -> Lanes:
    """Eight energies from `start`. Those past the end are −1, which no window contains."""
    if start + WIDTH <= len(energies):
        return load(energies, start)
    values = spread(-1.0)
    for lane in range(len(energies) - start):
        values = with_lane(values, lane, energies[start + lane])
    return values
