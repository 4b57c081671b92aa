"""Where a compiled batch's toys come from, and what it keeps of each fit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._jit.roots import Objective
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.draws import Draws, draw_events, vary_spectra
from wimpmass.inference.inversion import Axis, Scan, coordinates_at, narrow_scan, outer_ends
from wimpmass.model.sample import CellTables


class Outcome(NamedTuple):
    """A toy's record. An empty interval has NaN ends, and an open end is 0 or infinity."""

    mass: float
    lower: float
    upper: float
    lower_2sigma: float
    upper_2sigma: float
    chi2: float
    true_deviate: float


# `fell_back` is 1 if `auto` fitted the toy with the streams, 0 if with the score, and else NaN.
FIELDS = (*Outcome._fields, "significance", "compatibility", "fell_back")
MASS, TRUE_DEVIATE = map(FIELDS.index, ("mass", "true_deviate"))
SIGNIFICANCE, COMPATIBILITY, FELL_BACK = range(len(Outcome._fields), len(FIELDS))


class Toys(NamedTuple):
    """The fit's detector d draws from spectrum `sources[d]`.

    `allowed` has each toy's least and greatest mass under a speed bound, or no rows.
    """

    draws: Draws
    sources: Integers
    true_mass: float
    allowed: Floats = np.empty((0, 2))


@inline_kernel
def record_fit(
    records: Floats,
    toys: Toys,
    index: int,
    deviate: Objective,
    problem: Any,
    axis: Axis,
    scan: Scan,
    mass: float,
    chi2: float,
) -> None:
    """Invert a fitted toy's scan, test the true mass, and write the `Outcome` to its row.

    A speed bound acts as in `BoundedTest`, except on the true mass's deviate.
    """
    low, high = 0.0, math.inf
    if len(toys.allowed):
        low, high = toys.allowed[index, 0], toys.allowed[index, 1]
        if low == math.inf:
            return
        narrow_scan(deviate, problem, axis, scan, low, high)
    lower, upper = outer_ends(deviate, problem, axis, scan, 1.0, low, high)
    lower_2sigma, upper_2sigma = outer_ends(deviate, problem, axis, scan, 2.0, low, high)
    if len(toys.allowed) and not low <= mass <= high:
        old = deviate(problem, coordinates_at(axis, mass))
        mass = min(max(mass, low), high) if math.isnan(lower) else min(max(mass, lower), upper)
        new = deviate(problem, coordinates_at(axis, mass))
        rise = new * new - (0.0 if math.isnan(old) else old * old)
        chi2 += rise if rise > 0 else 0.0
    true_deviate = deviate(problem, coordinates_at(axis, toys.true_mass))
    outcome = Outcome(mass, lower, upper, lower_2sigma, upper_2sigma, chi2, true_deviate)
    for field, value in enumerate(outcome):
        records[index, field] = value


@kernel
def draw_toy(toys: Toys, index: int, ordered: bool, energies: Floats, starts: Integers) -> None:
    """Draw every detector's events into `energies`, detector d's from `starts[d]`."""
    spectra, components, conditions, seed, numbers, _ = toys.draws
    if len(components.points):
        vary_spectra(components, conditions, index, spectra)
    for detector, source in enumerate(toys.sources):
        start = starts[detector]
        count = draw_events(spectra, source, seed, numbers[index], energies[start:])
        starts[detector + 1] = start + count
        if ordered:
            energies[start : start + count].sort()


@kernel
def count_toys(
    toys: Toys, first: int, last: int, cells: CellTables, energies: Floats
) -> tuple[Floats, Floats]:
    """Draw toys. Returns their counts by toy, detector and cell, and their highest energies."""
    detectors = len(cells.cells)
    counts = np.zeros((last - first, detectors, cells.edges.shape[1] - 1))
    starts, highest = np.zeros(detectors + 1, np.int64), np.zeros((last - first, detectors))
    for row in range(last - first):
        draw_toy(toys, first + row, False, energies, starts)
        for d in range(detectors):
            inner_edges = cells.edges[d, 1 : cells.cells[d]]
            for event in range(starts[d], starts[d + 1]):
                counts[row, d, search_sorted(inner_edges, energies[event], True)] += 1
                highest[row, d] = max(highest[row, d], energies[event])
    return counts, highest


def counted_toys(toys: Toys, count: int, cells: CellTables) -> Iterator[Floats]:
    """Each toy's counts by detector and cell, for a batch that runs in Python."""
    energies = np.empty(len(toys.sources) * toys.draws.most_events)
    for index in range(count):
        yield count_toys(toys, index, index + 1, cells, energies)[0][0]
